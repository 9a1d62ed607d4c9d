# A search that W&B's servers steer: wandb sweep conf/sweeps/wandb.yaml, then wandb agent ID
program: steer-pl
method: bayes
metric:
  name: val/loss
  goal: minimize
parameters:
  model.rank:
    values: [1, 2, 3, 4]
  model.learning_rate:
    distribution: log_uniform_values
    min: 0.001
    max: 0.03
  model.lambda_slow:
    distribution: log_uniform_values
    min: 0.01
    max: 3.0
command:
  - ${env}
  - ${program}
  - fit
  - --config=paper/bcm
  - ${args}
