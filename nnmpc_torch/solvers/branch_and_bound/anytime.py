"""`anytime`: descent, branch-and-bound over whole plans, and on a budget the priced bound."""

from __future__ import annotations

import math
import sys
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.base import Result, Setup
from nnmpc_torch.solvers.branch_and_bound import search
from nnmpc_torch.solvers.lagrangian.budget import Budget
from nnmpc_torch.solvers.lagrangian.decomposition import LagrangianBound
from nnmpc_torch.solvers.samples import Samples, load, take_guess
from nnmpc_torch.solvers.solution import Status
from nnmpc_torch.solvers.sqp import starts
from nnmpc_torch.solvers.sqp.local import SqpSolver, worthwhile_gain
from nnmpc_torch.support.checks import Array


class AnytimeSolver(SqpSolver):
    def __init__(self, setup: Setup, stages: Stages) -> None:
        self._node_work = _node_work(setup, stages)
        default = int(
            min(settings.SEARCH_DEFAULT_WORK / self._node_work, settings.SEARCH_DEFAULT_MOST_NODES)
        )
        self._by_default = setup.max_nodes is None and not setup.timed
        self._nodes = sys.maxsize if setup.max_nodes is None else setup.max_nodes
        if self._by_default:
            self._nodes = default if default >= settings.SEARCH_DEFAULT_FEWEST_NODES else 0
        super().__init__(setup, stages, worthwhile_gain(setup, stages) if self._by_default else 0.0)
        self._is_small = (
            default >= settings.SEARCH_SMALL_NODES
            or _variables(stages) <= settings.SEARCH_SMALL_VARIABLES
        )
        tolerances = setup.gap, setup.gap_floor
        self._search = search.allocate(setup.network, stages, *tolerances, self._nodes)
        self._resting = 0
        example = setup.network, stages, self.sqp, self._search, stages.offset[0], 0, 0, 0, 0.0
        self._kernel = specialised(search.branch_and_bound, *example)
        self._lagrangian_work = self._nodes * (self._node_work + settings.SEARCH_WORK_PER_NODE)
        wanted = (
            not (self._by_default or setup.thorough)
            and self._lagrangian_work >= settings.DUAL_LEAST_WORK
        )
        self._lagrangian = LagrangianBound(setup, stages) if wanted else None

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        return self._solve_from(stages, start, starts.SHIFTED if warm else starts.COLD, deadline)

    def memory(self) -> dict[str, Any]:
        return {"resting": self._resting} | (
            {} if self._lagrangian is None else self._lagrangian.memory()
        )

    def recall(self, memory: dict[str, Any]) -> None:
        self._resting = int(memory.get("resting", 0))
        if self._lagrangian is not None and "multipliers" in memory:
            self._lagrangian.recall(memory)

    def _solve_sample(self, stages: Stages, samples: Samples, sample: int) -> bool:
        start = samples.start[sample]
        load(stages, samples, sample)
        origin = take_guess(self.setup.network, stages, self.sqp, samples, sample)
        result = self._solve_from(stages, start, origin, math.inf)
        if result.status is Status.FAILED and origin != starts.COLD:
            result = self._solve_from(stages, start, starts.COLD, math.inf)
        return result.plan is not None

    def _solve_from(self, stages: Stages, start: Array, origin: int, deadline: float) -> Result:
        if not self._by_default:
            return self._spend_budget(stages, start, origin, deadline)
        self._resting *= origin == starts.SHIFTED
        nodes = 0 if self._resting else self._nodes
        self.sqp.for_proof = nodes > 0
        work = self.setup.network, stages, self.sqp, self._search, start, origin
        cost, violation, bound, solved, iterations, stop = self._kernel(
            *work, nodes, 0 if self._is_small else nodes, deadline
        )
        if self._resting:
            self._resting -= 1
        elif (
            stop == stops.NOT_CLOSING
            and self.setup.relative_gap(cost, bound) > settings.SEARCH_USELESS_GAP
        ):
            self._resting = settings.SEARCH_SKIPPED_SOLVES
        if nodes == 0 and stop == stops.MAX_NODES:
            stop = stops.NOT_CLOSING
        return self._certified(cost, violation, bound, solved, iterations, stop)

    def _spend_budget(self, stages: Stages, start: Array, origin: int, deadline: float) -> Result:
        """The search goes first while it is on course, and has whatever the priced bound leaves."""
        work = self._search
        run = partial(self._kernel, self.setup.network, stages, self.sqp, work, start)
        if self._lagrangian is None:
            return self._certified(*run(origin, self._nodes, 0, deadline))
        in_time = (
            (deadline - perf_counter())
            * settings.WORK_PER_SECOND
            / (self._node_work + settings.SEARCH_WORK_PER_NODE)
        )
        budget = int(max(min(self._nodes, in_time), 1))
        head_start = (
            min(self._nodes, settings.SEARCH_HEAD_START, budget // 2) if self._is_small else 0
        )
        found = run(origin, head_start, 0, deadline)
        if found[-1] == stops.MAX_NODES:
            found = run(search.RESUME, self._nodes, budget, deadline)
        if origin == starts.COLD or found[-1] not in (stops.NOT_CLOSING, stops.MAX_NODES):
            self._lagrangian.forget()
        if found[-1] not in (stops.NOT_CLOSING, stops.MAX_NODES) or found[0] == math.inf:
            return self._certified(*found)

        def offer(guide: Array) -> None:
            self.sqp.guide[:] = guide
            run(starts.ANOTHER, 0, 0, deadline)

        box = work.boxes[work.order[: work.open]].max(axis=0)
        with np.errstate(all="ignore"):  # what overflows proves nothing, and is left out
            lagrangian_budget = Budget(self._lagrangian_work, deadline)
            proved = self._lagrangian.raise_bound(stages, box, self.sqp, offer, lagrangian_budget)
        work.proved = min(proved, work.closed)
        return self._certified(*run(search.RESUME, self._nodes, 0, deadline))


def _variables(stages: Stages) -> int:
    return len(stages.bias) * (stages.linear.shape[1] - stages.u)


def _node_work(setup: Setup, stages: Stages) -> float:
    """Estimated multiplications. They depend on the problem's size alone, so runs repeat."""
    horizon, widths = len(stages.bound) - 1, setup.network.widths
    generators = widths[0] + widths[1:-2].sum() / 4
    smooth = settings.SEARCH_WORK_PER_SMOOTH_NEURON * setup.network.smooth_neurons
    enclosure = horizon * (setup.multiplications * (10 + generators) + smooth)
    width, variables = stages.linear.shape[1], _variables(stages)
    return float(enclosure + 10 * variables * (variables**2 + 2 * horizon * width**2))
