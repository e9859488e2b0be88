"""Read measured logs, as people really save them."""

from nnmpc_torch.data.experiment import Experiment
from nnmpc_torch.data.reading import ParsedLog, read_pieces
from nnmpc_torch.data.table import Format

__all__ = ["Experiment", "Format", "ParsedLog", "read_pieces"]
