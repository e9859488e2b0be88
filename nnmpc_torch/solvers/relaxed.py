"""`lr` and `elr`: each unstable ReLU gives way to its triangle. They differ only in the cost."""

from __future__ import annotations

import time

import numpy as np

from nnmpc_torch.program import convex
from nnmpc_torch.solvers.base import Result, Setup, Solver
from nnmpc_torch.solvers.formulation import can_formulate, formulate
from nnmpc_torch.solvers.kernels import adjoint, enclosure, interior
from nnmpc_torch.solvers.kernels.network import neuron_array
from nnmpc_torch.solvers.kernels.stages import Stages, replay
from nnmpc_torch.solvers.solution import Status
from nnmpc_torch.solvers.stage_bounds import StageBounds
from nnmpc_torch.support.checks import Array

# A derivative's (compliance, floor), tried in turn until its residual is small enough.
_REGULARISATIONS = ((1e-8, 1e-9), (1e-11, 1e-9), (1e-12, 1e-12), (1e-6, 1e-7), (1e-12, 1e-16))
_RESIDUAL = 1e-6  # the largest relative residual of a derivative that is passed on
_BLUR = 3e-5  # the largest share of it that may come from rows neither active nor idle


class RelaxedSolver(Solver):
    """`differentiable` says whether the last solve ended in the interior-point kernel."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        super().__init__(setup, stages)
        self.work = interior.allocate(setup.network, stages)
        self.bounds = StageBounds(
            setup, stages, self.work.triangles.lower, self.work.triangles.upper
        )
        self.differentiable = False
        self._plan = self.work.plans[interior.SOLUTION]
        self._replayed = np.zeros_like(self._plan)
        self._neurons = neuron_array(setup.network, 2, len(self._plan) - 1)
        self._accuracy = 1e-13 if setup.thorough else 1e-9
        start = np.zeros(stages.u)
        interior.solve_relaxation(setup.network, stages, self.work, start, 1.0, 0.0)
        replay(setup.network, stages, start, self._plan, self._replayed, self._neurons)

    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        setup, plan = self.setup, self._plan
        self.differentiable = False
        reach = self.bounds.update(stages, start)
        if reach != enclosure.ENCLOSED:
            return Result(Status.INFEASIBLE if reach == enclosure.EMPTY else Status.FAILED)
        relaxed = self._with_output_bounds(stages)
        ending, objective, bound = interior.solve_relaxation(
            setup.network, relaxed, self.work, start, self._accuracy, deadline
        )
        self.differentiable = ending == interior.CONVERGED
        if ending == interior.GAVE_UP and time.perf_counter() < deadline:
            ending, objective, proved = self._second_opinion(relaxed, start, deadline)
            bound = max(bound, proved)
        if ending != interior.CONVERGED:
            return Result(Status.INFEASIBLE if ending == interior.INFEASIBLE else Status.FAILED)
        cost, violation, holds = replay(
            setup.network, stages, start, plan, self._replayed, self._neurons
        )
        # The replay has clipped away what the solver's tolerance left beyond an input limit.
        plan[:, stages.u : stages.slack] = self._replayed[:, stages.u : stages.slack]
        result = Result(Status.OPTIMAL, plan, self._replayed, max(objective, 0.0), cost, violation)
        if stages.weight[0, stages.f :].any():  # with Φ, the objective bounds nothing
            return result
        bound = max(min(bound, objective), 0.0)
        return result._replace(
            lower_bound=bound, gap=setup.relative_gap(cost, bound) if holds else None
        )

    def iterate(self) -> Array:
        """The last solve's slacks, multipliers and excesses, which its derivative starts from."""
        own, unstable = self.work.triangles.counts.tolist()
        return self.work.kept[:, : own + 3 * unstable]

    def differentiate(
        self, stages: Stages, start: Array, iterate: Array, gradient: Array, *out: Array
    ) -> bool:
        """Fill `out` as `adjoint.differentiate` does, at an earlier solve's `iterate`.

        Returns whether the result satisfies the differentiated optimality conditions.
        """
        self.bounds.update(stages, start)
        self.work.rows[: interior.SCALE, : iterate.shape[1]] = iterate
        problem = self.setup.network, self._with_output_bounds(stages), self.work
        for compliance, floor in _REGULARISATIONS:
            residual, blur = adjoint.differentiate(*problem, compliance, floor, gradient, *out)
            if residual <= _RESIDUAL:
                return blur <= _BLUR
        return False

    def _with_output_bounds(self, stages: Stages) -> Stages:
        """Only exact bounds on f say more than the triangles do."""
        if self.setup.bounds is None or self.setup.bounds.method != "mip":
            return stages
        bound, width, outputs = stages.bound.copy(), len(stages.linear), self.setup.dynamics.s
        bound[:-1, stages.f : width] = self.bounds.upper[:, -1, :outputs]
        bound[:-1, width + stages.f : 2 * width] = -self.bounds.lower[:, -1, :outputs]
        return stages.but(bound=bound)

    def _second_opinion(
        self, stages: Stages, start: Array, deadline: float
    ) -> tuple[int, float, float]:
        """Clarabel's plan. Its bound, or its proof of infeasibility, counts only as checked."""
        if not can_formulate(stages, start):
            return interior.GAVE_UP, np.inf, 0.0
        unit = float((stages.weight[0].diagonal() * stages.scale[: len(stages.linear)] ** 2).max())
        program, plan = formulate(self.setup.dynamics, stages, start, self.bounds, unit, False)
        outcome = convex.solve(program, deadline)
        if outcome.values is None:
            return interior.INFEASIBLE if outcome.infeasible else interior.GAVE_UP, np.inf, 0.0
        self._plan[:] = [y.at(outcome.values) for y in plan]
        objective = (
            np.sum(outcome.values[program.squared] ** 2) + program.linear.at(outcome.values)[0]
        )
        return interior.CONVERGED, unit * float(objective), unit * outcome.bound
