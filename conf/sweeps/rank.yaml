# steer-pl sweep sweeps/rank
config: bcm
seeds: [0, 1, 2]
grid:
  model.rank: [1, 2, 4]
executor: local  # or slurm, with a section such as: slurm: {partition: cpu, time: 30}
