"""The order in which release 616637a listed the controller's options. It never changes."""

MPC_KEYWORDS = (
    "Q R horizon method P terminal phi bounds gap gap_floor max_nodes time_limit solver Rs "
    "rate_bounds rate_weight constraints soft unreachable control_horizon x_cost u_cost "
    "max_iterations uncertainty"
)
UPDATE_KEYWORDS = "Q R P rate_weight x_cost u_cost rate_bounds x_bounds u_bounds"
