# Simulated: spike times of a small network whose synapses follow STDP under paired pulses.
# The model is the default, as for any recording.
data:
  class_path: steer_pl.datasets.Spiking
