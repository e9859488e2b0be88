# @package _global_
# For a model with lags, auto is chosen from the model (docs/log-controller.md).
# For any other it is the group's default, with 200 steps.
plant: null
evaluate:
  against: model
  steps: auto
  map: 0
  offset_free: auto
  noise: auto  # the log's own, on the outputs
  drift: auto
  forecast: auto
mpc:
  unreachable: closest
  method: auto
  horizon: auto
  control_horizon: auto
  P: auto
  rate_weight: auto
  soft: auto
