# The PD-DBS rats (Wang et al. 2024), as a cohort. First: steer-pl download pd-dbs
# All four weeks of each rat are fitted, since DBS acts only on the step to the last.
data:
  class_path: steer_pl.datasets.PdDbs
  init_args:
    read:
      signal: continuous
      band: [2, 50]
      resample: 200
