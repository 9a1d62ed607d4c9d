# A pooled fit, a ridge regression of each session's residuals, a CP decomposition of those, and a linear law.
#   steer-pl fit --config bcm --config baselines/ridge_cp
label: ridge and CP
model:
  start: ridge_cp
trainer:
  max_epochs: 0
