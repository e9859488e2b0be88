"""`mip`: the big-M MIQP, by Gurobi or SCIP."""

from __future__ import annotations

import math
import time

from nnmpc_torch.solvers.base import Result, Setup
from nnmpc_torch.solvers.formulation import can_formulate, formulate
from nnmpc_torch.solvers.kernels import descent, enclosure
from nnmpc_torch.solvers.kernels.network import neuron_array
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.solvers.local import DescendingSolver
from nnmpc_torch.solvers.stage_bounds import StageBounds
from nnmpc_torch.support.checks import Array


class MipSolver(DescendingSolver):
    """Descent first gives a checked plan to fall back on, and a cutoff for the solver."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        sides = neuron_array(setup.network, 2, len(stages.bound) - 1)
        self._bounds = StageBounds(setup, stages, *sides)
        self.solve(stages, stages.offset, False, 0.0)  # with no time, this only compiles

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        setup = self.setup

        def descend(origin: int, until: float) -> tuple[float, float]:
            return descent.solve_locally(setup.network, stages, self.descent, start, origin, until)

        cost, violation = descend(descent.SHIFTED if warm else descent.COLD, deadline)
        if time.perf_counter() >= deadline or setup.relative_gap(cost, 0.0) <= setup.gap:
            return self._certified(cost, violation, 0.0)
        reach = self._bounds.update(stages, start)
        bound = math.inf if reach == enclosure.EMPTY else 0.0
        if reach == enclosure.ENCLOSED and can_formulate(stages, start):
            unit = max(cost, setup.gap_floor) / 100 if cost < math.inf else 1.0
            program, plan = formulate(setup.dynamics, stages, start, self._bounds, unit, True)
            floor = setup.gap * setup.gap_floor / unit
            if cost < math.inf:  # only a plan that is better by half the gap is of interest
                program.cutoff = (cost - 0.5 * setup.gap * max(cost, setup.gap_floor)) / unit
            outcome = setup.mixed.solve(program, setup.gap / 4, floor / 4, deadline)
            bound = max(min(outcome.bound, program.cutoff) * unit, 0.0)
            if outcome.values is not None:
                # The solver's plan holds only to its tolerances; descent from it makes it exact.
                fallback = self.best.copy()
                self.descent.plans[descent.GUIDE] = [y.at(outcome.values) for y in plan]
                polished = descend(descent.GIVEN, math.inf)
                if polished[0] <= cost:
                    cost, violation = polished
                else:
                    self.best[:] = fallback
        if bound > cost + max(setup.gap, 1e-5) * max(cost, setup.gap_floor):
            bound = 0.0  # a checked plan refutes the solver's bound
        return self._certified(cost, violation, min(bound, cost))
