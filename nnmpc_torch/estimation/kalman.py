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
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.model.point import Plant, advance, find_slopes, set_conditions
from nnmpc_torch.support.checks import Array

_FIRST_DOUBT = 100.0  # the first estimate's variance, in steps of process noise
_MOST_DOUBT = 1e3  # the largest standard deviation, in typical sizes
_LOST = 1e12  # an estimate this many typical sizes away is not carried further
# An error is a surprise if it exceeds all of these three.
_DEVIATIONS = 6.0  # times the filter's own standard deviation
_FRACTION = 0.05  # of the output's typical size
_GROWTH = 4.0  # times the recent errors, which count what the filter's noises leave out
_MEMORY = 0.8  # what a step leaves of a recent error
_MOST_HELD_OUT = 2  # readings in a row; the next is believed whatever it says
_ABSURD = 1e9  # an error of this many typical sizes is never believed


class Filter(Struct):
    """`directions` (n + p, p) turns the disturbances into `offsets` of [x⁺, y].

    `process` and `sensor` are variances. `scale` is the typical size of each entry of `mean`.
    """

    directions: Array
    process: Array
    sensor: Array
    scale: Array
    output_scale: Array
    mean: Array
    covariance: Array
    offsets: Array
    # The screen's memory, for each output.
    recent: Array
    memory: Array
    suspect: Array
    held_out: NDArray[np.int64]
    believed: NDArray[np.int64]
    # Scratch space.
    z: Array
    slope: Array
    spare: Array
    row: Array
    shared: Array
    gain: Array

    def restart(self, x: Array) -> None:
        for part in (self.mean, self.covariance, self.offsets, self.memory, self.suspect):
            part[:] = 0.0
        self.mean[: len(x)], self.held_out[:] = x, 0
        np.fill_diagonal(self.covariance, _FIRST_DOUBT * self.process)
        # The first state is only a guess, so the first reading may be off by the whole range.
        self.recent[:] = 2 * self.output_scale / _GROWTH


def allocate(
    inputs: int, directions: Array, process: Array, sensor: Array, scale: Array, output_scale: Array
) -> Filter:
    size, outputs = directions.shape
    return Filter(
        directions=np.ascontiguousarray(directions),
        process=process,
        sensor=sensor,
        scale=scale,
        output_scale=output_scale,
        **zeros(size, "mean", "offsets"),
        **zeros((size, padded(size)), "covariance", "slope"),
        **zeros(outputs, "recent", "memory", "suspect"),
        held_out=np.zeros(outputs, np.int64),
        believed=np.ones(outputs, np.int64),
        z=np.zeros(size - outputs + inputs),
        spare=aligned_zeros(3, size, padded(size)),
        **zeros(padded(size), "row", "shared", "gain"),
    )


@inlined
def _predict(kalman: Filter, plant: Plant, u: Array, signals: Array) -> None:
    n, size = len(plant.following), len(kalman.mean)
    slope, covariance, excess = kalman.slope, kalman.covariance, kalman.gain
    copy(kalman.z[:n], kalman.mean[:n])
    copy(kalman.z[n:], u)
    set_conditions(plant, signals, kalman.offsets)
    advance(plant, kalman.z)
    find_slopes(plant)
    # Without readings an unstable plant's estimate and its variance would overflow.
    is_sane = True
    for i in range(n):
        is_sane &= abs(plant.following[i]) < _LOST * kalman.scale[i]
        copy(slope[i, :n], plant.jacobian[i, :n])
        copy(slope[i, n:size], kalman.directions[i])
    if is_sane:
        copy(kalman.mean[:n], plant.following)
    for i in range(n, size):
        slope[i, i] = 1.0
    copy(kalman.spare[2], covariance)
    clear(covariance)
    add_congruent(slope, kalman.spare[2], size, size, kalman.spare, covariance)
    for i in range(size):
        excess[i] = max(np.sqrt(abs(covariance[i, i])) / kalman.scale[i] / _MOST_DOUBT, 1.0)
    for i in range(size):
        for j in range(size):
            covariance[i, j] /= excess[i] * excess[j]
        covariance[i, i] += kalman.process[i]


@inner
def _innovation(kalman: Filter, plant: Plant, output: int, reading: float) -> tuple[float, float]:
    """A reading's error and its variance. It leaves the output's `row`, and `row covariance`."""
    n, size, row = len(plant.following), len(kalman.mean), kalman.row
    copy(row[:n], plant.C[output])
    copy(row[n:size], kalman.directions[n + output])
    transform(row, kalman.covariance, size, size, kalman.shared)
    variance = abs(dot(kalman.shared, row, size)) + kalman.sensor[output]
    return reading - dot(row, kalman.mean, size), variance


@inlined
def _believes(kalman: Filter, i: int, error: float, spread: float) -> bool:
    """An error of NaN is a missing reading."""
    scale, size, suspect = kalman.output_scale[i], abs(error), kalman.suspect[i]
    if not size < _ABSURD * scale:
        return False
    gate = max(_DEVIATIONS * spread, _FRACTION * scale, _GROWTH * kalman.recent[i])
    confirmed = error * suspect > 0.0 and size <= _GROWTH * abs(suspect)
    if size <= gate or confirmed or kalman.held_out[i] >= _MOST_HELD_OUT:
        kalman.recent[i] = max(size, kalman.memory[i] * kalman.recent[i])
        kalman.memory[i], kalman.suspect[i], kalman.held_out[i] = _MEMORY, 0.0, 0
        return True
    kalman.suspect[i] = error
    kalman.held_out[i] += 1
    return False


@inlined
def _correct(kalman: Filter, error: float, variance: float, noise: float) -> None:
    size, gain, covariance = len(kalman.mean), kalman.gain, kalman.covariance
    for i in range(size):
        gain[i] = kalman.shared[i] / variance
        kalman.mean[i] += gain[i] * error
    # Joseph's form, one factor at a time, stays positive definite under rounding.
    for i in range(size):
        accumulate(covariance[i], -gain[i], kalman.shared, size)
        left = noise * gain[i] - dot(covariance[i], kalman.row, size)
        accumulate(covariance[i], left, gain, size)


@kernel
def update(kalman: Filter, plant: Plant, u: Array, signals: Array, y: Array) -> None:
    """Take in the readings that are there and credible, and mark them in `believed`.

    Unless `u` is empty, it first predicts over a step with that input and these exogenous signals.
    """
    if len(u):
        _predict(kalman, plant, u, signals)
    for i in range(len(y)):
        error, variance = _innovation(kalman, plant, i, y[i])
        kalman.believed[i] = _believes(kalman, i, error, np.sqrt(variance))
    for i in range(len(y)):
        if kalman.believed[i]:
            error, variance = _innovation(kalman, plant, i, y[i])
            _correct(kalman, error, variance, kalman.sensor[i])
    for i in range(len(kalman.mean)):
        kalman.offsets[i] = dot(kalman.directions[i], kalman.mean[len(plant.following) :], len(y))
