defaults: [training, _self_]
transitions: 3000  # every step of the environment that anything learns from
network: {neurons: 32, epochs: 20}
horizon: 20
# The reward's weights, on [cos θ, sin θ, ω]: with π²/4 and 1, the first two terms
# equal its θ² both near the top and at the bottom.
Q: [2.467, 1.0, 0.1]
R: 0.001
P: ${Q}
steps: 70  # of each closed loop on the model
epochs: 8
learning_rate: 0.1
gradient_clip: 0.03  # a loop that nearly stalls has a gradient many times the usual
starts: 160
validation_starts: 256  # they choose the epoch whose weights are kept
evaluation: {episodes: 50, first_seed: 0}
