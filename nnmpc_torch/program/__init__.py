"""Linear, quadratic and mixed-integer programs, and the outside solvers that take them."""

from nnmpc_torch.program.builder import Expression, Outcome, Program, stack
from nnmpc_torch.program.highs import LinearSolver
from nnmpc_torch.program.mixed import MixedSolver

__all__ = ["Expression", "LinearSolver", "MixedSolver", "Outcome", "Program", "stack"]
