"""The controller. It keeps these parts in step, each of which reads only those before it:

`Tuning` is what the user chose, and `Basis` what follows from that and the model. `Tracker` holds
the goal with its targets and designs, and gives each step's `Window`. `Planner` solves it.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from time import perf_counter
from typing import Any, Self

import numpy as np

from nnmpc_torch.controller import storage
from nnmpc_torch.controller.build import Tracker, Window
from nnmpc_torch.controller.data import Basis
from nnmpc_torch.controller.loop import Planner
from nnmpc_torch.controller.monitor import ErrorMonitor
from nnmpc_torch.controller.mover import Mover
from nnmpc_torch.controller.tube_fit import unproved_steps
from nnmpc_torch.design.designer import Design
from nnmpc_torch.design.tube.spread import Tube
from nnmpc_torch.errors import (
    InfeasibleError,
    InvalidInputError,
    NNMPCError,
    NNMPCWarning,
    SolverError,
)
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.network import packed as network
from nnmpc_torch.problem.per_step import as_forecast, plain_vector
from nnmpc_torch.problem.spec import Tuning
from nnmpc_torch.problem.terms import check_model
from nnmpc_torch.solvers.methods import Method
from nnmpc_torch.solvers.solution import Solution, Status
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import Array, Numbers, as_vector, check_finite, to_numpy
from nnmpc_torch.support.files import PathLike, open_versioned, save_versioned
from nnmpc_torch.support.sets import Box, Polytope
from nnmpc_torch.support.watch import Watch
from nnmpc_torch.targets.calculator import Target
from nnmpc_torch.targets.schedule import Anchors, Goal

_INSTEAD_OF_ASSIGNING = (
    "Change weights, prices and limits with mpc.update(...), and references with set_reference; "
    "for the rest, build a new MPC."
)


class _Absent(Enum):
    """The default of `update`'s arguments, since None clears one."""

    UNCHANGED = "unchanged"


_UNCHANGED: Any = _Absent.UNCHANGED


@fixed_settings(
    _INSTEAD_OF_ASSIGNING, *("x_bounds", "u_bounds", "reference", "schedule", "disturbance")
)
class MPC:
    """Tracking MPC for a `Model`. It takes lists, arrays or tensors, and returns NumPy.

    The model stays live: a change to its weights, matrices or limits takes effect at the next
    solve. The other arguments are copied, and `update` changes some of them. A weight is a scalar,
    a diagonal or a matrix. One controller serves one loop; give each thread its own.

    Args:
        Q, R: the weights of the state error (n) and the input error (m). R is positive definite,
            or else `R + rate_weight` is.
        horizon: the number of steps N.
        method: "anytime", "local", "mip", "lr" or "elr".
        P: the terminal weight: "local" (Riccati, on the linearisation at the target), "nominal"
            (on A and B), or a weight (n).
        terminal: the terminal set: "none", "local" or "global".
        phi: the weight (s) of f's error, for "elr".
        bounds: for "mip", "lr" and "elr": "interval", "crown", "lp", "mip", "reachable", or a
            `Bounds`. With soft or absent state limits, they are always "reachable".
        gap, gap_floor: a plan is optimal within `gap · max(|cost|, gap_floor)` of the lower bound.
        max_nodes, time_limit: the budget of each solve, in nodes and in seconds. "anytime" uses it
            in full, unless the gap closes. With neither, it stops once the gap is not closing.
        solver: "gurobi" or "scip". None is SCIP, unless you have a Gurobi licence of your own.
        Rs: the weight (m) of the steady input, where several hold a reference.
        rate_bounds: limits (m,) on `u_k − u_{k−1}`, per step.
        rate_weight: the weight (m) of that change.
        constraints: `H [x, u] ≤ h` at every step.
        soft: if given, a state limit may be exceeded by e at the cost `soft · (e + e²)`. It is a
            number, or one for each state (n,) with inf for a hard limit.
        unreachable: for a reference out of reach, "raise" or go to the "closest".
        control_horizon: how many inputs are free. The last of them is held to the horizon's end.
        x_cost, u_cost: prices of either sign, (n,) and (m,), or a row for each step. They add
            `Σ x_cost · x_k` over k = 1 … N, and `Σ u_cost · u_k` over k = 0 … N − 1.
        max_iterations: how often a solve may linearise the network: real-time iteration. Its plan
            is replayed like any other. Not for "lr" and "elr".
        uncertainty: a Box (n,) of errors that may be added to x⁺ at every step, or "model" for
            `model.error_bounds`. Plans then keep the margins of `tube` from every limit.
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
        soft: Numbers = None,
        unreachable: str = "raise",
        control_horizon: int | None = None,
        x_cost: Numbers = None,
        u_cost: Numbers = None,
        max_iterations: int | None = None,
        uncertainty: Box | str | None = None,
    ) -> None:
        tuning = Tuning.checked(
            check_model(model),
            horizon,
            Method.checked(method, bounds, gap, gap_floor, max_nodes, solver, max_iterations),
            terminal=terminal,
            phi=phi,
            time_limit=time_limit,
            solver=solver,
            Rs=Rs,
            constraints=constraints,
            soft=soft,
            control_horizon=control_horizon,
            unreachable=unreachable,
            uncertainty=uncertainty,
            Q=Q,
            R=R,
            P=P,
            rate_bounds=rate_bounds,
            rate_weight=rate_weight,
            x_cost=x_cost,
            u_cost=u_cost,
        )
        self._model, self._watch, self._basis = model, Watch(model), Basis.of(model, tuning)
        self._seconds, self._has_signals = tuning.seconds, model.q > 0
        self._tracker: Tracker | None = None
        self._planner = Planner()
        # Where the loop stands. Whatever changes the next problem sets `_window` to None.
        self._step, self._disturbance = 0, np.zeros(model.n + model.p)  # of [x⁺, y]
        self._forecast: Array | None = None
        self._previous_input: Array | None = None
        self._window: Window | None = None
        self._monitor = None if uncertainty is None else ErrorMonitor(model)
        _warn(unproved_steps(self._basis), stacklevel=2)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> str:
        return self._basis.tuning.method.name

    @property
    def horizon(self) -> int:
        return self._basis.tuning.horizon

    @property
    def terminal(self) -> str:
        return self._basis.tuning.terminal

    @property
    def target(self) -> Target | None:
        """The present step's target, under the last exogenous signals that were given."""
        return None if self._tracker is None else self._target_of(self._now())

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

    @P.setter
    def P(self, _: Any) -> None:
        raise AttributeError(f"MPC.P cannot be assigned. {_INSTEAD_OF_ASSIGNING}")

    @property
    def terminal_set(self) -> Polytope | None:
        """`H x ≤ h`, in absolute coordinates."""
        design = self._design()
        return None if design is None else design.terminal_set

    @property
    def tube(self) -> Tube | None:
        """How far the plant can stray from a plan; None without `uncertainty`."""
        design = self._design()
        tube = self._basis.tube
        return None if tube is None else tube.shown(None if design is None else design.withstood)

    @property
    def previous_input(self) -> Array | None:
        """The input (m,) that rates are measured from. Each solve sets it to its own `u`.

        None stands for zero. Set it whenever the plant got another input.
        """
        return None if self._previous_input is None else self._previous_input.copy()

    @previous_input.setter
    def previous_input(self, u: Numbers) -> None:
        self._previous_input = None if u is None else as_vector(u, "previous_input", self._model.m)

    def set_reference(
        self, y: Numbers, *, exact: bool = False, exogenous: Numbers = None
    ) -> Target:
        """Track the output `y` (p,), at the steady state with the least `‖u‖²_Rs`.

        A local search finds it. A global one runs if that fails; `exact` asks for the
        mixed-integer one in any case. On a model with exogenous signals, a reference is refused as
        out of reach only under the `exogenous` (q,) given here.
        """
        reference = _vector(y, "The reference", self._model.p)
        return self._pursue(Goal.of(reference[None], exact=exact), exogenous)

    def set_schedule(
        self, references: Numbers, *, exact: bool = False, exogenous: Numbers = None
    ) -> Target:
        """Track `references` (steps, p), a row for each solve from the next on, with preview.

        The last row is held. Returns the first target. With a forecast (rows, q) as `exogenous`,
        each reference is checked at the first step that asks for it.
        """
        rows, p = to_numpy(references, "references"), self._model.p
        rows = rows[:, None] if rows.ndim == 1 and p == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != p or not len(rows):
            raise InvalidInputError(f"references must have shape (steps, {p}); got {rows.shape}.")
        check_finite(rows, "references")
        return self._pursue(Goal.of(rows, exact=exact), exogenous)

    def set_target(self, x: Numbers, u: Numbers) -> Target:
        """Steer to the state `x` (n,) and input `u` (m,), which need not be an equilibrium."""
        n, m = self._model.n, self._model.m
        z = np.concatenate((_vector(x, "The target x", n), _vector(u, "The target u", m)))
        return self._pursue(Goal.of(z[None], stated=True), None)

    def set_disturbance(self, state: Numbers = None, output: Numbers = None) -> None:
        """Predict with `state` (n,) added to each x⁺, and `output` (p,) to y. None is zero.

        The target of a reference moves to suit, or to the closest that can then be held.
        """
        p, n = self._basis.dynamics.C.shape
        load = np.zeros(n) if state is None else _vector(state, "The state_offset", n)
        offset = np.zeros(p) if output is None else _vector(output, "The output_offset", p)
        self._disturb(np.concatenate((load, offset)))

    def update(
        self,
        *,
        Q: Numbers = _UNCHANGED,
        R: Numbers = _UNCHANGED,
        P: str | Numbers = _UNCHANGED,
        rate_weight: Numbers = _UNCHANGED,
        x_cost: Numbers = _UNCHANGED,
        u_cost: Numbers = _UNCHANGED,
        rate_bounds: Box | Sequence[Box] | None = _UNCHANGED,
        x_bounds: Box | Sequence[Box] | None = _UNCHANGED,
        u_bounds: Box | Sequence[Box] | None = _UNCHANGED,
    ) -> None:
        """Change weights, prices and limits from the next solve on.

        The warm start, the previous input and the place in a schedule stay. None clears a rate
        weight, a price or a limit. If this raises, nothing has changed.

        All but P may be given per step: N Boxes or a Box of shape (N, size), prices (N, size), and
        weights (N, size, size) or, unless that is square, diagonals (N, size). The rows of
        `x_bounds` and `x_cost` are the steps 1 … N, and all others 0 … N − 1. They count from each
        solve, and do not shift.

        `x_bounds` and `u_bounds` narrow the model's limits for this controller alone. A reference
        that they exclude gives way to the closest, with a warning.
        """
        given = {"Q": Q, "R": R, "P": P, "rate_weight": rate_weight, "rate_bounds": rate_bounds}
        given |= {"x_cost": x_cost, "u_cost": u_cost, "x_bounds": x_bounds, "u_bounds": u_bounds}
        changes = {name: value for name, value in given.items() if value is not _UNCHANGED}
        old, tracker = self._basis, self._tracker
        tuning = old.tuning.updated(changes)
        if self._watch.changed():
            self._read_model(tuning, must_go_on=True)
            return
        basis = old.retuned(tuning, None if tracker is None else tracker.targets.anchors.points)
        if tracker is not None:
            tracker = tracker.retuned(old, basis, self._disturbance, self._signals(basis))
            if basis.limits is not old.limits:
                _warn(tracker.targets.compromise, stacklevel=2)
        _warn(unproved_steps(basis, old), stacklevel=2)
        self._basis, self._tracker, self._window = basis, tracker, None

    def reset(self) -> None:
        """Forget the last plan and the previous input, and rewind any schedule."""
        if self._step:
            self._step, self._window = 0, None
        self._previous_input = None
        self._planner.forget()
        self._forget_prediction()

    def solve(self, x0: Numbers, *, exogenous: Numbers = None, throw: bool = True) -> Solution:
        """Plan from the measured state `x0` (n,), which may lie outside the limits.

        A model with exogenous signals needs `exogenous`: one value (q,) to hold, or a forecast
        (rows, q) from this step on. Its last row is held, and rows beyond the Nth are ignored.

        Without a plan this raises `InfeasibleError` or `SolverError`; with `throw=False` it
        returns the status and a `least_violating` input instead, and only malformed input raises.
        If the model has changed so that the reference is out of reach, it then warns and tracks
        the closest.

        Under `uncertainty`, `x0` is taken to follow from the last solve, and an error outside the
        box gives a warning. Call `reset` before a state that does not follow.
        """
        started = perf_counter()
        try:
            if self._has_signals or exogenous is not None:
                self._expect(exogenous)
            if self._watch.changed():
                self._read_model(self._basis.tuning, must_go_on=not throw)
            window = self._window or self._move_window()
            solution = self._planner.solve(x0, self._previous_input, started, self._seconds)
        except NNMPCError as error:
            if throw or isinstance(error, InvalidInputError):
                raise
            _warn(f"No plan was made. {error}", stacklevel=2)
            self._forget_prediction()
            return Solution(status=Status.FAILED, solve_time=perf_counter() - started)
        if not window.is_last:
            self._step, self._window = self._step + 1, None
        applied = self._previous_input
        if solution.u is not None:
            self._previous_input = solution.u.copy()
        if self._monitor is not None:
            self._check_last_step(self._monitor, solution, x0, applied, started)
        if solution.u is None and throw:
            cause = self._planner.explain(x0, self._previous_input)
            if solution.status is Status.INFEASIBLE:
                raise InfeasibleError(f"No plan meets the constraints. {cause}")
            raise SolverError(f"No plan was found. {cause}")
        return solution

    def explain(self, x0: Numbers, *, exogenous: Numbers = None) -> str:
        """Name the constraint and the step at fault from `x0`. It takes several solves."""
        self._expect(exogenous)
        self._now()
        return self._planner.explain(x0, self._previous_input)

    def save(self, path: PathLike) -> None:
        """Write the model, tuning, goal and state of the loop to one file, atomically."""
        save_versioned(path, storage.KIND, storage.FORMAT_VERSION, self._to_content())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote. The controller has a model of its own, in float64."""
        with open_versioned(path, storage.KIND, storage.FORMAT_VERSION) as content:
            return cls._from_content(content)

    def _to_content(self) -> dict[str, Any]:
        """Plain values and tensors, which another file may embed."""
        self._refresh()
        loop = storage.Loop(
            self._step,
            self._disturbance[: self._model.n],
            self._disturbance[self._model.n :],
            self._forecast,
            self._previous_input,
            self._planner.last_plan,
        )
        targets = None if self._tracker is None else self._tracker.targets
        return storage.to_content(self._model, self._basis.tuning, targets, loop)

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        mpc = cls(**storage.arguments(content))
        mpc.update(**storage.narrowed_limits(content))
        basis, loop = mpc._basis, storage.loop(content, mpc._basis)
        mpc._step, mpc._forecast, mpc.previous_input = loop.step, loop.forecast, loop.previous_input
        mpc._disturbance = np.r_[loop.load, loop.output_offset]
        if mpc._disturbance.any():
            basis.mover.engage()
        if (targets := storage.targets(content, basis, loop.step)) is not None:
            mpc._basis, mpc._tracker = targets.basis, Tracker(targets, targets.basis.designer)
            mpc._move_window()
            if loop.last_plan is not None:
                mpc._planner.resume(*loop.last_plan)
        return mpc

    def __getstate__(self) -> dict[str, Any]:
        # Workspaces hold views of one another, which a copy would cut apart.
        state = dict(vars(self), _planner=None, _window=None)
        return state | {"_watch": None if self._watch.changed() else True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _watch=Watch(state["_model"]), _planner=Planner())
        if state["_watch"] is None:
            self._read_model(self._basis.tuning)
        elif self._tracker is not None:
            self._move_window()

    def _check_last_step(
        self,
        monitor: ErrorMonitor,
        solution: Solution,
        x0: Numbers,
        applied: Array | None,
        started: float,
    ) -> None:
        """Tell `solution` the error of the step that `applied` took to `x0`, and predict anew."""
        if solution.u is None:
            x, following = as_vector(x0, "x0", self._model.n), None
        else:
            x, following = self._planner.first_step()
        error, complaint = monitor.check(x, applied)
        conditions = self._basis, self._disturbance, self._forecast
        monitor.expect(*conditions, x, self._previous_input, following)
        fields = vars(solution)
        fields["model_error"], fields["error_outside"] = error, complaint is not None
        fields["solve_time"] = perf_counter() - started
        _warn(complaint, stacklevel=3)

    def _ends_outside_box(self, x: Array) -> bool:
        """Check the step to the last state of a run, which no solve follows."""
        assert self._monitor is not None
        complaint = self._monitor.check(x, self._previous_input)[1]
        _warn(complaint, stacklevel=3)
        return complaint is not None

    def _forget_prediction(self) -> None:
        if self._monitor is not None:
            self._monitor.forget()

    def _expect(self, exogenous: Numbers) -> None:
        forecast = as_forecast(exogenous, self._basis.dynamics.q, self.horizon)
        if self._forecast is None or forecast.tobytes() != self._forecast.tobytes():
            self._forecast, self._window = forecast, None

    def _signals(self, basis: Basis) -> Array:
        """(N, q): the last forecast, or before any the middle of the signals' box."""
        if self._forecast is not None:
            return self._forecast
        return basis.usual_forecast

    def _design(self) -> Design | None:
        if self._tracker is not None:
            return self._now().design
        self._refresh()
        return self._basis.designer.untargeted

    def _now(self) -> Window:
        self._refresh()
        return self._window or self._move_window()

    def _move_window(self) -> Window:
        if self._tracker is None:
            raise InvalidInputError("There is no target yet: call set_reference or set_target.")
        window = self._tracker.window(self._step, self._disturbance, self._signals(self._basis))
        self._planner.aim(self._basis, window)
        self._window = window
        return window

    def _disturb(self, disturbance: Array) -> None:
        if self._basis.tuning.terminal != "none":
            raise InvalidInputError(
                'A terminal set holds for one disturbance only. Use terminal="none".'
            )
        self._basis.mover.engage()
        self._disturbance, self._window = disturbance, None

    def _target_of(self, window: Window) -> Target:
        assert self._tracker is not None
        return self._tracker.targets.shown(window.table, window.disturbance)

    def _present_mover(self) -> Mover:
        """Of the model as it is now, for an estimator, even if nothing can be designed for it."""
        mover = self._basis.mover
        if not self._watch.changed():
            return mover
        dynamics = self._model.snapshot()
        return Mover(replace(mover.finder, dynamics=dynamics), network.pack(dynamics))

    def _refresh(self) -> None:
        if self._watch.changed():
            self._read_model(self._basis.tuning)

    def _read_model(self, tuning: Tuning, must_go_on: bool = False) -> None:
        """Redo all that depends on the model. If any of it fails, nothing is kept."""
        watch, basis = Watch(self._model), self._reread(tuning)
        tracker = None
        if self._tracker is not None:
            conditions = self._disturbance_in(basis), self._signals(basis)
            tracker, notice = self._tracker.remodelled(basis, *conditions, must_go_on)
            _warn(notice, stacklevel=3)
        _warn(unproved_steps(basis, self._basis), stacklevel=3)
        self._adopt(watch, basis, tracker)

    def _reread(self, tuning: Tuning) -> Basis:
        return Basis.of(self._model, tuning, self._basis.mover.engaged)

    def _disturbance_in(self, basis: Basis) -> Array:
        """A model with another number of outputs starts with no offset on them."""
        p, n = basis.dynamics.C.shape
        if len(self._disturbance) == n + p:
            return self._disturbance
        return np.r_[self._disturbance[:n], np.zeros(p)]

    def _pursue(self, goal: Goal, exogenous: Numbers) -> Target:
        watch, basis = self._watch, self._basis
        if watch.changed():  # the old goal may be out of the new model's reach, so it is left out
            watch, basis = Watch(self._model), self._reread(basis.tuning)
        forecast = self._signals(basis)
        if exogenous is not None:
            forecast = as_forecast(exogenous, basis.dynamics.q, max(self.horizon, len(goal.order)))
        if self._tracker is not None or self._has_signals or len(goal.rows) > 1:
            basis.mover.engage()
        strict = exogenous is not None or not self._has_signals
        anchors = Anchors.found(goal, basis, self._disturbance_in(basis), forecast, strict)
        tracker = Tracker.of(anchors, basis, strict)
        _warn(unproved_steps(basis, self._basis), stacklevel=3)
        _warn(tracker.targets.compromise, stacklevel=3)
        self._adopt(watch, basis, tracker)
        self._step = 0
        if exogenous is not None:
            self._forecast = forecast[: self.horizon]
        return self._target_of(self._move_window())

    def _adopt(self, watch: Watch, basis: Basis, tracker: Tracker | None) -> None:
        """For another model or goal, where the last plan is no guide."""
        basis = basis if tracker is None else tracker.targets.basis
        self._watch, self._basis, self._disturbance = watch, basis, self._disturbance_in(basis)
        self._tracker, self._window = tracker, None
        self._planner.forget()


def _vector(value: Numbers, name: str, size: int) -> Array:
    vector = plain_vector(value, size)
    return as_vector(value, name, size) if vector is None else vector


def _warn(message: str | None, stacklevel: int) -> None:
    if message is not None:
        warnings.warn(message, NNMPCWarning, stacklevel=stacklevel + 1)
