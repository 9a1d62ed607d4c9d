# Simulated: a rate network that optimised stimulation teaches a ring attractor.
# The model is chosen on validation sessions, as for any recording.
data:
  class_path: steer_pl.datasets.TaskLearning
