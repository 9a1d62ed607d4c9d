# Simulated: a rate network that optimised stimulation teaches a ring attractor.
# The model is the default, as for any recording.
data:
  class_path: steer_pl.datasets.TaskLearning
