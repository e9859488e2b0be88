"""Tracking without steady error, from measured outputs."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from nnmpc_torch.control.estimator import Estimator
from nnmpc_torch.control.mpc import MPC
from nnmpc_torch.control.per_step import as_forecast, plain_vector
from nnmpc_torch.errors import InvalidInputError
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

_NO_SIGNALS = np.zeros(0)


@fixed_settings("Build a new OffsetFreeMPC.")
class OffsetFreeMPC:
    """Runs `mpc` on a Kalman estimate of the state, and of disturbances that move its target.

    Set references on `mpc`, as before; a stated target is not moved.

    Args:
        x0: a guess (n,) at the first state.
        measurement_noise: the standard deviation of each output, a number or (p,).
        process_noise: that of each state's unmodelled change in a step, a number or (n,).
            Both default to a thousandth of half the range.
        drift: how fast the disturbances may change, per step, as a fraction of half an input's
            or output's range. More removes an offset sooner, but passes on more noise, and
            takes an error in the input's gain for a load.
    """

    def __init__(
        self,
        mpc: MPC,
        x0: Numbers,
        *,
        measurement_noise: Numbers = None,
        process_noise: Numbers = None,
        drift: float = 1e-3,
    ) -> None:
        self.mpc = mpc
        mover = mpc._present_mover()
        dynamics = mover.finder.dynamics
        n, self._outputs, self._signals = dynamics.n, len(dynamics.C), dynamics.q
        self._x0 = as_vector(x0, "x0", n)
        self._last_signals: Array | None = None  # (q,) at the last reading; None before the first
        self._estimator = Estimator(
            dynamics,
            mover.plant,
            self._x0,
            _spread(process_noise, "process_noise", dynamics.scale[:n]),
            _spread(measurement_noise, "measurement_noise", dynamics.output_scale),
            check_positive(drift, "drift"),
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
        """Start again from `x0`, with no disturbance."""
        self._estimator.restart(self._x0)
        self._last_signals = None
        self.mpc.reset()
        self.mpc.set_disturbance()

    def solve(self, y: Numbers, *, exogenous: Numbers = None, throw: bool = True) -> Solution:
        """Plan from the measured output `y` (p,). Call it once for each sample.

        NaN, or None, is a missing reading. One far from its prediction is ignored until the next
        confirms it. The estimate takes it that `mpc.previous_input` was applied since the last
        call, under that call's first row of `exogenous`, which is as in `MPC.solve`.
        """
        started = perf_counter()
        mpc, estimator, y = self._mpc, self._estimator, _readings(y, self._outputs)
        signals = _NO_SIGNALS
        if self._signals or exogenous is not None:
            signals = as_forecast(exogenous, self._signals, mpc.horizon)[0]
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
