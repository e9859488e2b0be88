# @package _global_
plant:
  _target_: nnmpc_torch.plants.Unicycle
  sample_time: 0.1
# It cannot be stabilised at rest, so it has a stated target and a matrix P.
target:
  x: [3.0, 2.0, 0.0, 0.6]
  u: [0.0, 0.0]
mpc:
  Q: [1.0, 1.0, 0.1, 0.01]
  R: 0.05
  P: [10.0, 10.0, 1.0, 0.1]
evaluate:
  x0: [0.0, 0.0, 0.0, 0.0]
  map: 5
