# A plant or a log comes last, because each brings its own tuning.
defaults:
  - _self_
  - network: default
  - train: default
  - tighten: default
  - mpc: default
  - evaluate: default
  - wandb: default
  - plant: pendulum
  - data: samples

seed: 0
data:
  samples: 20000  # here, and not in its group, so that a plant may ask for more
model:
  path: null  # a model.pt to use in place of training
bounds:
  path: null  # a bounds.pt for `evaluate`

# An output; or [[step, output], ...] as a schedule. null is the middle of the output range.
reference: null
target: null  # {x: [...], u: [...]} to steer to, where there is no reference

hydra:
  job:
    name: nnmpc
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  help:
    template: |
      Override any key below as key=value, and add -m to sweep over comma-separated values.

      == Groups, chosen as group=option ==
      $APP_CONFIG_GROUPS
      == Keys ==
      $CONFIG
