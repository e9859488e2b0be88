"""`mip`: the big-M MIQP, by Gurobi or SCIP."""

from __future__ import annotations

import math
import time

import numpy as np

from nnmpc_torch.network.packed import neuron_array
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import stops
from nnmpc_torch.solvers.base import Result, Setup
from nnmpc_torch.solvers.branch_and_bound import enclosure
from nnmpc_torch.solvers.formulation import can_formulate, formulate
from nnmpc_torch.solvers.sqp import starts
from nnmpc_torch.solvers.sqp.local import SqpSolver
from nnmpc_torch.solvers.stage_bounds import StageBounds
from nnmpc_torch.support.checks import Array

_OBJECTIVE = 100.0  # the size that the outside solver sees the cost at
_SOLVER_TOLERANCE = 1e-5  # by this much, relative, its bound may exceed a checked plan's cost


class MipSolver(SqpSolver):
    """Descent first gives a checked plan to fall back on, and a cutoff for the solver."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        sides = neuron_array(setup.network, 2, len(stages.bound) - 1)
        self._bounds = StageBounds(setup, stages, *sides)
        self.solve(stages, stages.offset[0], False, 0.0)  # with no time, this only compiles

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        setup, work = self.setup, self.sqp
        origin = starts.SHIFTED if warm else starts.COLD
        cost, violation, iterations, _ = starts.solve_locally(
            setup.network, stages, work, start, origin, deadline
        )
        bound = floor = work.floor
        if time.perf_counter() < deadline and not setup.relative_gap(cost, floor) <= setup.gap:
            bound, guide = self._search(stages, start, cost, deadline)
            if guide is not None:
                # The solver's plan holds only to its tolerances; descent from it makes it exact.
                fallback, work.guide[:] = self.best.copy(), guide
                *polished, more, _ = starts.solve_locally(
                    setup.network, stages, work, start, starts.GIVEN, math.inf
                )
                iterations += more
                if polished[0] <= cost and polished[0] < math.inf:
                    cost, violation = polished
                else:
                    self.best[:] = fallback
        if bound > cost + max(setup.gap, _SOLVER_TOLERANCE) * max(abs(cost), setup.gap_floor):
            bound = floor  # a checked plan refutes the solver's bound
        stop = stops.TIME_LIMIT if time.perf_counter() >= deadline else stops.NO_PROGRESS
        return self._certified(cost, violation, min(max(bound, floor), cost), 0, iterations, stop)

    def _search(
        self, stages: Stages, start: Array, cost: float, deadline: float
    ) -> tuple[float, Array | None]:
        """The outside solver's lower bound, and its plan if that beats `cost`."""
        setup, reach = self.setup, self._bounds.update(stages, start)
        if reach != enclosure.ENCLOSED or not can_formulate(stages, start):
            return math.inf if reach == enclosure.EMPTY else -math.inf, None
        size = max(abs(cost), setup.gap_floor)
        unit = max(size, self.sqp.price_size) / _OBJECTIVE if cost < math.inf else 1.0
        program, plan = formulate(setup.dynamics, stages, start, self._bounds, unit, True)
        if cost < math.inf:  # only a plan that is better by half the gap is of interest
            program.cutoff = (cost - 0.5 * setup.gap * size) / unit
        absolute = setup.gap * setup.gap_floor / unit
        outcome = setup.mixed.solve(program, setup.gap / 4, absolute / 4, deadline)
        found = (
            None if outcome.values is None else np.array([zeta.at(outcome.values) for zeta in plan])
        )
        return min(outcome.bound, program.cutoff) * unit, found
