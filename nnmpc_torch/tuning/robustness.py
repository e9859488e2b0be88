"""Run a tuned controller on copies of its model that have the wrong gain and dead time."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nnmpc_torch.controller.offset_free import OffsetFreeMPC
from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.support.checks import Array
from nnmpc_torch.tuning.response import NarxDynamics
from nnmpc_torch.tuning.tuner import TunedController

GAIN_ERROR = 0.2
_START, _REFERENCE = 0.35, 0.65  # of the step, as fractions of the outputs' range
# The limits of a loop that has settled, over its last quarter, in per cent of each range.
_MOST_OFFSET = 1.0  # the mean error
MOST_SWING = 2.0  # the output's standard deviation
_MOST_MOVE = 1.0  # the RMS change of an input in one sample
_MOST_WANDER = 3.0  # the input's standard deviation
_LOST = 100.0  # half ranges from the start, where a run is given up


class Mismatch(NamedTuple):
    """A factor on the model's gain, and the samples that are added to its dead time."""

    gain: float
    delay: int

    def __str__(self) -> str:
        gain = f"gain {100 * (self.gain - 1):+.0f} %"
        return f"{gain}, delay {self.delay:+d}" if self.delay else gain


@dataclass(frozen=True, eq=False)
class Trial:
    """The true `outputs` (T, p) and the `inputs` (T, m), with figures in per cent of the ranges."""

    mismatch: Mismatch
    outputs: Array
    inputs: Array
    offset: float = np.inf
    swing: float = np.inf
    move: float = np.inf
    wander: float = np.inf

    @property
    def outcome(self) -> str:
        if np.isinf(self.offset):
            return "fails"
        if self.move > _MOST_MOVE:
            return "chatters"
        if self.swing > MOST_SWING or self.wander > _MOST_WANDER:
            return "swings"
        return "keeps an offset" if self.offset > _MOST_OFFSET else "settles"


@dataclass(frozen=True, eq=False)
class Robustness:
    """The `trials` of a step to `reference` (p,), with any exogenous signals in mid-range.

    `exogenous_swing` is the worst swing of an output when those signals move, or 0 without any.
    """

    reference: Array
    trials: list[Trial]
    exogenous_swing: float


def check_robustness(
    tuned: TunedController,
    make_loop: Callable[[], OffsetFreeMPC],
    *,
    noise: Array,
    seed: int = 0,
    exogenous: Array | None = None,
    least_violating: bool = False,
) -> Robustness:
    """Try a step of the reference on each wrong copy, with a new controller from `make_loop`.

    `noise` (p,) is the standard deviation of each reading, and `exogenous` is (tuned.steps, q) or
    longer. With `least_violating`, that input is applied where there is no plan.
    """
    narx = tuned.response.narx
    start = narx.steady(_START)
    reference, _ = narx.steady(_REFERENCE)
    late, early = tuned.delay_errors
    high, low = 1 + GAIN_ERROR, 1 - GAIN_ERROR
    run = partial(
        _trial,
        narx=narx,
        start=start,
        reference=reference,
        steps=tuned.steps,
        noise=noise,
        seed=seed,
        least_violating=least_violating,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NNMPCWarning)  # the outcomes say what went wrong
        mismatches = Mismatch(high, late), Mismatch(high, early), Mismatch(low, late)
        trials = [run(make_loop(), mismatch) for mismatch in mismatches]
        swing = 0.0
        if exogenous is not None:
            swing = max(
                run(make_loop(), Mismatch(gain, late), exogenous).swing for gain in (high, low)
            )
    return Robustness(reference, trials, swing)


def _trial(
    loop: OffsetFreeMPC,
    mismatch: Mismatch,
    exogenous: Array | None = None,
    *,
    narx: NarxDynamics,
    start: tuple[Array, Array],
    reference: Array,
    steps: int,
    noise: Array,
    seed: int,
    least_violating: bool,
) -> Trial:
    """Run the loop on one wrong copy, from the steady (y, u) of `start`.

    The gain scales the outputs about the start, so that the model is not extrapolated. Without
    `exogenous`, (T, q), those signals stay in mid-range. Their own gain is never wrong.
    """
    y0, u0 = start
    rng = np.random.default_rng(seed)
    plant = dynamics = narx.dynamics
    middle = dynamics.exogenous
    signals = middle if dynamics.q else None
    loop.mpc.set_reference(reference)
    loop.mpc.previous_input = u0
    x, outputs, inputs = narx.state(y0, u0), [], [u0]
    lags = np.maximum(np.arange(narx.b + 1) + mismatch.delay, 0)
    for step in range(steps):
        if exogenous is not None:
            signals = exogenous[step]
            plant = dynamics.at(middle + (signals - middle) / mismatch.gain)
        y = y0 + mismatch.gain * (x[: narx.p] - y0)
        if not (np.abs(y - y0) < _LOST * narx.y_size).all():
            break
        reading = y + noise * rng.standard_normal(narx.p)
        solution = loop.solve(reading, exogenous=signals, throw=False)
        u = solution.u
        if u is None and least_violating:
            loop.mpc.previous_input = u = solution.least_violating
        if u is None:
            break
        outputs.append(y)
        inputs.append(u)
        delayed = np.concatenate([inputs[max(len(inputs) - 1 - lag, 0)] for lag in lags])
        x[narx.recorded : len(narx.size)] = delayed[narx.m :]
        x = plant.step(x, delayed[: narx.m])
    ys, us = np.reshape(outputs, (-1, narx.p)), np.reshape(inputs[1:], (-1, narx.m))
    if len(ys) < steps:
        return Trial(mismatch, ys, us)
    judged = steps // 4 if exogenous is None else 2 * steps // 3  # weather needs a longer look
    errors = 50 * (ys[-judged:] - reference) / narx.y_size
    late = 50 * us[-steps // 4 :] / narx.u_size
    return Trial(
        mismatch,
        ys,
        us,
        offset=float(np.abs(errors.mean(axis=0)).max()),
        swing=float(errors.std(axis=0).max()),
        move=float(np.sqrt(np.mean(np.diff(late, axis=0) ** 2, axis=0)).max()),
        wander=float(late.std(axis=0).max()),
    )
