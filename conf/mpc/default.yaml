# The arguments of nnmpc_torch.MPC.
method: anytime
horizon: 10
control_horizon: null  # the input is held from this step on
Q: null  # null weights each output by its range
R: null  # null weights each input by its range, a hundred times less
P: local
x_cost: null  # a price for each state, of either sign
u_cost: null  # and for each input
terminal: none
phi: 100.0
bounds: null  # null takes the stored bounds if there are any, and else crown
gap: 1.0e-4
gap_floor: 1.0e-3
max_nodes: null
max_iterations: null  # a cap on each solve's linearisations: real-time iteration
time_limit: null
solver: null
Rs: 1.0
rate_bounds: null  # {lower: [...], upper: [...]}
rate_weight: null
constraints: null  # {H: [[...]], h: [...]}
soft: null  # a number, or one for each state with null for a hard limit
unreachable: raise
uncertainty: null  # model, or {lower: [...], upper: [...]}: errors in each step to be robust to
