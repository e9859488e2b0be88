"""What is worked out before the loop runs: the feedback, the terminal set and the tube."""

from nnmpc_torch.design.terminal.invariance import check_invariance
from nnmpc_torch.design.tube.spread import Tube

__all__ = ["Tube", "check_invariance"]
