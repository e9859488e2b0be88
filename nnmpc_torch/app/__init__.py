"""The `nnmpc` commands, with their W&B runs and reports."""
