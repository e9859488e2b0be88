"""`local`: descent on the true network."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import stops
from nnmpc_torch.solvers.base import PlanBuffers, Result, Setup, Solver
from nnmpc_torch.solvers.samples import Indices, Samples, differentiate_each, solve_each_locally
from nnmpc_torch.solvers.sensitivity import curvature
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.solvers.solution import Status, StopReason
from nnmpc_torch.solvers.sqp import gauss_newton, starts
from nnmpc_torch.support.checks import Array

# The walk across kinks may take this many multiplications' worth of passes through the network.
_WALK_EFFORT = 300_000
_FEWEST_MOVES, _MOST_MOVES, _THOROUGH_MOVES = 4, 200, 5000
# `local` converges to rounding where a replay takes fewer multiplications than the first. Beyond,
# a step must gain its multiplications over the second, relative to the cost, or at most the third.
_CHEAP_REPLAY, _MULTIPLICATIONS_PER_GAIN, _COARSEST = 20_000, 4e8, 1e-3
_FEASIBLE = Status.FEASIBLE  # an enum is slow to look up


class SqpSolver(Solver):
    """A method that keeps a checked plan from one step to the next."""

    def __init__(self, setup: Setup, stages: Stages, worth: float = 0.0) -> None:
        super().__init__(setup, stages)
        affordable = _WALK_EFFORT // (setup.multiplications * (len(stages.bound) - 1))
        moves = min(max(affordable, _FEWEST_MOVES), _MOST_MOVES)
        moves = _THOROUGH_MOVES if setup.thorough else moves
        self.sqp = gauss_newton.allocate(setup.network, stages, moves, setup.max_iterations, worth)
        self.best, self._stages = self.sqp.best, stages

    @property
    def buffers(self) -> PlanBuffers:
        return PlanBuffers(self.best, self.best, self.sqp.subproblem.lq.gain, self.sqp.feedback)

    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: Any) -> None:
        network = self.setup.network
        for sample in share.tolist():
            if self._solve_sample(stages, samples, sample):
                if network.smooth_neurons:
                    work = self.sqp, self._curvature
                    curvature.polish(network, stages, *work, samples.start[sample])
                samples.plans[sample], samples.ok[sample] = self.best, True

    def _solve_sample(self, stages: Stages, samples: Samples, sample: int) -> bool:
        """Whether `best` is now that sample's plan."""
        work = self.setup.network, stages, self.sqp, samples
        solve_each_locally(*work, np.array([sample]))
        return bool(samples.ok[sample])

    def differentiate_each(
        self,
        stages: Stages,
        samples: Samples,
        share: Indices,
        memos: Any,
        upstream: Array,
        out: Gradients,
    ) -> None:
        work = self.sqp.subproblem, self._curvature
        differentiate_each(self.setup.network, stages, *work, samples, share, upstream, out)

    @cached_property
    def _curvature(self) -> curvature.Curvature:
        return curvature.allocate(self.setup.network, self._stages, self.sqp.subproblem)

    def _failure(
        self, status: Status, stop: StopReason, iterations: int, violation: float
    ) -> Result:
        if violation == math.inf:
            return Result(status, stop, iterations)
        return Result(status, stop, iterations, rollout=self.best, violation=violation)

    def _certified(
        self, cost: float, violation: float, bound: float, nodes: int, iterations: int, stop: int
    ) -> Result:
        """The best plan, with what a lower bound proves about it."""
        reason, proved = stops.REASONS[stop], bound if bound > -math.inf else None
        if cost == math.inf:
            status = Status.INFEASIBLE if bound == math.inf else Status.FAILED
            reason = StopReason.INFEASIBLE if bound == math.inf else reason
            failure = self._failure(status, reason, iterations, violation)
            return failure._replace(lower_bound=proved if bound < math.inf else None, nodes=nodes)
        gap, status = self.setup.relative_gap(cost, bound), Status.FEASIBLE
        if gap <= self.setup.gap:
            status, reason = Status.OPTIMAL, StopReason.GAP_CLOSED
        plan = self.best, self.best, cost, cost, violation
        return Result(
            status, reason, iterations, *plan, proved, None if proved is None else gap, nodes
        )


def least_gain(setup: Setup, stages: Stages) -> float:
    """That makes a step of `local` worth taking, relative to the cost."""
    rollout = setup.multiplications * len(stages.bias)
    exact = setup.thorough or rollout < _CHEAP_REPLAY
    return 0.0 if exact else min(rollout / _MULTIPLICATIONS_PER_GAIN, _COARSEST)


class LocalSolver(SqpSolver):
    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages, least_gain(setup, stages))
        example = setup.network, stages, self.sqp, stages.offset[0], 0, 0.0
        self._kernel = specialised(starts.solve_locally, *example)

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        origin = starts.SHIFTED if warm else starts.COLD
        network = self.setup.network
        return self.result(*self._kernel(network, stages, self.sqp, start, origin, deadline))

    def result(self, cost: float, violation: float, iterations: int, stop: int) -> Result:
        """Return the result that these numbers of `solve_locally` stand for."""
        reason, best = stops.REASONS[stop], self.best
        if cost == math.inf:
            return self._failure(Status.FAILED, reason, iterations, violation)
        return Result(_FEASIBLE, reason, iterations, best, best, cost, cost, violation)

    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: Any) -> None:
        if self.setup.network.smooth_neurons:  # each plan is polished while it is in the workspace
            super().solve_each(stages, samples, share, memos)
        else:
            solve_each_locally(self.setup.network, stages, self.sqp, samples, share)
