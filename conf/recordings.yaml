# Your own recordings: steer-pl fit --config recordings --data.path FILE
# Rank, regularisation and the model's options are chosen on validation sessions.
data:
  class_path: steer_pl.datasets.Recorded
