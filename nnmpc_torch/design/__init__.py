"""What is worked out before the loop runs: the target, the feedback and the terminal set."""

from nnmpc_torch.design.invariance import check_invariance
from nnmpc_torch.design.target import Target

__all__ = ["Target", "check_invariance"]
