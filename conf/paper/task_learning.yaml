# Simulated data, with the architecture of the paper's appendix.
label: paper
data:
  class_path: steer_pl.datasets.TaskLearning
  init_args:
    context_windows: 6
    target_windows: 6
    batches_per_epoch: 100
model:
  state: mlp
  shared_weights: false
  start: random
  law: rnn
  decoder: identity
  rank: 7
  encoder: mlp
  encoder_size: 50
  embedding_size: 50
  orthogonality: 0.001
  lambda_slow: 0.01
  lambda_smooth: 0.01
  learning_rate: 0.005
trainer:
  max_epochs: 30
