# @package _global_
plant: null
evaluate:
  against: model
  steps: 200
  map: 0
mpc:
  unreachable: closest
