"""What a run tells its user: on the terminal, in its HTML report and in W&B."""
