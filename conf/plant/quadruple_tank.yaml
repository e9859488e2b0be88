# @package _global_
plant:
  _target_: nnmpc_torch.plants.QuadrupleTank
  minimum_phase: true
  leak: 0.0
  sample_time: 5.0
reference: [14.0, 11.0]
evaluate:
  x0: [12.263, 12.783, 1.634, 1.409]
  steps: 150
  map: 5
