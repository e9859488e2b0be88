"""`local`: descent on the true network."""

from __future__ import annotations

import math

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.solvers.base import Result, Setup, Solver
from nnmpc_torch.solvers.kernels import descent
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.solvers.solution import Status
from nnmpc_torch.support.checks import Array

# The walk across kinks may take this many multiplications' worth of passes through the network.
_WALK_EFFORT = 300_000


class DescendingSolver(Solver):
    """A method that keeps a checked plan from one step to the next."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        affordable = _WALK_EFFORT // (setup.multiplications * (len(stages.bound) - 1))
        moves = 5000 if setup.thorough else min(max(affordable, 4), 200)
        self.descent = descent.allocate(setup.network, stages, moves)
        self.best = self.descent.plans[descent.BEST]

    def set_feedback(self, stages: Stages, K: Array | None) -> None:
        gain = self.descent.feedback[-2, stages.u : stages.slack, stages.x : stages.u]
        gain[:] = 0.0 if K is None else K

    def _certified(self, cost: float, violation: float, bound: float, nodes: int = 0) -> Result:
        """The best plan, with what a lower bound proves about it."""
        if cost == math.inf:
            if bound == math.inf:
                return Result(Status.INFEASIBLE, nodes=nodes)
            return Result(Status.FAILED, lower_bound=bound, nodes=nodes)
        gap = self.setup.relative_gap(cost, bound)
        status = Status.OPTIMAL if gap <= self.setup.gap else Status.FEASIBLE
        return Result(status, self.best, self.best, cost, cost, violation, bound, gap, nodes)


class LocalSolver(DescendingSolver):
    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        example = setup.network, stages, self.descent, stages.offset, 0, 0.0
        self._kernel = specialised(descent.solve_locally, *example)

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        origin = descent.SHIFTED if warm else descent.COLD
        cost, violation = self._kernel(
            self.setup.network, stages, self.descent, start, origin, deadline
        )
        if cost == math.inf:
            return Result(Status.FAILED)
        return Result(Status.FEASIBLE, self.best, self.best, cost, cost, violation)
