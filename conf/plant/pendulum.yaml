# @package _global_
plant:
  _target_: nnmpc_torch.plants.Pendulum
  mass: 1.0
  length: 1.0
  friction: 0.01
  gravity: 9.8
  input_limit: 10.0
  sample_time: 0.1
reference: [0.6283185307179586]
mpc:
  Q: [1.0e+5, 1.0e+2]
  R: 1.0
  terminal: local
evaluate:
  x0: [0.0, 0.0]
