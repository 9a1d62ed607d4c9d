# One RNN for all sessions. Use it after a benchmark, or with --data.path:
#   steer-pl fit --config bcm --config baselines/static
label: static RNN
model:
  encoder: none
  law: none
  rank: 1
  plastic_inputs: false
  plastic_bias: false
  shrinkage: 1
