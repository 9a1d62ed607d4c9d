# Simulated: Lorenz systems whose three parameters drift.
# Three tanh units cannot make a Lorenz flow, so the state is lifted and connectivity is latent.
data:
  class_path: steer_pl.datasets.Lorenz
model:
  state: lifted
  hidden_size: 64
  rank: 3
