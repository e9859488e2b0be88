"""`MPC`, the front that checks a user's input, keeps the model live, and hands on to the loop."""

from __future__ import annotations

import copy
import warnings
from time import perf_counter
from typing import Any, Self

import numpy as np

from nnmpc_torch.controller import storage, tracking
from nnmpc_torch.controller.build import build, with_spec
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.loop import Loop
from nnmpc_torch.controller.signatures import (
    AT_BUILD,
    AT_UPDATE,
    Absent,
    check_keywords,
    describe_options,
    with_options,
)
from nnmpc_torch.controller.tube_fit import unproved_steps
from nnmpc_torch.design.designer import Design
from nnmpc_torch.design.tube.spread import Tube
from nnmpc_torch.errors import InvalidInputError, NNMPCError, NNMPCWarning
from nnmpc_torch.estimation.kalman import NO_FILTER
from nnmpc_torch.model import Model
from nnmpc_torch.model.watch import Watch
from nnmpc_torch.problem.per_step import as_forecast
from nnmpc_torch.problem.spec import Spec, read_options
from nnmpc_torch.problem.terms import check_model
from nnmpc_torch.released.controller_files import upgraded_controller
from nnmpc_torch.solvers.solution import Solution, Status
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import (
    Array,
    Numbers,
    as_vector,
    check_finite,
    plain_vector,
    to_numpy,
)
from nnmpc_torch.support.files import PathLike, open_versioned, save_versioned
from nnmpc_torch.support.pickling import Pickled, State
from nnmpc_torch.support.sets import Polytope
from nnmpc_torch.targets.schedule import Schedule, find_targets
from nnmpc_torch.targets.steady_state import Target

_INSTEAD_OF_ASSIGNING = (
    "Change weights, prices and limits with mpc.update(...), and references with set_reference; "
    "for the rest, build a new MPC."
)


@fixed_settings(_INSTEAD_OF_ASSIGNING, *AT_UPDATE, "reference", "schedule", "disturbance")
class MPC(Pickled, name="MPC", version=storage.FORMAT_VERSION):
    """Tracking MPC for a `Model`. It takes lists, arrays or tensors, and returns NumPy.

    The model stays live: a change to its weights, matrices or limits takes effect at the next
    solve. The other arguments are copied, and `update` changes some of them. A weight is a scalar,
    a diagonal or a matrix. One controller serves one loop; give each thread its own.
    """

    __doc__ = (__doc__ or "").rstrip(" ") + describe_options()

    @with_options(AT_BUILD)
    def __init__(
        self,
        model: Model,
        Q: Numbers,
        R: Numbers,
        horizon: int = AT_BUILD["horizon"],
        method: str = AT_BUILD["method"],
        **options: Any,
    ) -> None:
        check_keywords(options, AT_BUILD, "MPC")
        spec = Spec.checked(check_model(model), Q=Q, R=R, horizon=horizon, method=method, **options)
        self._model, self._watch, self._loop = model, Watch(model), Loop(build(model, spec))
        self._n, self._q = model.n, model.q
        _warn(unproved_steps(self._loop.data), stacklevel=2)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> str:
        return self._loop.data.spec.method

    @property
    def horizon(self) -> int:
        return self._loop.data.spec.horizon

    @property
    def terminal(self) -> str:
        return self._loop.data.spec.terminal

    @property
    def target(self) -> Target | None:
        """The present step's target, under the last exogenous signals that were given."""
        if self._loop.data.targets is None:
            return None
        self._refresh()
        return self._loop.target()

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
        """The terminal set `H x ≤ h`, in absolute coordinates; None if there is none."""
        design = self._design()
        return None if design is None else design.terminal_set

    @property
    def tube(self) -> Tube | None:
        """The bounds on how far the plant can stray from a plan; None without `uncertainty`."""
        design = self._design()
        tube = self._loop.data.tube
        return None if tube is None else tube.shown(None if design is None else design.withstood)

    @property
    def previous_input(self) -> Array | None:
        """The input (m,) that rates are measured from. Each solve sets it to its own `u`.

        None stands for zero. Set it whenever the plant got another input.
        """
        state = self._loop.state
        return state.previous_input.copy() if state.has_previous_input else None

    @previous_input.setter
    def previous_input(self, u: Numbers) -> None:
        state = self._loop.state
        if u is not None:
            state.previous_input[:] = as_vector(u, "previous_input", self._model.m)
        state.has_previous_input = u is not None

    def set_reference(
        self, y: Numbers, *, exact: bool = False, exogenous: Numbers = None
    ) -> Target:
        """Track the output `y` (p,), at the steady state with the least `‖u‖²_Rs`.

        A local search finds it. A global one runs if that fails; `exact` asks for the
        mixed-integer one in any case. On a model with exogenous signals, a reference is refused as
        out of reach only under the `exogenous` (q,) given here.
        """
        reference = as_vector(y, "The reference", self._model.p)
        return self._track(Schedule.of(reference[None], exact=exact), exogenous)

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
        return self._track(Schedule.of(rows, exact=exact), exogenous)

    def set_target(self, x: Numbers, u: Numbers) -> Target:
        """Steer to the state `x` (n,) and input `u` (m,), which need not be an equilibrium."""
        n, m = self._model.n, self._model.m
        z = np.concatenate((as_vector(x, "The target x", n), as_vector(u, "The target u", m)))
        return self._track(Schedule.of(z[None], stated=True), None)

    def set_disturbance(self, state: Numbers = None, output: Numbers = None) -> None:
        """Predict with `state` (n,) added to each x⁺, and `output` (p,) to y. None is zero.

        The target of a reference moves to suit, or to the closest that can then be held.
        """
        p, n = self._loop.data.dynamics.C.shape
        load = np.zeros(n) if state is None else as_vector(state, "The state_offset", n)
        offset = np.zeros(p) if output is None else as_vector(output, "The output_offset", p)
        self._check_takes_disturbances()
        self._loop.state.disturbance[:] = np.concatenate((load, offset))

    @with_options(AT_UPDATE)
    def update(self, **options: Any) -> None:
        """Change weights, prices and limits from the next solve on.

        It takes Q, R, P, rate_weight, x_cost, u_cost, rate_bounds, x_bounds and u_bounds.
        The warm start, the previous input and the place in a schedule stay. None clears a rate
        weight, a price or a limit. If this raises, nothing has changed.

        All but P may be given per step: N Boxes or a Box of shape (N, size), prices (N, size), and
        weights (N, size, size) or, unless that is square, diagonals (N, size). The rows of
        `x_bounds` and `x_cost` are the steps 1 … N, and all others 0 … N − 1. They count from each
        solve, and do not shift.

        `x_bounds` and `u_bounds` narrow the model's limits for this controller alone. A reference
        that they exclude is replaced by the closest, with a warning.
        """
        if not self._watch.changed() and self._loop.take_costs(options):
            return
        check_keywords(options, AT_UPDATE, "MPC.update")
        changes = {name: value for name, value in options.items() if value is not Absent.UNCHANGED}
        loop, old = self._loop, self._loop.data
        spec = old.spec.updated(self._model, changes)
        if self._watch.changed():
            if self._is_outdated():
                self._read_model(spec, must_go_on=True)
                return
            if loop.take_costs(options):
                return
        data = tracking.after_update(old, with_spec(old, spec), loop.operating_point(old))
        if data.limits is not old.limits:
            _warn(tracking.compromise(data), stacklevel=2)
        _warn(unproved_steps(data, old), stacklevel=2)
        loop.adopt(data)

    def reset(self) -> None:
        """Forget the last plan and the previous input, and rewind any schedule."""
        state = self._loop.state
        state.step, state.has_previous_input = 0, False
        state.warm_start.is_known = state.prediction.is_known = False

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

        A call that is refused for its input changes nothing, so the loop keeps its last plan.
        """
        started = perf_counter()
        x, forecast = plain_vector(x0, self._n), None
        if x is None:
            x = as_vector(x0, "x0", self._n)
        if self._q or exogenous is not None:
            forecast = as_forecast(exogenous, self._q, self.horizon)
        if self._watch.changed() and self._is_outdated(forecast):
            try:
                self._read_model(self._loop.data.spec, not throw, forecast)
            except NNMPCError as error:
                if throw or isinstance(error, InvalidInputError):
                    raise
                _warn(f"No plan was made. {error}", stacklevel=2)
                self._loop.state.prediction.is_known = False
                return Solution(status=Status.FAILED, solve_time=perf_counter() - started)
        return self._loop.step(x, forecast, NO_FILTER, throw, started)

    def explain(self, x0: Numbers, *, exogenous: Numbers = None) -> str:
        """Name the constraint and the step at fault from `x0`. It takes several solves."""
        x, forecast = as_vector(x0, "x0", self._n), as_forecast(exogenous, self._q, self.horizon)
        if self._is_outdated(forecast):
            self._read_model(self._loop.data.spec, forecast=forecast)
        return self._loop.explain(x, forecast)

    def save(self, path: PathLike) -> None:
        """Write the model, the options, the schedule and the loop's whole state to one file.

        The controller that is loaded from it goes on exactly as this one would.
        """
        save_versioned(path, storage.KIND, storage.FORMAT_VERSION, self._to_content())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote. The controller has a model of its own, in float64."""
        with open_versioned(path, storage.KIND, storage.FORMAT_VERSION) as content:
            return cls._from_content(content)

    def __copy__(self) -> Self:
        twin = super().__copy__()
        bounds = self._loop.data.spec.bounds  # the user's own, which may be part of a graph
        twin._loop = copy.deepcopy(self._loop, {id(bounds): bounds})
        twin._watch = copy.copy(self._watch)
        return twin

    def _to_content(self) -> dict[str, Any]:
        """Return plain values and tensors, which another file may embed."""
        self._refresh()
        return {"model": storage.model_content(self._model), **storage.loop_content(self._loop)}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Self:
        content = upgraded_controller(content)
        given = {n: v for n, v in read_options(content["options"]).items() if v is not None}
        later = {name: given.pop(name) for name in set(given) - set(AT_BUILD)}
        mpc = cls(model=storage.read_model(content["model"]), **given)
        mpc.update(**later)
        mpc._loop = storage.resume_loop(mpc._model, mpc._loop.data, content)
        return mpc

    def _to_pickle(self, state: State) -> State:
        self._refresh()
        for name in ("_watch", "_loop", "_n", "_q"):
            del state[name]
        return {"model": state.pop("_model"), **storage.loop_content(self._loop)}

    def _from_pickle(self, content: State, version: int) -> None:
        content = upgraded_controller(content | {"version": version})
        self._model = model = content["model"]
        self._watch, self._n, self._q = Watch(model), model.n, model.q
        data = build(model, Spec.from_content(model, content["options"]))
        self._loop = storage.resume_loop(model, data, content)

    def _check_takes_disturbances(self) -> None:
        if self.terminal != "none":
            raise InvalidInputError(
                'A terminal set holds for one disturbance only. Use terminal="none".'
            )

    def _design(self) -> Design | None:
        self._refresh()
        return self._loop.design()

    def _is_outdated(self, forecast: Array | None = None) -> bool:
        """Take a changed model in place if possible. Return whether it needs building anew."""
        watch = self._watch
        return watch.changed() and not self._loop.take_numbers(self._model, watch, forecast)

    def _refresh(self) -> None:
        if self._is_outdated():
            self._read_model(self._loop.data.spec)

    def _read_model(
        self, spec: Spec, must_go_on: bool = False, forecast: Array | None = None
    ) -> None:
        """Build anew for the model as it is now. If any of that fails, nothing is kept."""
        loop, old = self._loop, self._loop.data
        watch, data = Watch(self._model), build(self._model, spec)
        now = loop.operating_point(data)
        if forecast is not None:
            now = now._replace(forecast=forecast)
        data, notice = tracking.after_model_change(old, data, now, must_go_on)
        self._adopt(watch, data, notice, rewind=False)

    def _track(self, schedule: Schedule, exogenous: Numbers) -> Target:
        loop, watch, data = self._loop, self._watch, self._loop.data
        if (
            self._is_outdated()
        ):  # the old schedule may be out of the new model's reach, so it is left
            watch, data = Watch(self._model), build(self._model, data.spec)
        disturbance, forecast, _ = loop.operating_point(data)
        if exogenous is not None:
            forecast = as_forecast(exogenous, self._q, max(self.horizon, len(schedule.order)))
        strict = exogenous is not None or not self._q
        targets = find_targets(data.calculator, schedule, disturbance, forecast, strict)
        data = tracking.with_targets(data, targets, strict)
        self._adopt(watch, data, tracking.compromise(data), rewind=True)
        if exogenous is not None:
            loop.expect(forecast[: self.horizon])
        return loop.target()

    def _adopt(self, watch: Watch, data: ControllerData, notice: str | None, rewind: bool) -> None:
        """Warn first: where warnings are errors, the change must not have been made."""
        _warn(notice, stacklevel=4)
        _warn(unproved_steps(data, self._loop.data), stacklevel=4)
        self._loop.adopt(data, rewind)
        self._watch = watch


def _warn(message: str | None, stacklevel: int) -> None:
    if message is not None:
        warnings.warn(message, NNMPCWarning, stacklevel=stacklevel + 1)
