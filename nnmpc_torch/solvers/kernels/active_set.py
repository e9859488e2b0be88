"""Goldfarb and Idnani's dual active-set method, on the least-distance form from `riccati`.

Only a violated row is ever condensed, rows can be added to a solved problem, and every iterate
gives a lower bound. The search leans on all three.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.solvers.kernels.riccati import Riccati, condense, expand
from nnmpc_torch.solvers.kernels.stages import (
    TOLERANCE,
    Stages,
    add_row,
    cost_gradient,
    plan_cost,
    row_value,
)
from nnmpc_torch.support.checks import Array

SOLVED, BEYOND, STALLED = 0, 1, 2  # BEYOND: no solution is as near as the given radius
ACTIVE, POOLED = 0, 1  # entries of `counts`
FREE, POINT, SPARE = 0, 1, 2  # entries of `plans`
V, NORMAL, ORTHOGONAL, ALONG, RATES, MULTIPLIERS, LEVELS, NORMS = range(8)  # entries of `vectors`
BOUND, SIZE = -2, -1  # the two numbers that end a pooled row
_DEPENDENT = 1e-20  # squared sine of the angle below which a row lies in the active rows' span


class ActiveSet(Struct):
    """Active row i is `normals[i] · v ≤ levels[i]`, of unit length; `normals = triangle basis`.

    Its id is `stage · rows + row` for a row of `bound`, and `−1 − place` for a pooled row.
    `pool_tags` holds each pooled row's stage, and two numbers for its owner.
    """

    bound: Array
    plans: Array
    vectors: Array
    normals: Array
    basis: Array
    triangle: Array
    ids: NDArray[np.int64]
    counts: NDArray[np.int64]
    pool: Array
    pool_tags: NDArray[np.int64]


def allocate(stages: Stages, lq: Riccati, pooled: int) -> ActiveSet:
    horizon, states, width = lq.dynamics.shape
    size = (horizon + 1) * (width - states)
    return ActiveSet(
        stages.bound.copy(),
        np.zeros((3, *stages.reference.shape)),
        np.zeros((8, size + 1)),
        np.zeros((size + 1, size + 1)),
        np.zeros((size + 1, size + 1)),
        np.zeros((size + 1, size + 1)),
        np.zeros(size + 1, np.int64),
        np.zeros(2, np.int64),
        np.zeros((pooled, len(stages.linear) + 2)),
        np.zeros((pooled, 3), np.int64),
    )


@inner
def begin(
    stages: Stages, lq: Riccati, qp: ActiveSet, start: Array, reference: Array, ridge: float
) -> float:
    """Go to the unconstrained optimum, and return its cost. `ridge` weights the entries of f."""
    free, gradient, v = qp.plans[FREE], qp.plans[SPARE], qp.vectors[V]
    horizon, states, width = lq.dynamics.shape
    clear(v)
    for j in range(states):
        free[0, j] = start[j]
    expand(lq, v, True, free)
    cost_gradient(stages, free, reference, stages.f, gradient)
    for k in range(horizon + 1):
        for j in range(stages.f, width):
            gradient[k, j] = ridge * free[k, j]
    condense(lq, gradient, horizon, False, v)
    for j in range(len(v)):
        v[j] = -v[j]
    expand(lq, v, True, free)
    clear(v)
    copy(qp.plans[POINT], free)
    qp.counts[ACTIVE] = qp.counts[POOLED] = 0
    cost = plan_cost(stages, free, reference, stages.f)
    for k in range(horizon + 1):
        for j in range(stages.f, width):
            cost += ridge * free[k, j] ** 2
    return cost


@inlined
def stage_of(qp: ActiveSet, row_id: int) -> int:
    return row_id // qp.bound.shape[1] if row_id >= 0 else qp.pool_tags[-1 - row_id, 0]


@inlined
def multiplier(qp: ActiveSet, place: int) -> float:
    """Of an active row, in the cost's and the row's own units."""
    return 2.0 * qp.vectors[MULTIPLIERS, place] / qp.vectors[NORMS, place]


@inner
def project(qp: ActiveSet) -> float:
    """Split NORMAL into ORTHOGONAL plus RATES times the active normals; return |ORTHOGONAL|²."""
    count, size = qp.counts[ACTIVE], qp.vectors.shape[1]
    rest, along, rates = qp.vectors[ORTHOGONAL], qp.vectors[ALONG], qp.vectors[RATES]
    copy(rest, qp.vectors[NORMAL])
    clear(along)
    length = dot(rest, rest, size)
    for _ in range(2):  # a second pass restores what cancellation lost
        for i in range(count):
            share = dot(qp.basis[i], rest, size)
            along[i] += share
            add_scaled(rest, -share, qp.basis[i], size)
        before, length = length, dot(rest, rest, size)
        if length > 0.01 * before:
            break
    copy(rates, along)
    for i in range(count - 1, -1, -1):
        rates[i] /= qp.triangle[i, i]
        add_scaled(rates, -rates[i], qp.triangle[i], i)
    return length


@inlined
def _drop(qp: ActiveSet, place: int) -> None:
    count, size = qp.counts[ACTIVE] - 1, qp.vectors.shape[1]
    qp.counts[ACTIVE] = count
    for i in range(place, count):
        qp.ids[i] = qp.ids[i + 1]
        for entry in range(MULTIPLIERS, NORMS + 1):
            qp.vectors[entry, i] = qp.vectors[entry, i + 1]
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
        for j in range(size):
            a, b = first[j], second[j]
            first[j], second[j] = cosine * a + sine * b, cosine * b - sine * a


@inner
def proved_distance(qp: ActiveSet, weights: Array, count: int) -> float:
    """A lower bound on |v|² from any weights ≥ 0 on the first `count` rows.

    It reads only the rows themselves, so it holds whatever went wrong in the factors.
    """
    combined, size = qp.vectors[ORTHOGONAL], qp.vectors.shape[1]
    clear(combined)
    level = rounding = total = 0.0
    for i in range(count):
        weight = max(weights[i], 0.0)
        add_scaled(combined, weight, qp.normals[i], size)
        level -= weight * qp.vectors[LEVELS, i]
        rounding += weight * abs(qp.vectors[LEVELS, i])
        total += weight
    level -= 1e-13 * rounding
    if not level > 0.0:
        return 0.0
    distance = level / (np.sqrt(dot(combined, combined, size)) + 1e-15 * total)
    return distance**2 if distance > 0.0 else 0.0


@inlined
def _worst_row(stages: Stages, qp: ActiveSet) -> tuple[int, float]:
    point = qp.plans[POINT]
    found, worst, amount = 0, TOLERANCE, 0.0
    for k in range(len(point)):
        y, bound = point[k], qp.bound[k]
        for row in range(len(bound)):
            if bound[row] < np.inf:
                excess = row_value(stages.rows, y, row) - bound[row]
                if excess > worst * stages.scale[row]:
                    found, worst, amount = k * len(bound) + row, excess / stages.scale[row], excess
    for place in range(qp.counts[POOLED]):
        row = qp.pool[place]
        excess = dot(row, point[qp.pool_tags[place, 0]], point.shape[1]) - row[BOUND]
        if excess > worst * row[SIZE]:
            found, worst, amount = -1 - place, excess / row[SIZE], excess
    return found, amount


@inner
def solve(
    stages: Stages, lq: Riccati, qp: ActiveSet, radius: float, deadline: float
) -> tuple[int, float]:
    """Go on from the present active set. Returns how it ended, and a proved bound on |v|²."""
    vectors, size = qp.vectors, qp.vectors.shape[1]
    v, normal, rates, weights = vectors[V], vectors[NORMAL], vectors[RATES], vectors[MULTIPLIERS]
    free, point, spare = qp.plans[FREE], qp.plans[POINT], qp.plans[SPARE]
    ending = STALLED
    for iteration in range(50 + 10 * size):
        found, excess = _worst_row(stages, qp)
        if excess == 0.0:
            ending = SOLVED if np.isfinite(dot(v, v, size)) else STALLED
            break
        if iteration % 16 == 15 and expired(deadline):
            break
        k = stage_of(qp, found)
        clear(spare[k])
        if found >= 0:
            add_row(stages.rows, found % qp.bound.shape[1], 1.0, spare[k])
            level = qp.bound[k, found % qp.bound.shape[1]]
        else:
            add_scaled(spare[k], 1.0, qp.pool[-1 - found], spare.shape[1])
            level = qp.pool[-1 - found, BOUND]
        level -= dot(spare[k], free[k], spare.shape[1])
        condense(lq, spare, k, True, normal)
        norm = np.sqrt(dot(normal, normal, size))
        if norm == 0.0:  # no input reaches this row
            return BEYOND, np.inf
        for j in range(size):
            normal[j] /= norm
        excess, pending = excess / norm, 0.0
        while True:
            count, length = qp.counts[ACTIVE], project(qp)
            copy(qp.normals[count], normal)
            vectors[LEVELS, count] = level / norm
            step = excess / length if length > _DEPENDENT and count < size - 1 else np.inf
            blocking = -1
            for i in range(count):
                if rates[i] > 1e-13 and weights[i] < step * rates[i]:
                    step, blocking = weights[i] / rates[i], i
            if not step < np.inf:  # Farkas's ray
                for i in range(count):
                    rates[i] = -rates[i]
                rates[count] = 1.0
                distance = proved_distance(qp, rates, count + 1)
                return BEYOND if distance > radius else STALLED, distance
            add_scaled(v, -step, vectors[ORTHOGONAL], size)
            add_scaled(weights, -step, rates, count)
            excess, pending = excess - step * length, pending + step
            if blocking < 0:
                break
            _drop(qp, blocking)
        qp.triangle[count, count] = length = np.sqrt(length)
        for j in range(size):
            qp.basis[count, j] = vectors[ORTHOGONAL, j] / length
        for j in range(count):
            qp.triangle[count, j] = vectors[ALONG, j]
        qp.ids[count], weights[count], vectors[NORMS, count] = found, pending, norm
        qp.counts[ACTIVE] = count + 1
        expand(lq, v, False, point)
        for k in range(len(point)):
            add_scaled(point[k], 1.0, free[k], lq.dynamics.shape[2])
        if dot(v, v, size) > radius:
            distance = proved_distance(qp, weights, count + 1)
            if distance > radius:
                return BEYOND, distance
    return ending, proved_distance(qp, weights, qp.counts[ACTIVE])
