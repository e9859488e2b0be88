"""The methods `lr` and `elr`, which relax each nonlinear neuron to its envelope.

They differ only in the cost.
"""

from __future__ import annotations

import time
from functools import cached_property

import numpy as np

from nnmpc_torch.network.packed import allocate_trace
from nnmpc_torch.problem.stages import Stages, roll_out_open_loop
from nnmpc_torch.program import convex
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.base import PlanBuffers, Result, Setup, Solver
from nnmpc_torch.solvers.branch_and_bound import enclosure
from nnmpc_torch.solvers.formulation import can_formulate, formulate
from nnmpc_torch.solvers.relaxation import interior_point, relaxed_samples
from nnmpc_torch.solvers.relaxation.relaxed_samples import Iterates
from nnmpc_torch.solvers.samples import Indices, Samples, load
from nnmpc_torch.solvers.sensitivity import adjoint
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.solvers.solution import Status, StopReason
from nnmpc_torch.solvers.stage_bounds import StageBounds
from nnmpc_torch.support.checks import Array


class RelaxedSolver(Solver[Iterates]):
    """Solves the relaxation by the interior-point method, or by Clarabel if that fails."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        self._stages = stages
        self._work = interior_point.allocate(setup.network, stages)
        lines = self._work.envelopes
        self._bounds = StageBounds(setup, stages, lines.lower, lines.upper)
        self._plan = self._work.best.plan
        self._rollout = np.zeros_like(self._plan)
        self._trace = allocate_trace(setup.network, len(stages.bias))
        self._accuracy = (
            settings.INTERIOR_THOROUGH_ACCURACY if setup.thorough else settings.INTERIOR_ACCURACY
        )
        self._converged = False  # whether the interior-point method itself converged
        # These two calls only compile the kernels.
        start = np.zeros(stages.u)
        interior_point.solve_relaxation(setup.network, stages, self._work, start, 1.0, 0.0)
        roll_out_open_loop(setup.network, stages, start, self._plan, self._rollout, self._trace)

    @property
    def buffers(self) -> PlanBuffers:
        stages = self._stages
        unread = np.zeros((2, len(self._plan), stages.slack, stages.u))  # no start is warm here
        return PlanBuffers(self._plan, self._rollout, *unread)

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        setup, plan = self.setup, self._plan
        self._converged = False
        reach = self._bounds.update(stages, start)
        if reach != enclosure.ENCLOSED:
            self._work.log.count = 0
            if reach == enclosure.EMPTY:
                return Result(Status.INFEASIBLE, StopReason.INFEASIBLE)
            return Result(Status.FAILED, StopReason.NO_PROGRESS)
        relaxed = self._with_output_bounds(stages)
        stop, iterations, objective, bound = interior_point.solve_relaxation(
            setup.network, relaxed, self._work, start, self._accuracy, deadline
        )
        self._converged = stop == stops.CONVERGED
        if stop not in (stops.CONVERGED, stops.INFEASIBLE) and time.perf_counter() < deadline:
            stop, objective, proved = self._solve_by_clarabel(relaxed, start, deadline)
            bound = max(bound, proved)
        if stop != stops.CONVERGED:
            status = Status.INFEASIBLE if stop == stops.INFEASIBLE else Status.FAILED
            return Result(status, stops.REASONS[stop], iterations)
        cost, violation, holds = roll_out_open_loop(
            setup.network, stages, start, plan, self._rollout, self._trace
        )
        # The rollout has clipped away what the solver's tolerance left beyond an input limit.
        plan[:, stages.u : stages.slack] = self._rollout[:, stages.u : stages.slack]
        result = Result(
            Status.OPTIMAL,
            StopReason.CONVERGED,
            iterations,
            plan,
            self._rollout,
            objective,
            cost,
            violation,
        )
        # With Φ, the objective bounds nothing.
        if stages.weight[:, stages.f :].any() or bound == -np.inf:
            return result
        bound = min(bound, objective)
        return result._replace(
            lower_bound=bound, gap=setup.relative_gap(cost, bound) if holds else None
        )

    def iteration_table(self) -> list[str]:
        log = self._work.log
        if log.count == 0:
            return ["The solve ended while the reachable states were bounded."]
        lines = interior_point.iteration_table(log)
        if not self._converged:
            lines.append("These iterations did not converge.")
        return lines

    def memos(self, count: int) -> Iterates:
        return relaxed_samples.allocate(self._work.best, count)

    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: Iterates) -> None:
        plain = self._with_fixed_bounds(stages, samples, share)
        relaxed_samples.relax_each(
            self.setup.network,
            stages,
            self._work,
            self._trace,
            samples,
            plain,
            self._accuracy,
            memos,
        )
        for sample in share[samples.ok[share] == 0].tolist():
            load(stages, samples, sample)
            if self.solve(stages, samples.start[sample], False, np.inf).plan is not None:
                samples.plans[sample], samples.ok[sample] = self._plan, True
                if self._converged:
                    relaxed_samples.keep(self._work.best, memos, sample)

    def differentiate_each(
        self,
        stages: Stages,
        samples: Samples,
        share: Indices,
        memos: Iterates,
        upstream: Array,
        out: Gradients,
    ) -> None:
        def differentiate(own: Stages, chosen: Indices, loads: bool) -> None:
            relaxed_samples.differentiate_each(
                self.setup.network,
                own,
                self._work,
                self._adjoint,
                samples,
                chosen,
                loads,
                memos,
                upstream,
                out,
            )

        plain = self._with_fixed_bounds(stages, samples, share)
        differentiate(stages, plain, True)
        for sample in np.setdiff1d(share, plain).tolist():
            load(stages, samples, sample)
            self._bounds.update(stages, samples.start[sample])
            differentiate(self._with_output_bounds(stages), np.array([sample]), False)

    def _with_fixed_bounds(self, stages: Stages, samples: Samples, share: Indices) -> Indices:
        """Put in the fixed bounds, and return the samples that need no others of their own."""
        if self.setup.bounds is None or self.setup.bounds.method == "mip":
            return share[:0]
        usual = np.broadcast_to(samples.unusual, len(samples.start))[share] == 0
        return share[usual & self._bounds.fix(samples.start[share, stages.x :])]

    @cached_property
    def _adjoint(self) -> adjoint.Adjoint:
        return adjoint.allocate(self.setup.network, self._stages, self._work)

    def _with_output_bounds(self, stages: Stages) -> Stages:
        """Add the bounds on f as rows if they are exact. Others say no more than the triangles."""
        if self.setup.bounds is None or self.setup.bounds.method != "mip":
            return stages
        bound = stages.bound.copy()
        width, outputs = stages.linear.shape[1], self.setup.dynamics.s
        bound[:-1, stages.f : width] = self._bounds.upper[:, -1, :outputs]
        bound[:-1, width + stages.f : 2 * width] = -self._bounds.lower[:, -1, :outputs]
        return stages.but(bound=bound)

    def _solve_by_clarabel(
        self, stages: Stages, start: Array, deadline: float
    ) -> tuple[int, float, float]:
        """Put Clarabel's plan in place, and return why it stopped, its objective and its bound.

        That bound, or a proof of infeasibility, counts only as far as it has been checked.
        """
        lines = self._work.envelopes
        too_wide = (lines.upper - lines.lower > settings.CLARABEL_WIDEST_NEURON * lines.typical)[
            :, 1:-1
        ].any()
        if not can_formulate(stages, start):
            return stops.NO_PROGRESS, np.inf, -np.inf
        unit = self._work.cost_scale
        program, plan = formulate(
            self.setup.dynamics, stages, start, self._bounds, unit, exact=False
        )
        outcome = convex.solve(program, deadline)
        if outcome.values is None or too_wide:
            stop = stops.INFEASIBLE if outcome.infeasible else stops.NO_PROGRESS
            return stop, np.inf, -np.inf
        self._plan[:] = [zeta.at(outcome.values) for zeta in plan]
        objective = (
            np.sum(outcome.values[program.squared] ** 2) + program.linear.at(outcome.values)[0]
        )
        return stops.CONVERGED, unit * float(objective), unit * outcome.bound
