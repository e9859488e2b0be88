# @package _global_
plant:
  _target_: nnmpc_torch.plants.Quadrotor
  mass: 1.0
  hover_thrust: 2.4525  # N from each rotor at an input of zero
  drag: 0.1  # N at 1 m/s, growing with the square of the speed
  input_limit: 2.0
  sample_time: 0.05
reference: [0.0, 0.0, 1.0, 0.0]  # x, y, z and yaw
data:
  samples: 200000
network:
  hidden: [128, 128]
train:
  epochs: 100
  batch_size: 384
tighten:
  method: crown
mpc:
  method: local
  horizon: 20
  # Yaw has a quarter of a position's range, so 16 times its weight.
  Q: [10.0, 10.0, 10.0, 1.0, 1.0, 160.0, 1.0, 1.0, 1.0, 0.1, 0.1, 0.1]
  R: 0.5
evaluate:
  x0: [2.5, -1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  steps: 80
  least_violating: true  # at the tilt limit, a small error of the model can leave no plan
  map: 0
