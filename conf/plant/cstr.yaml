# @package _global_
plant:
  _target_: nnmpc_torch.plants.CSTR
  heat_transfer: 5.0e+4
  feed_temperature: 350.0
  sample_time: 2.0
reference: [350.0]
mpc:
  rate_bounds: {lower: [-2.0], upper: [2.0]}
evaluate:
  x0: [0.5, 348.0]
  previous_input: [300.0]
  noise: [0.002, 0.1]
  steps: 200
  map: 7
