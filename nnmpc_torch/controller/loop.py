"""The solver, the arrays that it reads, and its warm start."""

from __future__ import annotations

import math
import warnings
from time import perf_counter

import numpy as np

from nnmpc_torch.controller.build import Window
from nnmpc_torch.controller.data import Basis
from nnmpc_torch.design.designer import Design
from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.problem import Layout, Problem
from nnmpc_torch.problem.stages import Stages, pack
from nnmpc_torch.solvers.base import Result, Solver
from nnmpc_torch.solvers.diagnosis import broken_first_step, diagnose
from nnmpc_torch.solvers.methods import SOLVERS
from nnmpc_torch.solvers.solution import Solution
from nnmpc_torch.support.checks import Array, Numbers, as_vector
from nnmpc_torch.support.sets import Polytope

_FLOAT = np.dtype(float)


class Planner:
    """Solves the problem that `aim` last stated.

    Its arrays are packed anew only for another basis or terminal set, and its solver is rebuilt
    only for another model or another shape of problem.
    """

    _problem: Problem
    _stages: Stages
    _replayed: Array

    def __init__(self) -> None:
        self._basis: Basis | None = None
        self._ending: Polytope | None = None
        self._design: Design | None = None  # that the stages and the solver have
        self._solver: Solver | None = None
        self._last: tuple[Array, Layout] | None = None

    @property
    def last_plan(self) -> tuple[Array, Array] | None:
        """The inputs (N, m) and states (N + 1, n) that the next solve starts from, if any."""
        if self._last is None:
            return None
        plan, layout = self._last
        return plan[:-1, layout.u].copy(), plan[:, layout.x].copy()

    def forget(self) -> None:
        self._last = None

    def resume(self, inputs: Array, states: Array) -> None:
        """Start the next solve from this plan of the step before."""
        assert self._solver is not None
        layout = self._problem.layout
        plan = np.zeros((layout.horizon + 1, layout.width))
        plan[:-1, layout.u], plan[:, layout.x] = inputs, states
        self._solver.adopt(self._stages, inputs, states)
        self._last = plan, layout

    def aim(self, basis: Basis, window: Window) -> None:
        design = window.design
        if basis is not self._basis or design.ending is not self._ending:
            self._restate(basis, design.ending)
            self._design = None
        stages, layout, mover = self._stages, self._problem.layout, basis.mover
        if mover.engaged:
            arrays = stages.reference, stages.offset, stages.bias
            unusual = mover.write_stages(mover.plant, window.table, window.disturbance, *arrays)
            if basis.usual_forecast.size:
                stages.unusual = unusual
        else:  # no exogenous signals, and no disturbance
            parts = np.split(window.table[:, :-1], [layout.n, layout.n + layout.m], axis=1)
            stages.reference[:] = self._problem.reference(*parts)
        if design is self._design:
            return
        stages.weight[-1, layout.x, layout.x] = design.P
        if self._solver is None:
            self._solver = SOLVERS[basis.tuning.method.name](basis.setup, stages)
            if (plan := self.last_plan) is not None:
                self.resume(*plan)
        self._solver.set_feedback(stages, design.K, None if basis.tube is None else basis.tube.K)
        self._design = design

    def solve(
        self, x0: Numbers, previous: Array | None, started: float, seconds: float
    ) -> Solution:
        """`started` is a reading of `perf_counter`, from which the solve has `seconds`."""
        solver, stages, layout = self._solver, self._stages, self._problem.layout
        assert solver is not None
        warm, self._last = self._last is not None, None
        result = solver.solve(stages, self._start(x0, previous), warm, started + seconds)
        status, stop, iterations, plan, replayed, objective, cost, violation, bound, gap, nodes = (
            result
        )
        if plan is None:
            if replayed is not None and solver.setup.max_iterations:  # too few to start anew
                self._last = replayed, layout
            return _failure(result, layout, started)
        if violation and replayed is not plan and replayed is not None:
            self._warn_of_first_step(replayed)
        self._last, self._replayed = (plan, layout), plan if replayed is None else replayed
        # A frozen dataclass sets its fields one by one, which takes a fifth of a fast solve.
        solution = object.__new__(Solution)
        fields = {
            "status": status,
            "u": plan[0, layout.u].copy(),
            "_stages": (plan.copy(), stages.reference.copy(), solver.gain, layout.x, layout.u),
            "objective": objective,
            "cost": cost,
            "violation": violation,
            "lower_bound": bound,
            "gap": gap,
            "nodes": nodes,
            "iterations": iterations,
            "stop_reason": stop,
            "solve_time": perf_counter() - started,
        }
        object.__setattr__(solution, "__dict__", fields)
        return solution

    def explain(self, x0: Numbers, previous: Array | None) -> str:
        assert self._basis is not None
        cause = diagnose(self._basis.setup, self._stages, self._problem, self._start(x0, previous))
        if self._basis.tube is None:
            return cause
        return f"{cause} Limits are as the tube tightens them: a smaller uncertainty leaves more."

    def first_step(self) -> tuple[Array, Array]:
        """The last solve's state, and the next one by the true network. It must have had a plan."""
        x = self._problem.layout.x
        return self._replayed[0, x], self._replayed[1, x]

    def _restate(self, basis: Basis, ending: Polytope | None) -> None:
        problem = basis.problem_with(ending)
        stages, layout = pack(problem, basis.dynamics), problem.layout
        if self._solver is not None and (
            self._solver.setup is not basis.setup
            or self._problem.layout != layout
            or self._problem.bound.shape != problem.bound.shape
        ):
            self._solver = None
        self._basis, self._ending = basis, ending
        self._problem, self._stages = problem, stages

    def _start(self, x0: Numbers, previous: Array | None) -> Array:
        """[previous input, x], where the first is there only if the stages remember it."""
        layout = self._problem.layout
        n = layout.n
        is_ready = type(x0) is np.ndarray and x0.dtype is _FLOAT and x0.shape == (n,)
        x = x0.copy() if is_ready and math.isfinite(sum(x0.tolist())) else as_vector(x0, "x0", n)
        if not layout.memory:
            return x
        if previous is not None:
            return np.concatenate([previous, x])
        assert self._basis is not None
        dynamics = self._basis.dynamics
        stand_in = np.clip(0.0, dynamics.u_lower, dynamics.u_upper)
        if self._basis.tuning.reads_previous_input and stand_in.any():
            raise InvalidInputError(
                "Rates are measured from the input before, and zero is outside the input limits. "
                "Set mpc.previous_input first."
            )
        return np.concatenate([stand_in, x])

    def _warn_of_first_step(self, replayed: Array) -> None:
        assert self._basis is not None
        if broken := broken_first_step(self._stages, self._problem, replayed):
            message = (
                f"On the true network, the first input of this {self._basis.tuning.method.name} "
                f'plan breaks {broken}. Use method="anytime" for a plan that holds.'
            )
            warnings.warn(message, NNMPCWarning, stacklevel=4)


def _failure(result: Result, layout: Layout, started: float) -> Solution:
    return Solution(
        status=result.status,
        least_violating=None if result.replayed is None else result.replayed[0, layout.u].copy(),
        violation=result.violation,
        lower_bound=result.lower_bound,
        nodes=result.nodes,
        iterations=result.iterations,
        stop_reason=result.stop_reason,
        solve_time=perf_counter() - started,
    )
