# Simulated data, with the architecture of the paper's appendix.
label: paper
data:
  class_path: steer_pl.datasets.Bcm
  init_args:
    context_windows: 6
    target_windows: 6
    batches_per_epoch: 100
model:
  state: mlp
  shared_weights: false
  start: random
  law: rnn
  hidden_size: 50
  rank: 2
  encoder: gru
  encoder_size: 50
  embedding_size: 10
  orthogonality: 0.001
  lambda_slow: 0.5
  learning_rate: 0.005
trainer:
  max_epochs: 30
