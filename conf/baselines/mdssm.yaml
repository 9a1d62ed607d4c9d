# MD-SSM (Vermani et al. 2025): a low-rank change per session, added to shared weights.
#   steer-pl fit --config bcm --config baselines/mdssm
label: MD-SSM full-rank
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
trainer:
  max_epochs: 200
