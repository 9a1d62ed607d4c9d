# Every weight refitted in every session, by ridge regression towards the pooled fit. Nothing is trained.
#   steer-pl fit --config bcm --config baselines/ridge
label: per-session ridge
model:
  dynamics: ridge
  law: none
  rank: 1
  plastic_inputs: false
  plastic_bias: false
  shrinkage: 1
trainer:
  max_epochs: 0
