"""Tracking without steady error, from measured outputs."""

from __future__ import annotations

from time import perf_counter
from typing import Self

import numpy as np

from nnmpc_torch.controller import storage
from nnmpc_torch.controller.mpc import MPC
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.estimation.disturbance_model import Estimator
from nnmpc_torch.estimation.first_estimate import holding_input, usual_state
from nnmpc_torch.problem.per_step import as_forecast, plain_vector
from nnmpc_torch.solvers.solution import Solution
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import (
    Array,
    Numbers,
    as_vector,
    check_positive,
    check_shape,
    to_numpy,
)
from nnmpc_torch.support.files import PathLike, open_versioned, save_versioned

_NO_SIGNALS = np.zeros(0)
_WILD = 10.0  # a first reading this many typical sizes from the usual one waits for a second


@fixed_settings("Build a new OffsetFreeMPC.")
class OffsetFreeMPC:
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
        mover = mpc._present_mover()
        dynamics = mover.finder.dynamics
        n, self._outputs, self._signals = dynamics.n, len(dynamics.C), dynamics.q
        self._x0 = None if x0 is None else as_vector(x0, "x0", n)
        self._guess = usual_state(dynamics) if self._x0 is None else self._x0
        self._waits, self._doubted = x0 is None, False  # for a first reading; a wild one came
        self._last_signals: Array | None = None  # (q,) at the last reading; None before the first
        self._noises = (
            _spread(process_noise, "process_noise", dynamics.scale[:n]),
            _spread(measurement_noise, "measurement_noise", dynamics.output_scale),
            check_positive(drift, "drift"),
        )
        self._estimator = Estimator(
            dynamics, mover.plant, self._guess, *self._noises, bool(shift_past_inputs)
        )
        mpc.set_disturbance()

    @property
    def mpc(self) -> MPC:
        return self._mpc

    @mpc.setter
    def mpc(self, mpc: MPC) -> None:
        if not isinstance(mpc, MPC):
            raise InvalidInputError(f"mpc must be an MPC; got {type(mpc).__name__}.")
        self._mpc = mpc

    @property
    def ignored(self) -> np.ndarray:
        """Which of the last readings (p,) were missing, or were held out as wild."""
        return self._estimator.ignored

    @property
    def state(self) -> Array:
        """The estimate (n,) at the last measurement."""
        return self._estimator.state

    @property
    def disturbance(self) -> tuple[Array, Array]:
        """The estimated offsets of x⁺ (n,) and of y (p,)."""
        offsets = self._estimator.offsets
        return offsets[: -self._outputs], offsets[-self._outputs :]

    def reset(self) -> None:
        """Start again from `x0` with no disturbance, or without one from the next reading."""
        self._estimator.restart(self._guess)
        self._waits, self._doubted = self._x0 is None, False
        self._last_signals = None
        self.mpc.reset()
        self.mpc.set_disturbance()

    def solve(self, y: Numbers, *, exogenous: Numbers = None, throw: bool = True) -> Solution:
        """Plan from the measured output `y` (p,). Call it once for each sample.

        NaN, or None, is a missing reading. One far from its prediction is ignored until the next
        confirms it. The estimate takes it that `mpc.previous_input` was applied since the last
        call, under that call's first row of `exogenous`, which is as in `MPC.solve`.
        Without `x0`, an output that has not been read yet is taken to be on its target.
        """
        started = perf_counter()
        mpc, estimator, y = self._mpc, self._estimator, _readings(y, self._outputs)
        signals = _NO_SIGNALS
        if self._signals or exogenous is not None:
            signals = as_forecast(exogenous, self._signals, mpc.horizon)[0]
        if self._waits:
            y = self._start(y, signals)
        estimator.update(mpc._present_mover().plant, mpc._previous_input, self._last_signals, y)
        self._last_signals = signals
        if type(mpc) is MPC:  # a subclass may want to see the call
            mpc._disturb(estimator.offsets)
        else:
            mpc.set_disturbance(*self.disturbance)
        if self._signals:
            solution = mpc.solve(estimator.state, exogenous=exogenous, throw=throw)
        else:  # a subclass may not take `exogenous`
            solution = mpc.solve(estimator.state, throw=throw)
        object.__setattr__(solution, "solve_time", perf_counter() - started)
        return solution

    def save(self, path: PathLike) -> None:
        """Write all that `MPC.save` does, the noises and the estimate to one file, atomically."""
        own = {
            "x0": self._x0,
            "noises": self._noises,
            "estimate": self._estimator.to_content(),
            "last_signals": self._last_signals,
            "start": (self._waits, self._doubted),
        }
        content = {"mpc": self._mpc._to_content(), **storage.storable(own)}
        content["mpc"]["version"] = storage.FORMAT_VERSION
        save_versioned(path, storage.OFFSET_FREE_KIND, storage.OFFSET_FREE_VERSION, content)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote, or a run's controller.pt. It goes on where it stood."""
        with open_versioned(path, storage.OFFSET_FREE_KIND, storage.OFFSET_FREE_VERSION) as content:
            if content["mpc"]["version"] > storage.FORMAT_VERSION:
                raise FileFormatError(f"{path} has a newer format. Upgrade nnmpc_torch.")
            mpc, (process, sensor, drift) = MPC._from_content(content["mpc"]), content["noises"]
            disturbance = mpc._disturbance
            loop = cls(
                mpc, content["x0"], measurement_noise=sensor, process_noise=process, drift=drift
            )
            mpc._disturb(disturbance)
            loop._estimator.resume(content["estimate"])
            loop._waits, loop._doubted = map(bool, content["start"])
            if (signals := content["last_signals"]) is not None:
                loop._last_signals = (
                    as_vector(signals, "The signals", mpc.model.q) if mpc.model.q else _NO_SIGNALS
                )
            return loop

    def _start(self, y: Array, signals: Array) -> Array:
        """Put the estimate at rest at the reading `y`, and return the part of it to believe."""
        mpc = self._mpc
        if (target := mpc.target) is None:
            raise InvalidInputError("There is no target yet: call mpc.set_reference.")
        dynamics = mpc._present_mover().finder.dynamics.at(signals)
        if not self._doubted:
            wild = np.abs(y - dynamics.C @ self._guess) > _WILD * dynamics.output_scale
            y, self._doubted = np.where(wild, np.nan, y), bool(wild.any())
        assumed = np.where(np.isnan(y), target.y, y)
        self._waits, self._last_signals = bool(np.isnan(y).all()), None
        if (u := mpc.previous_input) is None:
            mpc.previous_input = u = holding_input(dynamics, assumed)
        self._estimator.restart_at_rest(dynamics, assumed, u)
        return y


def _readings(given: Numbers, size: int) -> Array:
    if (y := plain_vector(given, size)) is not None:
        return y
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
