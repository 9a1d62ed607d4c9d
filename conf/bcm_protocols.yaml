# Simulated: a BCM network with decay, under random blocks of amplitudes.
# The model is the default, as for any recording.
data:
  class_path: steer_pl.datasets.BcmProtocols
