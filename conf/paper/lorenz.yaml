# Simulated data, with the architecture of the paper's appendix.
label: paper
data:
  class_path: steer_pl.datasets.Lorenz
  init_args:
    chains: 12
    context_windows: 16
    target_windows: 12
    batches_per_epoch: 100
model:
  state: mlp
  shared_weights: false
  start: random
  law: rnn
  hidden_size: 28
  rank: 3
  encoder: mlp
  encoder_size: 28
  embedding_size: 28
  tau: 20
  orthogonality: 0.001
  lambda_slow: 0.01
  lambda_smooth: 0.01
  learning_rate: 0.02
  forecast_sessions: 1
trainer:
  max_epochs: 60
