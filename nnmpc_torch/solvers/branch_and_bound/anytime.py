"""The method `anytime`: SQP, branch and bound, and on a budget the Lagrangian bound."""

from __future__ import annotations

import math
import sys
from time import perf_counter
from typing import Any, NamedTuple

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
from nnmpc_torch.solvers.sqp import workspace
from nnmpc_torch.solvers.sqp.local import SqpSolver, worthwhile_gain
from nnmpc_torch.support.checks import Array


class _SearchOutcome(NamedTuple):
    """What `branch_and_bound` returns."""

    cost: float
    violation: float
    bound: float
    nodes: int
    iterations: int
    stop: int


class AnytimeSolver(SqpSolver):
    """Finds a plan by SQP, and then narrows the gap to the global optimum.

    Without `max_nodes` or a time limit it runs *by default*: on a budget that depends only on the
    problem's size, and only while the gap is on course to close.
    """

    def __init__(self, setup: Setup, stages: Stages) -> None:
        self._by_default = setup.max_nodes is None and not setup.timed
        super().__init__(setup, stages, worthwhile_gain(setup, stages) if self._by_default else 0.0)
        node_work = _node_work(setup, stages)
        affordable = int(settings.SEARCH_DEFAULT_WORK / node_work)
        default_nodes = min(affordable, settings.SEARCH_DEFAULT_MOST_NODES)
        self._nodes = sys.maxsize if setup.max_nodes is None else setup.max_nodes
        if self._by_default:
            is_worth_trying = default_nodes >= settings.SEARCH_DEFAULT_FEWEST_NODES
            self._nodes = default_nodes if is_worth_trying else 0
        self._is_small = (
            default_nodes >= settings.SEARCH_SMALL_NODES
            or _variables(stages) <= settings.SEARCH_SMALL_VARIABLES
        )
        self._solves_to_skip = 0
        self._search = search.allocate(
            setup.network, stages, setup.gap, setup.gap_floor, self._nodes
        )
        start = stages.offset[0]  # only the types of this and of the numbers matter
        self._kernel = specialised(
            search.branch_and_bound,
            setup.network,
            stages,
            self.sqp,
            self._search,
            start,
            0,
            0,
            0,
            0.0,
        )
        self._work_per_node = node_work + settings.SEARCH_WORK_PER_NODE
        self._lagrangian_work = self._nodes * self._work_per_node
        self._lagrangian: LagrangianBound | None = None
        has_budget = not (self._by_default or setup.thorough)
        if has_budget and self._lagrangian_work >= settings.DUAL_LEAST_WORK:
            self._lagrangian = LagrangianBound(setup, stages)
        self.follows_the_model = self._lagrangian is None

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        return self._solve_from(
            stages, start, workspace.SHIFTED if warm else workspace.COLD, deadline
        )

    def memory(self) -> dict[str, Any]:
        of_bound = {} if self._lagrangian is None else self._lagrangian.memory()
        return super().memory() | {"resting": self._solves_to_skip} | of_bound

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self._solves_to_skip = int(memory.get("resting", 0))
        if self._lagrangian is not None and "multipliers" in memory:
            self._lagrangian.recall(memory)

    def _solve_sample(self, stages: Stages, samples: Samples, sample: int) -> bool:
        start = samples.start[sample]
        load(stages, samples, sample)
        origin = take_guess(self.setup.network, stages, self.sqp, samples, sample)
        result = self._solve_from(stages, start, origin, math.inf)
        if result.status is Status.FAILED and origin != workspace.COLD:
            result = self._solve_from(stages, start, workspace.COLD, math.inf)
        return result.plan is not None

    def _solve_from(self, stages: Stages, start: Array, origin: int, deadline: float) -> Result:
        if not self._by_default:
            return self._certified(*self._spend_budget(stages, start, origin, deadline))
        if origin != workspace.SHIFTED:
            self._solves_to_skip = 0
        nodes = 0 if self._solves_to_skip else self._nodes
        close_within = 0 if self._is_small else nodes
        self.sqp.for_proof = nodes > 0
        cost, violation, bound, solved, iterations, stop = self._kernel(
            self.setup.network,
            stages,
            self.sqp,
            self._search,
            start,
            origin,
            nodes,
            close_within,
            deadline,
        )
        if self._solves_to_skip:
            self._solves_to_skip -= 1
        elif stop == stops.NOT_CLOSING:
            if self.setup.relative_gap(cost, bound) > settings.SEARCH_USELESS_GAP:
                self._solves_to_skip = settings.SEARCH_SKIPPED_SOLVES
        if nodes == 0 and stop == stops.MAX_NODES:
            stop = stops.NOT_CLOSING
        return self._certified(cost, violation, bound, solved, iterations, stop)

    def _spend_budget(
        self, stages: Stages, start: Array, origin: int, deadline: float
    ) -> _SearchOutcome:
        """Search while on course, raise the Lagrangian bound, and search with what is left."""
        network, tree = self.setup.network, self._search

        def run(origin: int, max_nodes: int, close_within: int = 0) -> _SearchOutcome:
            return _SearchOutcome(
                *self._kernel(
                    network,
                    stages,
                    self.sqp,
                    tree,
                    start,
                    origin,
                    max_nodes,
                    close_within,
                    deadline,
                )
            )

        def restart_from(guide: Array) -> None:
            self.sqp.guide[:] = guide
            run(workspace.ANOTHER, 0)

        if self._lagrangian is None:
            return run(origin, self._nodes)
        in_time = (deadline - perf_counter()) * settings.WORK_PER_SECOND / self._work_per_node
        # The search must promise to close the gap before the Lagrangian bound would.
        as_quickly = self._lagrangian.expected_work / self._work_per_node
        expected_nodes = int(max(min(self._nodes, in_time, as_quickly), 1))
        head_start = min(self._nodes, settings.SEARCH_HEAD_START, expected_nodes // 2)
        found = run(origin, head_start if self._is_small else 0)
        if found.stop == stops.MAX_NODES:
            found = run(search.RESUME, self._nodes, close_within=expected_nodes)
        is_open = found.stop in (stops.NOT_CLOSING, stops.MAX_NODES)
        if origin == workspace.COLD or not is_open:
            self._lagrangian.forget()
        if not is_open or found.cost == math.inf:
            return found
        hull = tree.boxes[tree.order[: tree.open]].max(axis=0)
        with np.errstate(all="ignore"):  # what overflows proves nothing, and is left out
            budget = Budget(self._lagrangian_work, deadline)
            proved = self._lagrangian.raise_bound(stages, hull, self.sqp, restart_from, budget)
        tree.proved = min(proved, tree.closed)
        return run(search.RESUME, self._nodes)


def _width(stages: Stages) -> int:
    """Return the size of a stage in a node's QP, which slacks enter only if they must."""
    return int(stages.linear.shape[1]) - (stages.f - stages.slack)


def _variables(stages: Stages) -> int:
    """Return the number of variables in a node's QP."""
    return len(stages.bias) * (_width(stages) - stages.u)


def _node_work(setup: Setup, stages: Stages) -> float:
    """Estimate a node's multiplications from the problem's size alone, so that runs repeat."""
    horizon, widths = len(stages.bound) - 1, setup.network.widths
    generators = widths[0] + widths[1:-2].sum() / 4
    smooth = settings.SEARCH_WORK_PER_SMOOTH_NEURON * setup.network.smooth_neurons
    enclosure = horizon * (setup.multiplications * (10 + generators) + smooth)
    width, variables = _width(stages), _variables(stages)
    return float(enclosure + 10 * variables * (variables**2 + 2 * horizon * width**2))
