# steer-pl sweep sweeps/baselines --out DIR, and then steer-pl compare DIR
config: bcm
seeds: [0, 1, 2]
overlays:
  - null
  - baselines/static
  - baselines/ridge
  - baselines/ridge_cp
  - baselines/plrnn
  - baselines/mdssm
  - baselines/mdssm_low_rank
