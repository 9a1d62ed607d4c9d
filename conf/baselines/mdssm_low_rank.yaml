# MD-SSM (Vermani et al. 2025) without its shared weights.
#   steer-pl fit --config bcm --config baselines/mdssm_low_rank
label: MD-SSM low-rank
data:
  init_args:
    chains: 12
    context_windows: 6
    target_windows: 4
    batches_per_epoch: 100
model:
  dynamics: mdssm
  start: random
  encoder: mlp
  law: none
  rank: 4
  forecast_sessions: 0
  lambda_slow: 0
  learning_rate: 0.01
  patience: 3
  shared_weights: false
trainer:
  max_epochs: 200
