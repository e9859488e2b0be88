defaults: [common, _self_]
Q: [1000.0, 10.0]
R: 1.0
horizon: 3
steps: 15
learning_rate: 0.02
