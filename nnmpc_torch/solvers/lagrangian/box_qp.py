"""The least value of one stage's quadratic cost plus a linear term, on a box."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.solvers import settings
from nnmpc_torch.support.checks import Array


class BoxQP(Struct):
    """The problem of minimising a quadratic for `lower ≤ ζ ≤ upper`:

        (ζ − centre)ᵀ (weight + diag extra) (ζ − centre) + linear · ζ

    The search starts at `point`, and ends there.
    """

    lower: Array
    upper: Array
    extra: Array
    linear: Array
    point: Array
    error: Array
    step: Array
    factor: Array
    free: NDArray[np.int64]


def allocate(size: int) -> BoxQP:
    vectors = zeros(size, "lower", "upper", "extra", "linear", "point", "error", "step")
    return BoxQP(**vectors, factor=np.zeros((size, size)), free=np.zeros(size, np.int64))


@inlined
def _best_alone(curvature: float, slope: float, at: float, lower: float, upper: float) -> float:
    """Return the minimiser of a parabola in one entry, which has this `slope` `at` a point."""
    if curvature > 0.0:
        return min(max(at - 0.5 * slope / curvature, lower), upper)
    return lower if slope > 0.0 else upper


@inlined
def _slope(qp: BoxQP, weight: Array, i: int) -> float:
    return (
        2.0 * (dot(weight[i], qp.error, len(qp.error)) + qp.extra[i] * qp.error[i]) + qp.linear[i]
    )


@inlined
def _newton_step(qp: BoxQP, weight: Array, count: int) -> None:
    """Move the `free` entries together, as far as the box allows."""
    factor, step, free = qp.factor, qp.step, qp.free
    for a in range(count):
        for b in range(a + 1):
            rest = weight[free[a], free[b]] - dot(factor[a], factor[b], b)
            if b < a:
                factor[a, b] = rest / factor[b, b]
            else:
                factor[a, a] = np.sqrt(
                    max(rest + qp.extra[free[a]], settings.BOX_QP_RIDGE * weight[free[a], free[a]])
                )
        step[a] = (-0.5 * _slope(qp, weight, free[a]) - dot(factor[a], step, a)) / factor[a, a]
    length = 1.0
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            step[a] -= factor[b, a] * step[b]
        step[a] /= factor[a, a]
        room = (qp.upper if step[a] > 0.0 else qp.lower)[free[a]] - qp.point[free[a]]
        if abs(step[a]) * length > abs(room):
            length = room / step[a]
    for a in range(count):
        qp.point[free[a]] += length * step[a]
        qp.error[free[a]] += length * step[a]


@inlined
def _settle_coupled(qp: BoxQP, weight: Array, coupled: NDArray[np.int64]) -> None:
    """Minimise over the coupled entries.

    A sweep of one entry at a time finds those at a side, and Newton's method moves the rest.
    """
    for done in range(settings.BOX_QP_BASE_STEPS + 2 * len(qp.point)):
        count, moved = 0, False
        for i in range(len(qp.point)):
            if coupled[i]:
                lower, upper, at = qp.lower[i], qp.upper[i], qp.point[i]
                curvature = weight[i, i] + qp.extra[i]
                qp.point[i] = _best_alone(curvature, _slope(qp, weight, i), at, lower, upper)
                qp.error[i] += qp.point[i] - at
                moved |= abs(qp.point[i] - at) > settings.BOX_QP_TOLERANCE * (upper - lower)
                qp.free[count] = i
                if lower < qp.point[i] < upper:
                    count += 1
        if not moved and (count == 0 or done > 0):
            return
        _newton_step(qp, weight, count)


@inner
def minimise(qp: BoxQP, weight: Array, centre: Array, coupled: NDArray[np.int64]) -> float:
    """Return a sound lower bound. An entry is `coupled` if the weight ties it to another.

    Those are bounded by the tangent at the point, so the bound holds however the search went.
    """
    value = size = 0.0
    tied = False
    for i in range(len(qp.point)):
        lower, upper = qp.lower[i], qp.upper[i]
        if coupled[i]:
            tied = True
            if not lower <= qp.point[i] <= upper:
                qp.point[i] = lower
        else:
            curvature = weight[i, i] + qp.extra[i]
            qp.point[i] = _best_alone(curvature, qp.linear[i], centre[i], lower, upper)
            value += curvature * (qp.point[i] - centre[i]) ** 2
        qp.error[i] = qp.point[i] - centre[i]
    if tied:
        _settle_coupled(qp, weight, coupled)
    for i in range(len(qp.point)):
        if coupled[i]:
            slope = _slope(qp, weight, i)
            value += 0.5 * (slope - qp.linear[i]) * qp.error[i]
            value += slope * ((qp.lower[i] if slope > 0.0 else qp.upper[i]) - qp.point[i])
            size += (weight[i, i] + qp.extra[i]) * qp.error[i] ** 2
        value += qp.linear[i] * qp.point[i]
        size += abs(qp.linear[i] * qp.point[i])
    return value - settings.BOUND_ROUNDING * (size + abs(value))


@inlined
def _reach(curvature: float, slope: float, room: float) -> float:
    """Return a distance beyond which a parabola with this slope has risen by `room`."""
    slope = max(slope, 0.0)
    reach = 2.0 * room / (slope + np.sqrt(slope**2 + 4.0 * curvature * room))
    return settings.REACH_MARGIN * reach if reach > 0.0 else np.inf


@inner
def clip(qp: BoxQP, weight: Array, coupled: NDArray[np.int64], count: int, room: float) -> bool:
    """Cut off the parts of the box that lie more than `room` above the bound from `minimise`.

    Only the first `count` sides move. Return whether any did.
    """
    clipped = False
    for i in range(count):
        lower, upper, at = qp.lower[i], qp.upper[i], qp.point[i]
        curvature = weight[i, i] + qp.extra[i]
        slope = 2.0 * curvature * qp.error[i] + qp.linear[i]
        if coupled[i]:  # the bound has this entry's tangent, at its lower end
            curvature, slope = 0.0, _slope(qp, weight, i)
            at = lower if slope > 0.0 else upper
        down, up = at - lower, upper - at
        if max((curvature * up + slope) * up, (curvature * down - slope) * down) > room:
            padding = settings.BOUND_ROUNDING * abs(at)
            qp.lower[i] = max(lower, at - _reach(curvature, -slope, room) - padding)
            qp.upper[i] = min(upper, at + _reach(curvature, slope, room) + padding)
            clipped = True
    return clipped
