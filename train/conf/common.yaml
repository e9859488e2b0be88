seed: 0
model: ???  # a pendulum's model.pt, from `nnmpc train`
target: {x: [0.6283185, 0.0], u: [-5.7602955]}  # the true pendulum at rest at π/5
resume: null  # the last.ckpt of a run that was stopped
epochs: 20
learning_rate: 0.05
starts: 128  # for training; as many others, never trained on, give the result
batch_size: 32
wandb:
  mode: offline
  project: nnmpc
hydra:
  job:
    chdir: false
