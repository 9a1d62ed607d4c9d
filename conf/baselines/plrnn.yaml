# The hierarchical PLRNN (Brenner et al. 2025), with its session vector from an encoder as in the paper.
#   steer-pl fit --config bcm --config baselines/plrnn
label: hierarchical PLRNN
data:
  init_args:
    chains: 12
    context_windows: 6
    target_windows: 4
    batches_per_epoch: 100
model:
  dynamics: plrnn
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
