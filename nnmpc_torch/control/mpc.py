"""The controller."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import torch

from nnmpc_torch.control.goal import Goal, Tracker, Window
from nnmpc_torch.design.designer import Design, Designer
from nnmpc_torch.design.limits import Limits
from nnmpc_torch.design.target import Target, TargetFinder
from nnmpc_torch.errors import (
    InfeasibleError,
    InvalidInputError,
    NNMPCError,
    NNMPCWarning,
    SolverError,
)
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.problem import Conditions, Problem, Weights, describe
from nnmpc_torch.solvers.base import Solver
from nnmpc_torch.solvers.diagnosis import broken_first_step, diagnose
from nnmpc_torch.solvers.methods import SOLVERS, Method
from nnmpc_torch.solvers.solution import Solution, Status
from nnmpc_torch.support import checks
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import Array, Numbers, as_vector, as_weight, to_numpy
from nnmpc_torch.support.sets import Box, Polytope
from nnmpc_torch.support.watch import Watch

# A terminal set needs room, so a target that gives way stays this many typical sizes inside.
_ROOM_FOR_TERMINAL_SET = 0.02


@fixed_settings(
    "Build a new MPC; limits belong to its model, and references to set_reference.",
    *("x_bounds", "u_bounds", "reference", "schedule", "disturbance"),
)
class MPC:
    """Tracking MPC for a `Model`. It takes lists, arrays or tensors, and returns NumPy.

    The model stays live: a change to its weights, matrices or limits takes effect at the next
    solve. The other arguments are copied. A weight is a scalar, a diagonal or a matrix. One
    controller serves one loop; give each thread its own.

    Args:
        Q, R: the weights of the state error (n) and the input error (m). R is positive definite.
        horizon: the number of steps N.
        method: "anytime", "local", "mip", "lr" or "elr".
        P: the terminal weight: "local" (Riccati, on the linearisation at the target), "nominal"
            (on A and B), or a weight (n).
        terminal: the terminal set: "none", "local" or "global".
        phi: the weight (s) of f's error, for "elr".
        bounds: for "mip", "lr" and "elr": "interval", "crown", "lp", "mip", "reachable", or a
            `Bounds`. With soft or absent state limits, they are always "reachable".
        gap, gap_floor: a plan is optimal within `gap · max(cost, gap_floor)` of the lower bound.
        max_nodes: the budget of "anytime". None picks one from the problem's size.
        time_limit: seconds for each solve.
        solver: "gurobi" or "scip". None is SCIP, unless you have a Gurobi licence of your own.
        Rs: the weight (m) of the steady input, where several hold a reference.
        rate_bounds: limits (m,) on `u_k − u_{k−1}`, per step.
        rate_weight: the weight (m) of that change.
        constraints: `H [x, u] ≤ h` at every step.
        soft: if given, a state limit may be exceeded by e at the cost `soft · (e + e²)`.
        unreachable: for a reference out of reach, "raise" or go to the "closest".
    """

    def __init__(
        self,
        model: Model,
        Q: Numbers,
        R: Numbers,
        horizon: int = 10,
        method: str = "anytime",
        *,
        P: str | Numbers = "local",
        terminal: str = "none",
        phi: Numbers = 100.0,
        bounds: str | Bounds = "crown",
        gap: float = 1e-4,
        gap_floor: float = 1e-3,
        max_nodes: int | None = None,
        time_limit: float | None = None,
        solver: str | None = None,
        Rs: Numbers = 1.0,
        rate_bounds: Box | None = None,
        rate_weight: Numbers = None,
        constraints: Polytope | None = None,
        soft: float | None = None,
        unreachable: str = "raise",
    ) -> None:
        def weight(value: Numbers, name: str, size: int, definite: bool = False) -> torch.Tensor:
            return as_weight(value, name, size, definite=definite).detach()

        self._conditions = Conditions.checked(model, rate_bounds, constraints, soft).copied()
        self._model, n, m = model, model.n, model.m
        self._horizon = checks.check_count(horizon, "horizon")
        self._method = Method.checked(method, bounds, gap, gap_floor, max_nodes, solver)
        state_weight, phi = weight(Q, "Q", n), weight(phi, "phi", model.network.out_features)
        self._weights = Weights(
            Q=state_weight,
            R=weight(R, "R", m, definite=True),
            P=state_weight,  # each design puts in its own
            phi=phi if method == "elr" else None,
            rate=None if rate_weight is None else weight(rate_weight, "rate_weight", m),
        )
        named = isinstance(P, str)
        self._P = (
            checks.check_choice(P, "P", ("local", "nominal"))
            if named
            else weight(P, "P", n).numpy()
        )
        self._Rs = weight(Rs, "Rs", m, definite=True).numpy()
        self._terminal = checks.check_choice(terminal, "terminal", ("none", "local", "global"))
        self._settle = (
            checks.check_choice(unreachable, "unreachable", ("raise", "closest")) != "raise"
        )
        self._seconds = math.inf
        if time_limit is not None:
            self._seconds = checks.check_positive(time_limit, "time_limit", or_zero=True)
        self._offsets: dict[str, Any] = {
            "state_offset": np.zeros(n),
            "output_offset": np.zeros(model.p),
        }
        self._tracker: Tracker | None = None
        self._window: Window | None = None
        self._solver: Solver | None = None
        self._finder: TargetFinder
        self._previous_input: Array | None = None
        self._step, self._warm, self._current = 0, False, False
        self._read_model()

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> str:
        return self._method.name

    @property
    def horizon(self) -> int:
        return self._horizon

    @property
    def terminal(self) -> str:
        return self._terminal

    @property
    def target(self) -> Target | None:
        """The present step's target."""
        return None if self._tracker is None else self._now().target

    @property
    def K(self) -> Array | None:
        """The gain (m, n) of `u = u* + K (x − x*)`; None if there is none, or no target yet."""
        design = self._design()
        return None if design is None or design.K is None else design.K.copy()

    @property
    def P(self) -> Array | None:
        """The terminal weight (n, n); None while it waits for a target."""
        design = self._design()
        return None if design is None else design.P.copy()

    @property
    def terminal_set(self) -> Polytope | None:
        """`H x ≤ h`, in absolute coordinates."""
        design = self._design()
        return None if design is None else design.terminal_set

    @property
    def previous_input(self) -> Array | None:
        """The input (m,) that rates are measured from. Each solve sets it to its own `u`.

        None stands for zero. Set it whenever the plant got another input.
        """
        return None if self._previous_input is None else self._previous_input.copy()

    @previous_input.setter
    def previous_input(self, u: Numbers) -> None:
        self._previous_input = None if u is None else as_vector(u, "previous_input", self._model.m)

    def set_reference(self, y: Numbers, *, exact: bool = False) -> Target:
        """Track the output `y` (p,), at the steady state with the least `‖u‖²_Rs`.

        A local search finds it. The mixed-integer one runs if that fails, or with `exact`.
        """
        return self._pursue(Goal(as_vector(y, "The reference", self._model.p)[None], exact=exact))

    def set_schedule(self, references: Numbers, *, exact: bool = False) -> Target:
        """Track `references` (steps, p), a row for each solve from the next on, with preview.

        The last row is held. Returns the first target.
        """
        rows, p = to_numpy(references, "references"), self._model.p
        rows = rows[:, None] if rows.ndim == 1 and p == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != p or not len(rows):
            raise InvalidInputError(f"references must have shape (steps, {p}); got {rows.shape}.")
        checks.check_finite(rows, "references")
        return self._pursue(Goal(rows, exact=exact))

    def set_target(self, x: Numbers, u: Numbers) -> Target:
        """Steer to the state `x` (n,) and input `u` (m,), which need not be an equilibrium."""
        z = np.r_[
            as_vector(x, "The target x", self._model.n), as_vector(u, "The target u", self._model.m)
        ]
        return self._pursue(Goal(z[None], stated=True))

    def set_disturbance(self, state: Numbers = None, output: Numbers = None) -> None:
        """Predict with `state` (n,) added to each x⁺, and `output` (p,) to y. None is zero.

        The target of a reference moves to suit, or to the closest that can then be held.
        """
        if self._terminal != "none":
            raise InvalidInputError(
                'A terminal set holds for one disturbance only. Use terminal="none".'
            )
        sizes = self._model.n, self._model.p
        self._offsets = {
            name: np.zeros(size) if value is None else as_vector(value, f"The {name}", size)
            for name, value, size in zip(self._offsets, (state, output), sizes, strict=True)
        }
        disturbed = self._setup.dynamics.disturbed(**self._offsets)
        self._finder = replace(self._finder, dynamics=disturbed)
        if self._tracker is not None:
            self._tracker.disturb(self._finder.dynamics)
        self._current = False

    def reset(self) -> None:
        """Forget the last plan and the previous input, and rewind any schedule."""
        self._current &= self._step == 0
        self._step, self._warm, self._previous_input = 0, False, None

    def solve(self, x0: Numbers, *, throw: bool = True) -> Solution:
        """Plan from the measured state `x0` (n,), which may lie outside the limits.

        Without a plan this raises `InfeasibleError` or `SolverError`; with `throw=False` it
        returns the status instead, and only malformed input raises. If the model has changed so
        that the reference is out of reach, it then warns and tracks the closest.
        """
        started = perf_counter()
        try:
            return self._solve(x0, throw, started)
        except NNMPCError as error:
            if throw or isinstance(error, InvalidInputError):
                raise
            warnings.warn(f"No plan was made. {error}", NNMPCWarning, stacklevel=2)
            return Solution(status=Status.FAILED, solve_time=perf_counter() - started)

    def _solve(self, x0: Numbers, throw: bool, started: float) -> Solution:
        if self._watch.changed():
            self._read_model(must_go_on=not throw)
        window = self._window if self._current else self._move_window()
        warm, self._warm = self._warm, False
        assert window is not None and self._solver is not None
        stages, start = window.stages, self._start(window, x0)
        result = self._solver.solve(stages, start, warm, started + self._seconds)
        if self._step < self._last_step:
            self._step, self._current = self._step + 1, False
        status, plan, replayed, objective, cost, violation, lower_bound, gap, nodes = result
        if plan is None:
            if throw:
                proved = status is Status.INFEASIBLE
                opening = "No plan meets the constraints" if proved else "No plan was found"
                cause = diagnose(self._setup, stages, window.problem.names, start)
                raise (InfeasibleError if proved else SolverError)(f"{opening}. {cause}")
            elapsed = perf_counter() - started
            return Solution(status=status, lower_bound=lower_bound, nodes=nodes, solve_time=elapsed)
        if violation and replayed is not plan and replayed is not None:
            if broken := broken_first_step(stages, window.problem.names, replayed):
                message = (
                    f"On the true network, the first input of this {self.method} plan breaks "
                    f'{broken}. Use method="anytime" for a plan that holds.'
                )
                warnings.warn(message, NNMPCWarning, stacklevel=3)
        plan = plan.copy()
        inputs, anchor = plan[:-1, stages.u : stages.slack], window.anchor
        self._previous_input, self._warm = inputs[0].copy(), True
        # A frozen dataclass sets its fields one by one, which takes a tenth of a fast solve.
        solution = object.__new__(Solution)
        vars(solution).update(
            status=status,
            u=inputs[0].copy(),
            inputs=inputs,
            states=plan[:, stages.x : stages.u],
            corrections=None if anchor is None else plan[:-1].dot(window.correcting) - anchor,
            objective=objective,
            cost=cost,
            violation=violation,
            lower_bound=lower_bound,
            gap=gap,
            nodes=nodes,
            solve_time=perf_counter() - started,
        )
        return solution

    def explain(self, x0: Numbers) -> str:
        """Name the constraint and the step at fault from `x0`. It takes several solves."""
        window = self._now()
        return diagnose(self._setup, window.stages, window.problem.names, self._start(window, x0))

    def __getstate__(self) -> dict[str, Any]:
        # Workspaces hold views of one another, which a copy would cut apart.
        state = dict(vars(self), _solver=None, _current=False, _warm=False)
        return state | {"_watch": None if self._watch.changed() else True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _watch=Watch(state["_model"]))
        if state["_watch"] is None:
            self._read_model()
        elif self._tracker is not None:
            self._move_window()

    def _start(self, window: Window, x0: Numbers) -> Array:
        stages = window.stages
        n = stages.u - stages.x
        is_ready = type(x0) is np.ndarray and x0.dtype == np.float64 and x0.shape == (n,)
        x = x0.copy() if is_ready and math.isfinite(sum(x0.tolist())) else as_vector(x0, "x0", n)
        if not stages.x:
            return x
        if self._previous_input is not None:
            return np.concatenate([self._previous_input, x])
        dynamics = self._setup.dynamics
        if (dynamics.u_lower > 0).any() or (dynamics.u_upper < 0).any():
            raise InvalidInputError(
                "Rates are measured from the input before, and zero is outside the input limits. "
                "Set mpc.previous_input first."
            )
        return np.concatenate([np.zeros(stages.x), x])

    def _design(self) -> Design | None:
        if self._tracker is not None:
            return self._now().design
        self._refresh()
        return self._designer.untargeted()

    def _now(self) -> Window:
        self._refresh()
        return self._window if self._current and self._window else self._move_window()

    def _refresh(self) -> None:
        if self._watch.changed():
            self._read_model()

    def _read_model(self, goal: Goal | None = None, must_go_on: bool = False) -> None:
        """Redo all that depends on the model. If any of it fails, nothing is kept."""
        model, watch = self._model, Watch(self._model)
        dynamics = model.snapshot()
        setup = self._method.setup(model, dynamics, self._conditions.soft)
        limits, output = Limits.of(dynamics, self._conditions.constraints), None
        if self._terminal == "global":
            if not model.box.is_finite:
                raise InvalidInputError(
                    'terminal="global" needs limits on both sides of every state. Use "local".'
                )
            output = (setup.bounds or self._method.fixed_bounds(model)).output.numpy()
        weights = self._weights.Q.numpy(), self._weights.R.numpy(), self._P
        designer = Designer(dynamics, limits, *weights, self._terminal, output)
        designer.untargeted()
        disturbed = dynamics.disturbed(**self._offsets)
        finder = TargetFinder(disturbed, limits, self._Rs, self._method.mixed, self._settle)
        goal = goal or (self._tracker.goal if self._tracker else None)
        try:
            tracker = None if goal is None else Tracker(goal, finder, designer, self._describe)
        except NNMPCError as error:
            if not must_go_on or goal is None:
                raise
            room = _ROOM_FOR_TERMINAL_SET * (self._terminal != "none")
            inside = replace(finder, limits=limits.narrowed(room))
            tracker = Tracker(goal, inside, designer, self._describe, self._tracker)
            message = f"{error} {tracker.compromise or 'The loop keeps its reference.'}"
            warnings.warn(message, NNMPCWarning, stacklevel=4)
        self._watch, self._setup, self._designer, self._finder = watch, setup, designer, finder
        self._tracker, self._solver = tracker, None
        self._current = self._warm = False

    @torch.no_grad()
    def _describe(self, design: Design) -> Problem:
        weights = replace(self._weights, P=torch.from_numpy(design.P))
        return describe(self._model, self._horizon, weights, self._conditions, design.terminal_set)

    def _pursue(self, goal: Goal) -> Target:
        if self._watch.changed():
            self._read_model(goal)  # the old goal may be out of the new model's reach
        else:
            self._tracker = Tracker(goal, self._finder, self._designer, self._describe)
        self._step, self._warm = 0, False
        return self._move_window().target

    def _move_window(self) -> Window:
        if self._tracker is None:
            raise InvalidInputError("There is no target yet: call set_reference or set_target.")
        window = self._tracker.window(self._step, self._horizon)
        shape = window.stages.bound.shape
        if self._solver is None or self._window is None or self._window.stages.bound.shape != shape:
            self._solver, self._warm = SOLVERS[self.method](self._setup, window.stages), False
        self._solver.set_feedback(window.stages, window.design.K)
        self._window, self._current = window, True
        self._last_step = len(self._tracker.goal.rows) - 1
        return window
