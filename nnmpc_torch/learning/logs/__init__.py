"""Read measured logs, as people really save them."""

from nnmpc_torch.learning.logs.experiment import Experiment, read_experiment
from nnmpc_torch.learning.logs.table import Format

__all__ = ["Experiment", "Format", "read_experiment"]
