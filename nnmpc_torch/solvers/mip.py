"""The method `mip`: the big-M MIQP, solved by Gurobi or SCIP."""

from __future__ import annotations

import math
import time
from logging import DEBUG

import numpy as np

from nnmpc_torch.network.packed import neuron_array
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.base import Result, Setup
from nnmpc_torch.solvers.branch_and_bound import enclosure
from nnmpc_torch.solvers.formulation import can_formulate, formulate
from nnmpc_torch.solvers.iteration_log import LOGGER
from nnmpc_torch.solvers.sqp import starts, workspace
from nnmpc_torch.solvers.sqp.local import SqpSolver
from nnmpc_torch.solvers.stage_bounds import StageBounds
from nnmpc_torch.support.checks import Array


class MipSolver(SqpSolver):
    """SQP first gives a checked plan to fall back on, and a cutoff for the outside solver."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        lower, upper = neuron_array(setup.network, 2, len(stages.bound) - 1)
        self._bounds = StageBounds(setup, stages, lower, upper)
        self._earlier_lines: list[str] = []  # of the log, if SQP has run a second time
        self.solve(stages, stages.offset[0], False, 0.0)  # with no time, this only compiles

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        setup, sqp = self.setup, self.sqp
        origin = workspace.SHIFTED if warm else workspace.COLD
        self._earlier_lines = []
        cost, violation, iterations, _ = starts.solve_locally(
            setup.network, stages, sqp, start, origin, deadline
        )
        bound = floor = sqp.floor
        if time.perf_counter() < deadline and not setup.relative_gap(cost, floor) <= setup.gap:
            bound, guide = self._search(stages, start, cost, deadline)
            if guide is not None:
                fallback = self.best.copy()
                new_cost, new_violation, more_iterations = self._polish(stages, start, guide)
                iterations += more_iterations
                if new_cost <= cost and new_cost < math.inf:
                    cost, violation = new_cost, new_violation
                else:
                    self.best[:] = fallback
        tolerance = max(setup.gap, settings.MIP_BOUND_TOLERANCE) * max(abs(cost), setup.gap_floor)
        if bound > cost + tolerance:
            bound = floor  # a checked plan refutes the solver's bound
        stop = stops.TIME_LIMIT if time.perf_counter() >= deadline else stops.NO_PROGRESS
        return self._certified(cost, violation, min(max(bound, floor), cost), 0, iterations, stop)

    def iteration_table(self) -> list[str]:
        return self._earlier_lines + super().iteration_table()

    def _polish(self, stages: Stages, start: Array, guide: Array) -> tuple[float, float, int]:
        """Run SQP from the outside solver's plan, which holds only to that solver's tolerances.

        Return the cost and the violation of the result, and the iterations.
        """
        if LOGGER.isEnabledFor(DEBUG):
            self._earlier_lines = [*super().iteration_table(), "From the outside solver's plan:"]
        self.sqp.guide[:] = guide
        cost, violation, iterations, _ = starts.solve_locally(
            self.setup.network, stages, self.sqp, start, workspace.GIVEN, math.inf
        )
        return cost, violation, iterations

    def _search(
        self, stages: Stages, start: Array, cost: float, deadline: float
    ) -> tuple[float, Array | None]:
        """Return the outside solver's lower bound, and its plan if that beats `cost`."""
        setup = self.setup
        reach = self._bounds.update(stages, start)
        if reach == enclosure.EMPTY:
            return math.inf, None
        if reach != enclosure.ENCLOSED or not can_formulate(stages, start):
            return -math.inf, None
        size = max(abs(cost), setup.gap_floor)
        unit = 1.0
        if cost < math.inf:
            unit = max(size, self.sqp.price_size) / settings.MIP_OBJECTIVE_SIZE
        program, plan = formulate(setup.dynamics, stages, start, self._bounds, unit, exact=True)
        if cost < math.inf:  # only a plan that is better by half the gap is of interest
            program.cutoff = (cost - 0.5 * setup.gap * size) / unit
        absolute = setup.gap * setup.gap_floor / unit
        outcome = setup.mixed.solve(program, setup.gap / 4, absolute / 4, deadline)
        bound = min(outcome.bound, program.cutoff) * unit
        if outcome.values is None:
            return bound, None
        return bound, np.array([zeta.at(outcome.values) for zeta in plan])
