"""What is worked out before the loop runs: target, feedback, terminal set and tube."""

from nnmpc_torch.design.invariance import check_invariance
from nnmpc_torch.design.target import Target
from nnmpc_torch.design.tube import Tube

__all__ = ["Target", "Tube", "check_invariance"]
