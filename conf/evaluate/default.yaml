against: plant  # plant | model
steps: 60
x0: null  # null is the steady state nearest to a quarter of the output range
previous_input: null  # null is the steady input of that start, or else the target's
noise: 0.0  # the standard deviation of each measurement
disturbance: null  # added to the state at each step, from `disturbance_start` on
disturbance_start: 0
mismatch: null  # the true plant's own parameters, such as {mass: 1.2}
exogenous: null  # a vector, or [[step, vector], ...]; null takes the plant's outlook
forecast: true  # false tells the controller only the present exogenous signals
margin: 0.0  # how far inside the outlook's x_bounds to plan: a number, or one for each state
least_violating: false  # true goes on with that input where there is no plan; false fails the run
offset_free: false  # measure only the outputs, and estimate the state and a disturbance
drift: 1.0e-3  # how fast that estimate may move
map: 9  # starts along each side of the convergence map; 0 draws none
