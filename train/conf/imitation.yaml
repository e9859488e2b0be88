defaults: [common, _self_]
horizon: 5
expert: {Q: [400.0, 3.0], R: 0.2}
epochs: 100
learning_rate: 0.1
