"""The numbers by which kernels give a `StopReason`."""

from nnmpc_torch.compiled.jit import mark_compiled
from nnmpc_torch.solvers.solution import StopReason

REASONS = tuple(StopReason)
CONVERGED = REASONS.index(StopReason.CONVERGED)
INFEASIBLE = REASONS.index(StopReason.INFEASIBLE)
MAX_ITERATIONS = REASONS.index(StopReason.MAX_ITERATIONS)
MAX_NODES = REASONS.index(StopReason.MAX_NODES)
TIME_LIMIT = REASONS.index(StopReason.TIME_LIMIT)
MEMORY_LIMIT = REASONS.index(StopReason.MEMORY_LIMIT)
NO_PROGRESS = REASONS.index(StopReason.NO_PROGRESS)
NOT_CLOSING = REASONS.index(StopReason.NOT_CLOSING)

mark_compiled(__name__)
