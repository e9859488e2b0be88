# Start it with `wandb sweep train/wandb_sweep.yaml`, which needs a W&B account.
program: nnmpc
method: grid
metric:
  name: tracking_error_percent
  goal: minimize
parameters:
  network.hidden:
    values: ["[20]", "[50]", "[20,20]"]
  train.instability_penalty:
    values: [0.0, 0.0001]
  mpc.method:
    values: [elr, anytime]
command:
  - ${program}
  - run
  - wandb.mode=online
  - ${args_no_hyphens}
