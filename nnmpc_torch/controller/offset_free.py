"""`OffsetFreeMPC`, the front that tracks without steady error from measured outputs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Self

import numpy as np

from nnmpc_torch.controller import storage
from nnmpc_torch.controller.mpc import MPC
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.estimation.disturbance_model import design_filter, disturbance_directions
from nnmpc_torch.estimation.first_estimate import at_rest, holding_input, usual_state
from nnmpc_torch.estimation.kalman import (
    FILTER_DESIGN,
    allocate_filter,
    start_estimate,
    update_estimate,
)
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.point import ModelPoint, allocate_point
from nnmpc_torch.network.packing import pack_network
from nnmpc_torch.problem.per_step import as_forecast
from nnmpc_torch.released.controller_files import upgraded_estimator
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.solution import Solution
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import (
    Array,
    Numbers,
    as_vector,
    check_positive,
    check_shape,
    plain_vector,
    to_numpy,
)
from nnmpc_torch.support.files import PathLike, open_versioned, save_versioned
from nnmpc_torch.support.pickling import Pickled, State

_WILD = 10.0  # a first reading this many typical sizes from the usual one waits for a second
_OWN = (
    *("_mpc", "_sizes", "_x0", "_guess", "_noises", "_filter", "_estimate"),
    *("_waits", "_doubted", "_checked_setup"),
)


@fixed_settings("Build a new OffsetFreeMPC.")
class OffsetFreeMPC(Pickled, name="OffsetFreeMPC", version=storage.OFFSET_FREE_VERSION):
    """Runs `mpc` on a Kalman estimate of the state, and of disturbances that move its target.

    Set references on `mpc`, as before; a stated target is not moved.

    Args:
        x0: a guess (n,) at the first state. Without one, the plant is taken to be at rest at the
            first reading, under `mpc.previous_input` and the first exogenous signals. The
            disturbances start at what explains that, so the input does not jump. If
            `previous_input` is None, it becomes the input that holds that reading on the model.
        measurement_noise: the standard deviation of each output, a number or (p,).
        process_noise: that of each state's unmodelled change in a step, a number or (n,).
            Both default to a thousandth of half the range.
        drift: how fast the disturbances may change, per step, as a fraction of half an input's
            or output's range. More removes an offset sooner, but passes on more noise, and
            takes an error in the input's gain for a load.
        shift_past_inputs: whether a load is added to the states that record past inputs, which
            then need room within their limits. A network that was fitted to a log then sees
            histories like those in the log.
    """

    def __init__(
        self,
        mpc: MPC,
        x0: Numbers = None,
        *,
        measurement_noise: Numbers = None,
        process_noise: Numbers = None,
        drift: float = 1e-3,
        shift_past_inputs: bool = False,
    ) -> None:
        self.mpc = mpc
        dynamics, model = _present_model(mpc)
        self._sizes = model.sizes
        self._x0 = None if x0 is None else as_vector(x0, "x0", dynamics.n)
        self._guess = usual_state(dynamics) if self._x0 is None else self._x0
        self._noises = (
            _spread(process_noise, "process_noise", dynamics.scale[: dynamics.n]),
            _spread(measurement_noise, "measurement_noise", dynamics.output_scale),
            check_positive(drift, "drift"),
        )
        directions = disturbance_directions(dynamics, self._guess, bool(shift_past_inputs))
        self._filter = design_filter(dynamics, directions, *self._noises)
        self._restart()
        mpc.set_disturbance()

    @property
    def mpc(self) -> MPC:
        return self._mpc

    @mpc.setter
    def mpc(self, mpc: MPC) -> None:
        if not isinstance(mpc, MPC):
            raise InvalidInputError(f"mpc must be an MPC; got {type(mpc).__name__}.")
        self._mpc = mpc
        self._checked_setup: Setup | None = None  # the last that the filter was found to fit

    @property
    def ignored(self) -> np.ndarray:
        """A mask (p,) of the last readings that were missing, or were held out as wild."""
        return np.logical_not(self._estimate.believed)

    @property
    def state(self) -> Array:
        """The estimate (n,) at the last measurement."""
        return self._estimate.mean[: len(self._guess)].copy()

    @property
    def disturbance(self) -> tuple[Array, Array]:
        """The estimated offsets of x⁺ (n,) and of y (p,)."""
        offsets, n = self._estimate.offsets.copy(), len(self._guess)
        return offsets[:n], offsets[n:]

    def reset(self) -> None:
        """Start again from `x0` with no disturbance, or without one from the next reading."""
        self._restart()
        self.mpc.reset()
        self.mpc.set_disturbance()

    def solve(self, y: Numbers, *, exogenous: Numbers = None, throw: bool = True) -> Solution:
        """Plan from the measured output `y` (p,). Call it once for each sample.

        NaN, or None, is a missing reading. One far from its prediction is ignored until the next
        confirms it. The estimate takes it that `mpc.previous_input` was applied since the last
        call, under that call's first row of `exogenous`, which is as in `MPC.solve`.
        Without `x0`, an output that has not been read yet is taken to be on its target.

        A call that is refused for its input changes nothing, the estimate included.
        """
        started = perf_counter()
        mpc, (_, _, p, q) = self._mpc, self._sizes
        loop, reading, forecast = mpc._loop, plain_vector(y, p), None
        if reading is None:
            reading = _readings(y, p)
        if q or exogenous is not None:
            forecast = as_forecast(exogenous, q, mpc.horizon)
        is_outdated = mpc._watch.changed() and mpc._is_outdated(forecast)
        is_usual = loop.data.setup is self._checked_setup and not self._waits
        if is_usual and _is_plain(mpc) and not is_outdated:
            if loop.state.estimate is not self._estimate:
                loop.state.estimate = self._estimate
            return loop.step(reading, forecast, self._filter, throw, started)
        solution = self._solve_in_parts(reading, forecast, exogenous, throw)
        object.__setattr__(solution, "solve_time", perf_counter() - started)
        return solution

    def save(self, path: PathLike) -> None:
        """Write all that `MPC.save` does, the filter and its estimate to one file, atomically."""
        mpc = self._mpc._to_content() | {"version": storage.FORMAT_VERSION}
        content = {"mpc": mpc, **self._own_content()}
        save_versioned(path, storage.OFFSET_FREE_KIND, storage.OFFSET_FREE_VERSION, content)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote, or a run's controller.pt. It goes on where it stood."""
        with open_versioned(path, storage.OFFSET_FREE_KIND, storage.OFFSET_FREE_VERSION) as content:
            if content["mpc"]["version"] > storage.FORMAT_VERSION:
                raise FileFormatError(f"{path} has a newer format. Upgrade nnmpc_torch.")
            mpc, (process, sensor, drift) = MPC._from_content(content["mpc"]), content["noises"]
            state = mpc._loop.state
            disturbance = state.disturbance.copy()
            loop = cls(
                mpc, content["x0"], measurement_noise=sensor, process_noise=process, drift=drift
            )
            state.disturbance[:] = disturbance
            loop._resume(content)
            return loop

    def _to_pickle(self, state: State) -> State:
        for name in _OWN:
            del state[name]
        return {"mpc": self._mpc, "sizes": self._sizes, **self._own_content()}

    def _from_pickle(self, content: State, version: int) -> None:
        self._mpc, self._sizes, self._checked_setup = content["mpc"], content["sizes"], None
        own = storage.in_numpy(
            {name: content[name] for name in ("x0", "guess", "noises", "filter")}
        )
        self._x0, self._guess, self._noises = own["x0"], own["guess"], own["noises"]
        self._filter = allocate_filter(**own["filter"])
        self._restart()
        self._resume(content | {"version": version})

    def _own_content(self) -> dict[str, Any]:
        own = {
            "x0": self._x0,
            "guess": self._guess,
            "noises": self._noises,
            "filter": {name: getattr(self._filter, name) for name in FILTER_DESIGN},
            "estimate": self._estimate.content(),
            "start": (self._waits, self._doubted),
        }
        return storage.storable(own)

    def _resume(self, content: dict[str, Any]) -> None:
        """Take the filter and its estimate from a file or a pickle."""
        content = upgraded_estimator(content)
        self._waits, self._doubted = map(bool, content["start"])
        for struct, name in ((self._filter, "filter"), (self._estimate, "estimate")):
            stored = storage.in_numpy(content[name])
            try:
                if not all(np.isfinite(part).all() for part in stored.values()):
                    raise ValueError("it holds NaN or infinity")
                struct.restore(stored)
            except ValueError as error:
                raise FileFormatError(
                    f"This controller's estimate is damaged: {error}. Save it again."
                ) from error

    def _restart(self) -> None:
        self._estimate = start_estimate(self._filter, self._guess, self._sizes[3])
        self._waits = self._x0 is None  # for a first reading, to start from
        self._doubted = False  # whether a wild one came

    def _solve_in_parts(
        self, y: Array, forecast: Array | None, exogenous: Numbers, throw: bool
    ) -> Solution:
        """Estimate, and then call the MPC's own methods: at the start, or after a model change.

        The estimate takes in the reading even if nothing can be designed for the changed model.
        """
        mpc, signals = self._mpc, np.zeros(0) if forecast is None else forecast[0].copy()
        mpc._check_takes_disturbances()
        dynamics, model = _present_model(mpc)
        if model.sizes != self._sizes:
            raise InvalidInputError(
                f"The estimate is for a model with the sizes (n, m, p, q) = {self._sizes}, and "
                f"this one has {model.sizes}. Build a new OffsetFreeMPC."
            )
        if model is mpc._loop.data.calculator.search.model:
            self._checked_setup = mpc._loop.data.setup
        with self._undone_if_refused():
            if self._waits:
                y = self._start(dynamics.at(signals), y)
            applied = mpc.previous_input
            applied = np.zeros(0) if applied is None else applied
            update_estimate(self._filter, self._estimate, model, applied, signals, y)
            mpc.set_disturbance(*self.disturbance)
            if forecast is None:  # a subclass may not take `exogenous`
                return mpc.solve(self.state, throw=throw)
            return mpc.solve(self.state, exogenous=exogenous, throw=throw)

    @contextmanager
    def _undone_if_refused(self) -> Iterator[None]:
        mpc, estimate, start = self._mpc, self._estimate, (self._waits, self._doubted)
        content, previous = estimate.content(), mpc.previous_input
        disturbance = mpc._loop.state.disturbance.copy()
        try:
            yield
        except InvalidInputError:
            estimate.restore(content)
            self._estimate, (self._waits, self._doubted) = estimate, start
            mpc.previous_input = previous
            if len(disturbance) == len(mpc._loop.state.disturbance):
                mpc._loop.state.disturbance[:] = disturbance
            raise

    def _start(self, dynamics: Dynamics, y: Array) -> Array:
        """Put the estimate at rest at the reading `y`, and return the part of it to believe."""
        mpc = self._mpc
        if (target := mpc.target) is None:
            raise InvalidInputError("There is no target yet: call mpc.set_reference.")
        if not self._doubted:
            wild = np.abs(y - dynamics.C @ self._guess) > _WILD * dynamics.output_scale
            y, self._doubted = np.where(wild, np.nan, y), bool(wild.any())
        assumed = np.where(np.isnan(y), target.y, y)
        self._waits = bool(np.isnan(y).all())
        if (u := mpc.previous_input) is None:
            mpc.previous_input = u = holding_input(dynamics, assumed)
        mean = at_rest(dynamics, self._filter.directions, assumed, u)
        self._estimate = start_estimate(self._filter, mean, dynamics.q)
        return y


def _is_plain(mpc: MPC) -> bool:
    """Return whether there is no subclass, and no patch, that would want to see each call."""
    return type(mpc) is MPC and "solve" not in vars(mpc)


def _present_model(mpc: MPC) -> tuple[Dynamics, ModelPoint]:
    """Return the model as it is now, even if nothing can be designed for it."""
    data = mpc._loop.data
    if not mpc._watch.changed():
        return data.dynamics, data.calculator.search.model
    dynamics = mpc.model.snapshot()
    return dynamics, allocate_point(dynamics, pack_network(dynamics.chain, dynamics.neuron_scales))


def _readings(given: Numbers, size: int) -> Array:
    name = "The measured output"
    y = np.full(size, np.nan) if given is None else np.atleast_1d(to_numpy(given, name))
    check_shape(y, name, (size,))
    if np.isinf(y).any():
        raise InvalidInputError(f"{name} holds infinity; write a missing reading as NaN.")
    return y


def _spread(value: Numbers, name: str, scale: Array) -> Array:
    if value is None:
        return 1e-3 * scale
    given = to_numpy(value, name)
    spread = as_vector(np.full(len(scale), given) if given.ndim == 0 else given, name, len(scale))
    if (spread <= 0).any():
        raise InvalidInputError(f"{name} must be above zero; got {spread.tolist()}.")
    return spread
