# Real: a stimulated cortical culture (Isomura et al. 2023). A pulse and its response share a row.
data:
  class_path: steer_pl.datasets.Mea
  init_args:
    condition: bic
    culture: 1
    stimulus_lag: 0
