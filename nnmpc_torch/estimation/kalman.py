"""One step of the extended Kalman filter on [x, disturbances], with a screen for outliers.

One wild reading and the start of a lasting change look alike until the next sample. So a reading
far from its prediction is held out once, and the next one is believed if it errs the same way.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.lanes import aligned_zeros, padded
from nnmpc_torch.compiled.matrices import accumulate, add_congruent, transform
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.model.point import ModelPoint, linearise, place_under, predict_at
from nnmpc_torch.support.checks import Array

# The first estimate has the variance of this many steps of process noise. Raising it trusts the
# first readings more.
_FIRST_VARIANCE = 100.0
# No standard deviation grows beyond this many typical sizes. Raising it lets unobserved states
# become less certain, and the covariance worse conditioned.
_MOST_DEVIATION = 1e3
# An estimate that is this many typical sizes away is not carried further. Raising it follows a
# diverging model for longer.
_LOST = 1e12
# A reading is held out only if its error exceeds this many of the filter's standard deviations.
# Raising it believes more readings.
_DEVIATIONS = 6.0
# Its error must also exceed this share of the output's typical size. Raising it lets larger
# outliers through.
_FRACTION = 0.05
# Its error must also exceed this times the recent errors, which count what the filter's noises
# leave out. Raising it believes more readings after a large error.
_GROWTH = 4.0
# Each step leaves this share of a recent error. Raising it keeps the screen open for longer.
_MEMORY = 0.8
# After this many held-out readings in a row, the next is believed. Raising it rides out longer
# bursts, and follows an erratic change later.
_MOST_HELD_OUT = 2
# An error of this many typical sizes is never believed. Raising it lets wilder readings in.
_ABSURD = 1e9


class Estimate(Struct):
    """The `mean` of [x, disturbances], and the `offsets` that the disturbances add to [x⁺, y].

    `signals` are the exogenous signals at the last reading, if it `has_read` one. The arrays after
    that are the screen's memory, with an entry for each output.
    """

    mean: Array
    covariance: Array
    offsets: Array
    signals: Array
    recent: Array
    memory: Array
    suspect: Array
    held_out: NDArray[np.int64]
    believed: NDArray[np.int64]
    has_read: bool = variable(default=False)


class KalmanFilter(Struct):
    """`directions` (n + p, p) turns the disturbances into offsets of [x⁺, y].

    `process` and `sensor` are variances. `scale` is the typical size of each entry of the mean.
    """

    directions: Array
    process: Array
    sensor: Array
    scale: Array
    output_scale: Array
    # Scratch space.
    slope: Array
    spare: Array
    row: Array
    shared: Array
    gain: Array


# The fields that make a filter, which are the arguments of `allocate_filter`.
FILTER_DESIGN = ("directions", "process", "sensor", "scale", "output_scale")


def allocate_filter(
    directions: Array, process: Array, sensor: Array, scale: Array, output_scale: Array
) -> KalmanFilter:
    size = len(directions)
    return KalmanFilter(
        directions=np.ascontiguousarray(directions),
        process=process,
        sensor=sensor,
        scale=scale,
        output_scale=output_scale,
        slope=aligned_zeros(size, padded(size)),
        spare=aligned_zeros(3, size, padded(size)),
        **zeros(padded(size), "row", "shared", "gain"),
    )


def start_estimate(kalman: KalmanFilter, mean: Array, signals: int) -> Estimate:
    """Return an estimate that has had no reading. `mean` is x, or else [x, disturbances]."""
    size, outputs = kalman.directions.shape
    estimate = Estimate(
        **zeros(size, "mean", "offsets"),
        covariance=aligned_zeros(size, padded(size)),
        signals=np.zeros(signals),
        # The first state is only a guess, so the first reading may be off by the whole range.
        recent=2 * kalman.output_scale / _GROWTH,
        **zeros(outputs, "memory", "suspect"),
        held_out=np.zeros(outputs, np.int64),
        believed=np.ones(outputs, np.int64),
    )
    estimate.mean[: len(mean)] = mean
    np.fill_diagonal(estimate.covariance, _FIRST_VARIANCE * kalman.process)
    return estimate


# It has no outputs, and stands for a loop that measures its whole state.
NO_FILTER = allocate_filter(np.zeros((0, 0)), *np.zeros((4, 0)))


@inlined
def _predict(kalman: KalmanFilter, estimate: Estimate, model: ModelPoint, u: Array) -> None:
    n, size = model.u, len(estimate.mean)
    slope, covariance, excess = kalman.slope, estimate.covariance, kalman.gain
    place_under(model, estimate.signals, estimate.offsets)
    predict_at(model, estimate.mean[:n], u)
    linearise(model)
    # Without readings an unstable plant's estimate and its variance would overflow.
    is_sane = True
    for i in range(n):
        is_sane &= abs(model.next_state[i]) < _LOST * kalman.scale[i]
        copy(slope[i, :n], model.jacobian[i, :n])
        copy(slope[i, n:size], kalman.directions[i])
    if is_sane:
        copy(estimate.mean[:n], model.next_state)
    for i in range(n, size):
        slope[i, i] = 1.0
    copy(kalman.spare[2], covariance)
    clear(covariance)
    add_congruent(slope, kalman.spare[2], size, size, kalman.spare, covariance)
    for i in range(size):
        excess[i] = max(np.sqrt(abs(covariance[i, i])) / kalman.scale[i] / _MOST_DEVIATION, 1.0)
    for i in range(size):
        for j in range(size):
            covariance[i, j] /= excess[i] * excess[j]
        covariance[i, i] += kalman.process[i]


@inner
def _innovation(
    kalman: KalmanFilter, estimate: Estimate, model: ModelPoint, output: int, reading: float
) -> tuple[float, float]:
    """Return a reading's error and its variance. It leaves its `row`, and `row covariance`."""
    n, size, row = model.u, len(estimate.mean), kalman.row
    copy(row[:n], model.C[output])
    copy(row[n:size], kalman.directions[n + output])
    transform(row, estimate.covariance, size, size, kalman.shared)
    variance = abs(dot(kalman.shared, row, size)) + kalman.sensor[output]
    return reading - dot(row, estimate.mean, size), variance


@inlined
def _believes(
    kalman: KalmanFilter, estimate: Estimate, i: int, error: float, spread: float
) -> bool:
    """An error of NaN is a missing reading."""
    scale, size, suspect = kalman.output_scale[i], abs(error), estimate.suspect[i]
    if not size < _ABSURD * scale:
        return False
    gate = max(_DEVIATIONS * spread, _FRACTION * scale, _GROWTH * estimate.recent[i])
    confirmed = error * suspect > 0.0 and size <= _GROWTH * abs(suspect)
    if size <= gate or confirmed or estimate.held_out[i] >= _MOST_HELD_OUT:
        estimate.recent[i] = max(size, estimate.memory[i] * estimate.recent[i])
        estimate.memory[i], estimate.suspect[i], estimate.held_out[i] = _MEMORY, 0.0, 0
        return True
    estimate.suspect[i] = error
    estimate.held_out[i] += 1
    return False


@inlined
def _correct(
    kalman: KalmanFilter, estimate: Estimate, error: float, variance: float, noise: float
) -> None:
    size, gain, covariance = len(estimate.mean), kalman.gain, estimate.covariance
    for i in range(size):
        gain[i] = kalman.shared[i] / variance
        estimate.mean[i] += gain[i] * error
    # Joseph's form, one factor at a time, stays positive definite under rounding.
    for i in range(size):
        accumulate(covariance[i], -gain[i], kalman.shared, size)
        left = noise * gain[i] - dot(covariance[i], kalman.row, size)
        accumulate(covariance[i], left, gain, size)


@kernel
def update_estimate(
    kalman: KalmanFilter, estimate: Estimate, model: ModelPoint, u: Array, signals: Array, y: Array
) -> None:
    """Take in the readings that are there and credible, and mark them in `believed`.

    It first predicts over the step since the last reading, unless that step's input `u` is empty.
    `signals` are the exogenous signals from now until the next reading.
    """
    if len(u) and estimate.has_read:
        _predict(kalman, estimate, model, u)
    copy(estimate.signals, signals)
    estimate.has_read = True
    for i in range(len(y)):
        error, variance = _innovation(kalman, estimate, model, i, y[i])
        estimate.believed[i] = _believes(kalman, estimate, i, error, np.sqrt(variance))
    for i in range(len(y)):
        if estimate.believed[i]:
            error, variance = _innovation(kalman, estimate, model, i, y[i])
            _correct(kalman, estimate, error, variance, kalman.sensor[i])
    for i in range(len(estimate.mean)):
        estimate.offsets[i] = dot(kalman.directions[i], estimate.mean[model.u :], len(y))
