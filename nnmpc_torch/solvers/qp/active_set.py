"""Goldfarb and Idnani's dual active-set method, on the least-distance form from `riccati`.

Only a violated row is ever condensed, rows can be added to a solved problem, and every iterate
gives a lower bound. Branch and bound relies on all three.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import (
    add_padded,
    add_scaled,
    clear,
    copy,
    dot,
    weighted_rows,
    wide_dot,
)
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.lanes import (
    LANES,
    load,
    load_part,
    padded,
    store,
    total,
    where_above,
    zero,
)
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.problem.stages import (
    TOLERANCE,
    Stages,
    add_row,
    cost_gradient,
    plan_cost,
)
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp.riccati import Riccati, condense, expand
from nnmpc_torch.support.checks import Array

SOLVED, BEYOND, STALLED = 0, 1, 2  # BEYOND: no solution is as near as the given radius


class ActiveSet(Struct):
    """The QP `min |v|²` over plans `point = free + T v`, within `bound` and the pooled rows.

    Active row i is `normals[i] · v ≤ levels[i]`, which is its own row divided by `norms[i]`, and
    `normals = triangle basis`. Its id is `stage · rows + row` for a row of `bound`, and
    `−1 − place` for a pooled row: one that the QP's owner has added to a single stage.
    """

    variables: int
    bound: Array
    free: Array
    point: Array
    spare: Array
    v: Array
    normals: Array
    levels: Array
    norms: Array
    multipliers: Array
    ids: NDArray[np.int64]
    basis: Array
    triangle: Array
    # `project` splits `normal` into `orthogonal`, plus `along · basis` = `rates · normals`.
    normal: Array
    orthogonal: Array
    along: Array
    rates: Array
    pool: Array
    pool_bounds: Array
    pool_sizes: Array
    pool_stages: NDArray[np.int64]
    active: int = variable(default=0)
    pooled: int = variable(default=0)
    # With no solution: the first `conflicting` rows, weighted by `rates`, miss by `shortfall`.
    conflicting: int = variable(default=0)
    shortfall: float = variable(default=0.0)


def allocate(stages: Stages, lq: Riccati, pooled: int) -> ActiveSet:
    horizon, states, width = lq.dynamics.shape
    variables = (horizon + 1) * (width - states)
    size = padded(variables + 1)
    vectors = ("v", "levels", "norms", "multipliers", "normal", "orthogonal", "along", "rates")
    return ActiveSet(
        variables=variables,
        bound=stages.bound.copy(),
        **zeros(stages.reference.shape, "free", "point", "spare"),
        **zeros(size, *vectors),
        **zeros((size, size), "normals", "basis", "triangle"),
        ids=np.zeros(size, np.int64),
        pool=np.zeros((pooled, stages.linear.shape[1])),
        pool_bounds=np.zeros(pooled),
        pool_sizes=np.zeros(pooled),
        pool_stages=np.zeros(pooled, np.int64),
    )


@inlined
def add_to_pool(qp: ActiveSet, k: int, bound: float, size: float) -> None:
    """Accept `pool[pooled] · ζ ≤ bound` at stage k, where `size` is its typical size."""
    place = qp.pooled
    qp.pool_stages[place], qp.pool_bounds[place], qp.pool_sizes[place] = k, bound, size
    qp.pooled = place + 1


@shared
def begin(
    stages: Stages,
    lq: Riccati,
    qp: ActiveSet,
    start: Array,
    reference: Array,
    linear_share: float,
    ridge: float,
) -> float:
    """Go to the unconstrained optimum, and return its cost.

    `linear_share` multiplies the cost's linear part, and `ridge` weights the entries of f.
    """
    free, gradient, v = qp.free, qp.spare, qp.v
    horizon, states, width = lq.dynamics.shape
    clear(v)
    for j in range(states):
        free[0, j] = start[j]
    expand(lq, v, True, free)
    cost_gradient(stages, free, reference, linear_share, stages.f, gradient)
    for k in range(horizon + 1):
        for j in range(stages.f, width):
            gradient[k, j] = ridge * free[k, j]
    condense(lq, gradient, horizon, False, v)
    for j in range(len(v)):
        v[j] = -v[j]
    expand(lq, v, True, free)
    clear(v)
    copy(qp.point, free)
    qp.active = qp.pooled = 0
    cost = plan_cost(stages, free, reference, linear_share, stages.f)
    for k in range(horizon + 1):
        for j in range(stages.f, width):
            cost += ridge * free[k, j] ** 2
    return cost


@inlined
def stage_of(qp: ActiveSet, row_id: int) -> int:
    """Return the stage that a row belongs to."""
    return row_id // qp.bound.shape[1] if row_id >= 0 else qp.pool_stages[-1 - row_id]


@inlined
def multiplier(qp: ActiveSet, place: int) -> float:
    """Return an active row's multiplier, in the units of the cost and of the row."""
    return 2.0 * qp.multipliers[place] / qp.norms[place]


@shared
def project(qp: ActiveSet) -> float:
    """Split `normal` along the active normals; return the squared length of what is left."""
    count, size = qp.active, len(qp.v)
    rest, along, rates = qp.orthogonal, qp.along, qp.rates
    copy(rest, qp.normal)
    clear(along)
    length = wide_dot(rest, rest, size)
    for _ in range(2):  # a second pass restores what cancellation lost
        for i in range(count):
            rates[i] = wide_dot(qp.basis[i], rest, size)
            along[i] += rates[i]
        for j in range(0, size, LANES):
            store(rest, j, load(rest, j) - weighted_rows(rates, qp.basis, count, j))
        before, length = length, wide_dot(rest, rest, size)
        if length > settings.QP_REORTHOGONALISE * before:
            break
    copy(rates, along)
    for i in range(count - 1, -1, -1):
        rates[i] /= qp.triangle[i, i]
        add_scaled(rates, -rates[i], qp.triangle[i], i)
    return length


@inlined
def _drop(qp: ActiveSet, place: int) -> None:
    """Take a row out of the active set, and out of its factors."""
    count, size = qp.active - 1, len(qp.v)
    qp.active = count
    for i in range(place, count):
        qp.ids[i] = qp.ids[i + 1]
        qp.multipliers[i], qp.levels[i] = qp.multipliers[i + 1], qp.levels[i + 1]
        qp.norms[i] = qp.norms[i + 1]
        copy(qp.normals[i], qp.normals[i + 1])
        for j in range(i + 2):
            qp.triangle[i, j] = qp.triangle[i + 1, j]
    for i in range(place, count):  # Givens rotations make it triangular again
        length = np.sqrt(qp.triangle[i, i] ** 2 + qp.triangle[i, i + 1] ** 2)
        cosine, sine = qp.triangle[i, i] / length, qp.triangle[i, i + 1] / length
        for j in range(i, count):
            a, b = qp.triangle[j, i], qp.triangle[j, i + 1]
            qp.triangle[j, i], qp.triangle[j, i + 1] = cosine * a + sine * b, cosine * b - sine * a
        first, second = qp.basis[i], qp.basis[i + 1]
        for j in range(0, size, LANES):
            near, far = load(first, j), load(second, j)
            store(first, j, cosine * near + sine * far)
            store(second, j, cosine * far - sine * near)


@inner
def proved_distance(qp: ActiveSet, weights: Array, count: int) -> float:
    """Return a lower bound on |v|² from any weights ≥ 0 on the first `count` rows.

    It reads only the rows themselves, so it holds whatever went wrong in the factors.
    """
    combined, size = qp.orthogonal, len(qp.v)
    clear(combined)
    level = rounding = weight_sum = 0.0
    for i in range(count):
        weight = max(weights[i], 0.0)
        add_padded(combined, weight, qp.normals[i], size)
        level -= weight * qp.levels[i]
        rounding += weight * abs(qp.levels[i])
        weight_sum += weight
    level -= settings.QP_ROUNDING * rounding
    if not level > 0.0:
        return 0.0
    distance = level / (np.sqrt(wide_dot(combined, combined, size)) + 1e-15 * weight_sum)
    return distance**2 if distance > 0.0 else 0.0


@inlined
def _leaves_box(zeta: Array, bound: Array, scale: Array, allowed: float) -> bool:
    """Return whether an entry is beyond its bound by more than `allowed` times its size."""
    width, count = len(zeta), zero()
    for j in range(0, width, LANES):
        own, room = load_part(zeta, j, width), allowed * load_part(scale, j, width)
        count += where_above(own - load_part(bound, j, width), room, zero() + 1.0, zero())
        count += where_above(
            0.0 - own - load_part(bound[width:], j, width), room, zero() + 1.0, zero()
        )
    return total(count) > 0.0


@inlined
def _worst_row(stages: Stages, qp: ActiveSet) -> tuple[int, float]:
    """Return the id and the excess of the row with the largest scaled violation.

    The excess is 0 if every row holds.
    """
    point = qp.point
    found, worst, amount = 0, TOLERANCE, 0.0
    for k in range(len(point)):
        zeta, bound, width = point[k], qp.bound[k], point.shape[1]
        for j in range(width if _leaves_box(zeta, bound, stages.scale, worst) else 0):
            above, below = zeta[j] - bound[j], -zeta[j] - bound[width + j]
            excess = max(above, below)
            if excess > worst * stages.scale[j]:
                row = j if above > below else width + j
                found, worst, amount = k * len(bound) + row, excess / stages.scale[j], excess
        for row in range(2 * width, len(bound)):
            if bound[row] < np.inf:
                excess = wide_dot(stages.rows[row - 2 * width], zeta, width) - bound[row]
                if excess > worst * stages.scale[row]:
                    found, worst, amount = k * len(bound) + row, excess / stages.scale[row], excess
    for place in range(qp.pooled):
        zeta, size = point[qp.pool_stages[place]], qp.pool_sizes[place]
        excess = dot(qp.pool[place], zeta, len(zeta)) - qp.pool_bounds[place]
        if excess > worst * size:
            found, worst, amount = -1 - place, excess / size, excess
    return found, amount


@shared
def solve(
    stages: Stages, lq: Riccati, qp: ActiveSet, radius: float, deadline: float
) -> tuple[int, float]:
    """Go on from the present active set. Return how that ended, and a proved bound on |v|²."""
    size = len(qp.v)
    v, normal, rates, weights = qp.v, qp.normal, qp.rates, qp.multipliers
    free, point, spare = qp.free, qp.point, qp.spare
    ending = STALLED
    qp.conflicting = 0
    for iteration in range(settings.QP_BASE_STEPS + settings.QP_STEPS_PER_VARIABLE * size):
        found, excess = _worst_row(stages, qp)
        if excess == 0.0:
            ending = SOLVED if np.isfinite(wide_dot(v, v, size)) else STALLED
            break
        if (iteration + 1) % settings.QP_STEPS_PER_CLOCK == 0 and expired(deadline):
            break
        k = stage_of(qp, found)
        clear(spare[k])
        if found >= 0:
            add_row(stages.rows, found % qp.bound.shape[1], 1.0, spare[k])
            level = qp.bound[k, found % qp.bound.shape[1]]
        else:
            add_scaled(spare[k], 1.0, qp.pool[-1 - found], spare.shape[1])
            level = qp.pool_bounds[-1 - found]
        level -= dot(spare[k], free[k], spare.shape[1])
        condense(lq, spare, k, True, normal)
        norm = np.sqrt(wide_dot(normal, normal, size))
        if norm == 0.0:  # no input reaches this row
            qp.ids[0], qp.norms[0], rates[0] = found, 1.0, 1.0
            qp.conflicting, qp.shortfall = 1, excess
            return BEYOND, np.inf
        for j in range(0, size, LANES):
            store(normal, j, load(normal, j) * (1.0 / norm))
        excess, pending = excess / norm, 0.0
        while True:
            count, length = qp.active, project(qp)
            copy(qp.normals[count], normal)
            qp.levels[count] = level / norm
            step = (
                excess / length
                if length > settings.QP_DEPENDENT_ROW and count < qp.variables
                else np.inf
            )
            blocking = -1
            for i in range(count):
                if rates[i] > settings.QP_LEAST_RATE and weights[i] < step * rates[i]:
                    step, blocking = weights[i] / rates[i], i
            if not step < np.inf:  # Farkas's ray
                for i in range(count):
                    rates[i] = -rates[i]
                qp.ids[count], qp.norms[count], rates[count] = found, norm, 1.0
                qp.conflicting, qp.shortfall = count + 1, excess
                distance = proved_distance(qp, rates, count + 1)
                ending = BEYOND if distance > radius else STALLED
                return ending, distance
            add_padded(v, -step, qp.orthogonal, size)
            add_scaled(weights, -step, rates, count)
            excess, pending = excess - step * length, pending + step
            if blocking < 0:
                break
            _drop(qp, blocking)
        qp.triangle[count, count] = length = np.sqrt(length)
        for j in range(0, size, LANES):
            store(qp.basis[count], j, load(qp.orthogonal, j) * (1.0 / length))
        for j in range(count):
            qp.triangle[count, j] = qp.along[j]
        qp.ids[count], weights[count], qp.norms[count] = found, pending, norm
        qp.active = count + 1
        expand(lq, v, False, point)
        for k in range(len(point)):
            add_scaled(point[k], 1.0, free[k], lq.dynamics.shape[2])
        if wide_dot(v, v, size) > radius:
            distance = proved_distance(qp, weights, count + 1)
            if distance > radius:
                return BEYOND, distance
    return ending, proved_distance(qp, weights, qp.active)
