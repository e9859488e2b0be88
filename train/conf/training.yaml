seed: 0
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
