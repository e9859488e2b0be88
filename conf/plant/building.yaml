# @package _global_
plant:
  _target_: nnmpc_torch.plants.Building
  power_limit: 3.0  # kW of electricity
  mass_capacity: 15.0  # kWh/K
  heat_loss: 1.0  # times the usual losses to the outside
  floor_share: 1.0  # of the heat; the rest goes straight into the air
  sample_time: 3600.0
  seed: ${seed}  # of the weather
# Nothing is tracked: the cost is the bill in €, and R only makes the cheapest plan unique.
target:
  x: [20.0, 20.0]
  u: [0.0]
network:
  hidden: [16]
  activation: tanh
mpc:
  method: local
  horizon: 24
  Q: 0.0
  R: 1.0e-3
  P: 0.0
  soft: [10.0, null]
evaluate:
  x0: [20.0, 22.0]
  steps: 72
  margin: 0.1  # K
  map: 0
