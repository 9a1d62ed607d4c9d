# The PD-DBS rats (Wang et al. 2024), with the sizes of the paper's appendix. First: steer-pl download pd-dbs
# Of each rat's four weeks, 2 and 3 train, 4 validates and 5 is held out.
data:
  class_path: steer_pl.datasets.PdDbs
  init_args:
    test_fraction: 0.25
    # An LFP forgets within tens of milliseconds, and a session's weights show only over many windows.
    horizon: 4
    context_windows: 256
    target_windows: 64
    chains: 4
    batches_per_epoch: 100
    read:
      signal: continuous
      band: [2, 50]
      resample: 200
model:
  state: mlp
  shared_weights: false
  start: random
  law: rnn
  hidden_size: 200
  rank: 24
  encoder: mlp
  encoder_size: 200
  embedding_size: 200
  orthogonality: 0.001
  lambda_slow: 0.001
  lambda_smooth: 0.001
  forecast_sessions: 1
  learning_rate: 0.002
trainer:
  max_epochs: 15
