"""What is worked out before the loop runs: target, feedback, terminal set and tube."""

from nnmpc_torch.design.terminal.invariance import check_invariance
from nnmpc_torch.design.tube.spread import Tube
from nnmpc_torch.targets.calculator import Target

__all__ = ["Target", "Tube", "check_invariance"]
