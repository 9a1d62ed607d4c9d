# Your own recordings: steer-pl fit --config recordings --data.path FILE
# The data set the observation model, the number of motifs and the strengths of the priors.
data:
  class_path: steer_pl.datasets.Recorded
