"""Each activation σ on one number: its value, its derivatives, and lines that enclose it.

Bounds, envelopes, solvers and gradients all follow from `formulas` and `_next_inflection`.
docs/architecture.md lists the steps that add an activation.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.elementary import cos, erfc, exp, expm1, log1p, sin, tanh
from nnmpc_torch.compiled.jit import inlined, inner, kernel, shared
from nnmpc_torch.compiled.lanes import where_above
from nnmpc_torch.support.checks import Array


class Kind(IntEnum):
    """A layer lists its neurons in this order: kinked, then curved, then straight."""

    RELU = 0
    TANH = 1
    SIGMOID = 2
    SOFTPLUS = 3
    ELU = 4
    SILU = 5
    GELU = 6
    GELU_TANH = 7  # GELU as `approximate="tanh"` computes it
    SIN = 8
    COS = 9
    IDENTITY = 10


_ROOT_2_OVER_PI, _GELU_CUBIC = math.sqrt(2 / math.pi), 0.044715
# Each of these has its two inflection points at ± the number.
_SILU_BEND, _GELU_BEND, _GELU_TANH_BEND = 2.3993572805154675, math.sqrt(2), 1.418504008790828
_SATURATED = 1e3  # beyond this, tanh and the normal density have reached their limits exactly
_NO_PHASE = 1e12  # beyond this, rounding has lost a sine's phase
_PRECISION = 1e-14  # an extreme value's, relative to its terms; it also pads for rounding
_MOST_STEPS = 100  # Newton's method or bisection takes at most these towards one extreme
# An envelope is widened by this on both sides, so that it has an interior on any interval.
THICKNESS = 1e-7
NARROW = 1e-5  # across a shorter interval, a tangent stands in for the chord


@inlined
def formulas(kind: int, x: Any) -> tuple[Any, Any, Any]:
    """Return σ(x), σ′(x) and σ″(x), for a float or for lanes."""
    if kind == Kind.TANH:
        value = tanh(x)
        slope = 1.0 - value * value
        return value, slope, -2.0 * value * slope
    if kind == Kind.SIGMOID or kind == Kind.SOFTPLUS or kind == Kind.SILU:
        small = exp(-1.0 * abs(x))
        larger = 1.0 / (1.0 + small)
        logistic, bell = where_above(0.0, x, small, 1.0) * larger, small * larger * larger
        if kind == Kind.SIGMOID:
            return logistic, bell, bell * (1.0 - 2.0 * logistic)
        if kind == Kind.SOFTPLUS:
            return where_above(x, 0.0, x, 0.0) + log1p(small), logistic, bell
        return x * logistic, logistic + x * bell, bell * (2.0 + x * (1.0 - 2.0 * logistic))
    if kind == Kind.ELU:
        value = expm1(where_above(x, 0.0, 0.0, x))
        return where_above(0.0, x, value, x), value + 1.0, where_above(0.0, x, value + 1.0, 0.0)
    near = where_above(x, _SATURATED, _SATURATED, where_above(-_SATURATED, x, -_SATURATED, x))
    if kind == Kind.GELU:
        share = 0.5 * erfc(x * -math.sqrt(0.5))
        density = 0.5 * _ROOT_2_OVER_PI * exp(-0.5 * near * near)
        return x * share, share + near * density, density * (2.0 - near * near)
    if kind == Kind.GELU_TANH:
        gate = tanh(_ROOT_2_OVER_PI * near * (1.0 + _GELU_CUBIC * near * near))
        rate = _ROOT_2_OVER_PI * (1.0 + 3.0 * _GELU_CUBIC * near * near)
        share, bell = 0.5 * (1.0 + gate), 0.5 * (1.0 - gate * gate)
        bend = 6.0 * _ROOT_2_OVER_PI * _GELU_CUBIC * near - 2.0 * gate * rate * rate
        return x * share, share + near * bell * rate, bell * (2.0 * rate + near * bend)
    if kind == Kind.SIN or kind == Kind.COS:
        sine, cosine = sin(x), cos(x)
        value, slope = (sine, cosine) if kind == Kind.SIN else (cosine, -1.0 * sine)
        return value, slope, -1.0 * value
    floor, least_slope = (0.0, 0.0) if kind == Kind.RELU else (-np.inf, 1.0)
    slope = where_above(x, 0.0, 1.0, least_slope)
    return where_above(floor, x, floor, x), slope, 0.0 * slope


@inner
def derivatives(kind: int, x: float) -> tuple[float, float, float]:
    """Return `formulas` for a float, from code that is compiled once for all its callers."""
    return formulas(kind, x)


@inlined
def _next_inflection(kind: int, x: float) -> float:
    """Return the first point above x where σ″ changes sign, or σ has a kink."""
    if kind == Kind.SIN or kind == Kind.COS:
        shift = 0.5 if kind == Kind.COS else 0.0
        found = (np.floor(x / np.pi - shift) + 1.0 + shift) * np.pi
        return found if found > x else found + np.pi
    bend = 0.0
    if kind == Kind.SILU:
        bend = _SILU_BEND
    elif kind == Kind.GELU:
        bend = _GELU_BEND
    elif kind == Kind.GELU_TANH:
        bend = _GELU_TANH_BEND
    return -bend if x < -bend else (bend if x < bend else np.inf)


@inlined
def _turning_point(
    kind: int, slope: float, left: float, right: float, rising: bool
) -> tuple[float, float, float]:
    """Find the x where σ′ crosses `slope`. Return x, σ(x) − slope·x, and a bound on its error.

    σ′ is monotone between `left` and `right`, so the tangent at any x bounds the extreme.
    """
    x = 0.5 * (left + right)
    level = error = 0.0
    for _ in range(_MOST_STEPS):
        value, own, curvature = derivatives(kind, x)
        if (own < slope) == rising:
            left = x
        else:
            right = x
        level, error = value - slope * x, abs(own - slope) * (right - left)
        if error <= _PRECISION * (1.0 + abs(value)):
            break
        newton = x - (own - slope) / curvature
        x = newton if left < newton < right else 0.5 * (left + right)
    return x, level, error


@shared
def deviation(
    kind: int, slope: float, lower: float, upper: float
) -> tuple[float, float, float, float]:
    """Bound `σ(x) − slope·x` soundly over the interval.

    Return the least value, the greatest value, and the x at which each is met.
    """
    far, periodic = max(abs(lower), abs(upper)), kind == Kind.SIN or kind == Kind.COS
    if not far < np.inf:
        return -np.inf, np.inf, lower, upper
    if periodic and far > _NO_PHASE:
        return -1.0 - abs(slope) * far, 1.0 + abs(slope) * far, lower, upper
    left = where_least = where_most = lower
    value, left_slope, _ = derivatives(kind, left)
    least = most = value - slope * left
    size = 1.0 + abs(value) + abs(slope) * far
    while left < upper:
        # Each period repeats the one before at another height, so the first and last decide.
        skip = periodic and left > lower + 2.0 * np.pi and left < upper - 4.0 * np.pi
        right = upper - 2.0 * np.pi if skip else min(_next_inflection(kind, left), upper)
        value, right_slope, _ = derivatives(kind, right)
        size, level = size + abs(value), value - slope * right
        if level < least:
            least, where_least = level, right
        if level > most:
            most, where_most = level, right
        if (left_slope < slope) != (right_slope < slope) and kind != Kind.RELU and not skip:
            rising = left_slope < slope
            x, level, error = _turning_point(kind, slope, left, right, rising)
            if rising and level - error < least:
                least, where_least = level - error, x
            if not rising and level + error > most:
                most, where_most = level + error, x
        left, left_slope = right, right_slope
    return least - _PRECISION * size, most + _PRECISION * size, where_least, where_most


@inlined
def _slope_range(kind: int, lower: float, upper: float) -> tuple[float, float]:
    """Bound σ′ soundly over a finite interval. It is monotone between inflections."""
    if kind == Kind.RELU:
        return (1.0, 1.0) if lower >= 0.0 else (0.0, 1.0 if upper > 0.0 else 0.0)
    if kind == Kind.IDENTITY:
        return 1.0, 1.0
    if kind == Kind.SIN or kind == Kind.COS:
        if upper - lower >= 2.0 * np.pi or max(abs(lower), abs(upper)) > _NO_PHASE:
            return -1.0, 1.0
    least = most = derivatives(kind, lower)[1]
    while lower < upper:
        lower = min(_next_inflection(kind, lower), upper)
        slope = derivatives(kind, lower)[1]
        least, most = min(least, slope), max(most, slope)
    return least - _PRECISION, most + _PRECISION


@inner
def chord_slope(kind: int, lower: float, upper: float) -> float:
    if upper - lower <= NARROW and kind != Kind.RELU:
        return derivatives(kind, 0.5 * (lower + upper))[1]
    return (derivatives(kind, upper)[0] - derivatives(kind, lower)[0]) / (upper - lower)


@kernel
def tabulate_derivatives(kinds: NDArray[np.int64], x: Array, out: Array) -> None:
    """Write `derivatives` for a vector into the three rows of `out`."""
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i] = derivatives(kinds[i % len(kinds)], x[i])


@kernel
def tabulate_deviations(
    kinds: NDArray[np.int64], slope: Array, lower: Array, upper: Array, out: Array
) -> None:
    """Write `deviation` for vectors into the four rows of `out`."""
    for i in range(len(slope)):
        found = deviation(kinds[i % len(kinds)], slope[i], lower[i], upper[i])
        out[0, i], out[1, i], out[2, i], out[3, i] = found


@kernel
def tabulate_slope_ranges(kinds: NDArray[np.int64], lower: Array, upper: Array, out: Array) -> None:
    """Write the least and the greatest σ′ on each interval into the two rows of `out`."""
    for i in range(len(lower)):
        out[0, i], out[1, i] = _slope_range(kinds[i % len(kinds)], lower[i], upper[i])
