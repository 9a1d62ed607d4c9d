# Simulated: a BCM network that grows two modules.
# The model is the default, as for any recording.
data:
  class_path: steer_pl.datasets.Bcm
