defaults: [training, _self_]
model: ???  # a pendulum's model.pt, from `nnmpc train`
target: {x: [0.6283185, 0.0], u: [-5.7602955]}  # the true pendulum at rest at π/5
