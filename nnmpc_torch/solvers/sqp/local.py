"""The method `local`, and the base of the methods that start with its SQP."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.base import PlanBuffers, Result, Setup, Solver
from nnmpc_torch.solvers.samples import Indices, Samples, differentiate_each, solve_each_locally
from nnmpc_torch.solvers.sensitivity import curvature
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.solvers.solution import Status, StopReason
from nnmpc_torch.solvers.sqp import starts, workspace
from nnmpc_torch.solvers.sqp.log_rows import sqp_table
from nnmpc_torch.support.checks import Array

_FEASIBLE = Status.FEASIBLE  # an enum is slow to look up


class SqpSolver(Solver[None]):
    """A method that finds plans by SQP, and keeps a checked one from one step to the next."""

    def __init__(self, setup: Setup, stages: Stages, least_gain: float = 0.0) -> None:
        super().__init__(setup, stages)
        self.sqp = workspace.allocate(
            setup.network, stages, _most_moves(setup, stages), setup.max_iterations, least_gain
        )
        self.best = self.sqp.best
        self._stages = stages

    @property
    def buffers(self) -> PlanBuffers:
        return PlanBuffers(self.best, self.best, self.sqp.subproblem.lq.gain, self.sqp.feedback)

    def memory(self) -> dict[str, Any]:
        subproblem = self.sqp.subproblem
        guess = {"guess": subproblem.guess.copy(), "guessed": subproblem.guessed}
        strays = {"errors": self.sqp.strays.errors.copy(), "distance": self.sqp.strays.distance}
        return {"sqp": {"last_miss": self.sqp.last_miss, "strays": strays, "subproblem": guess}}

    def recall(self, memory: dict[str, Any]) -> None:
        # If the next step has another terminal set, its rows are others, and it starts anew.
        with suppress(KeyError, ValueError):
            self.sqp.restore(memory["sqp"])

    def memos(self, count: int) -> None:
        return None  # a plan is all that its derivative needs

    def iteration_table(self) -> list[str]:
        return sqp_table(self.sqp.log.kept_rows(), self.sqp.log.lost)

    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: None) -> None:
        network = self.setup.network
        for sample in share.tolist():
            if self._solve_sample(stages, samples, sample):
                if network.smooth_neurons:
                    start = samples.start[sample]
                    curvature.polish(network, stages, self.sqp, self._curvature, start)
                samples.plans[sample], samples.ok[sample] = self.best, True

    def _solve_sample(self, stages: Stages, samples: Samples, sample: int) -> bool:
        """Solve one sample of a batch, and return whether `best` is now its plan."""
        solve_each_locally(self.setup.network, stages, self.sqp, samples, np.array([sample]))
        return bool(samples.ok[sample])

    def differentiate_each(
        self,
        stages: Stages,
        samples: Samples,
        share: Indices,
        memos: None,
        upstream: Array,
        out: Gradients,
    ) -> None:
        network, subproblem = self.setup.network, self.sqp.subproblem
        differentiate_each(
            network, stages, subproblem, self._curvature, samples, share, upstream, out
        )

    @cached_property
    def _curvature(self) -> curvature.Curvature:
        return curvature.allocate(self.setup.network, self._stages, self.sqp.subproblem)

    def _failure(
        self, status: Status, stop: StopReason, iterations: int, violation: float
    ) -> Result:
        """Return the result of a solve without a plan, with the least violating one if any."""
        if violation == math.inf:
            return Result(status, stop, iterations)
        return Result(status, stop, iterations, rollout=self.best, violation=violation)

    def _certified(
        self, cost: float, violation: float, bound: float, nodes: int, iterations: int, stop: int
    ) -> Result:
        """Return the best plan, with what a lower bound of at most `cost` proves about it."""
        reason = stops.REASONS[stop]
        if bound == math.inf:
            failure = self._failure(Status.INFEASIBLE, StopReason.INFEASIBLE, iterations, violation)
            return failure._replace(nodes=nodes)
        proved = bound if bound > -math.inf else None
        if cost == math.inf:
            failure = self._failure(Status.FAILED, reason, iterations, violation)
            return failure._replace(lower_bound=proved, nodes=nodes)
        gap, status = self.setup.relative_gap(cost, bound), _FEASIBLE
        if gap <= self.setup.gap:
            status, reason = Status.OPTIMAL, StopReason.GAP_CLOSED
        return Result(
            status,
            reason,
            iterations,
            plan=self.best,
            rollout=self.best,
            objective=cost,
            cost=cost,
            violation=violation,
            lower_bound=proved,
            gap=None if proved is None else gap,
            nodes=nodes,
        )


def worthwhile_gain(setup: Setup, stages: Stages) -> float:
    """Return the gain, relative to the cost, that makes a step of `local` worth taking."""
    rollout_work = setup.multiplications * len(stages.bias)
    if setup.thorough or rollout_work < settings.SQP_CHEAP_ROLLOUT:
        return 0.0
    return min(rollout_work / settings.SQP_WORK_PER_GAIN, settings.SQP_COARSEST_GAIN)


def _most_moves(setup: Setup, stages: Stages) -> int:
    """Return how many moves a walk across kinks may make."""
    if setup.thorough:
        return settings.SQP_THOROUGH_MOVES
    affordable = settings.SQP_WALK_WORK // (setup.multiplications * len(stages.bias))
    return min(max(affordable, settings.SQP_FEWEST_MOVES), settings.SQP_MOST_MOVES)


class LocalSolver(SqpSolver):
    """The method `local`: SQP alone, with no bound."""

    follows_the_model = True

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages, worthwhile_gain(setup, stages))
        start, deadline = stages.offset[0], 0.0  # only their types matter
        self._kernel = specialised(
            starts.solve_locally, setup.network, stages, self.sqp, start, workspace.COLD, deadline
        )

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        origin = workspace.SHIFTED if warm else workspace.COLD
        network = self.setup.network
        return self.result(*self._kernel(network, stages, self.sqp, start, origin, deadline))

    def result(self, cost: float, violation: float, iterations: int, stop: int) -> Result:
        """Return the result that these numbers of `solve_locally` stand for."""
        reason, best = stops.REASONS[stop], self.best
        if cost == math.inf:
            return self._failure(Status.FAILED, reason, iterations, violation)
        return Result(_FEASIBLE, reason, iterations, best, best, cost, cost, violation)

    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: None) -> None:
        if self.setup.network.smooth_neurons:  # each plan is polished while it is in the workspace
            super().solve_each(stages, samples, share, memos)
        else:
            solve_each_locally(self.setup.network, stages, self.sqp, samples, share)
