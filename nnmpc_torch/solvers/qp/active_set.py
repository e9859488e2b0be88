"""Goldfarb and Idnani's dual active-set method, on the least-distance form from `riccati`.

Only a violated row is ever condensed, rows can be added to a solved problem, and every iterate
gives a lower bound. Branch and bound relies on all three.

A slack waits at zero, outside the QP, until one of its rows is violated. Nothing else reads it, so
the step that makes `slack ≥ 0` active can be made up for then, and a far soft limit costs nothing.
"""

from __future__ import annotations

import sys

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
    store_part,
    total,
    zero,
)
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.problem.stages import (
    TOLERANCE,
    Stages,
    add_row,
    cost_gradient,
    count_beyond,
    plan_cost,
    weight_at,
)
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import riccati
from nnmpc_torch.solvers.qp.riccati import Riccati, entry_of
from nnmpc_torch.support.checks import Array

# BEYOND: no solution is as near as the given radius. CROWDED: more rows are active than allowed.
SOLVED, BEYOND, STALLED, CROWDED = range(4)
ANY_NUMBER = sys.maxsize


class ActiveSet(Struct):
    """The QP `min |v|²` over plans `point = free + T v`, within `bound` and the pooled rows.

    Active row i is `normals[i] · v ≤ levels[i]`, which is its own row divided by `norms[i]`, and
    `normals = triangle basis`. Its id is `stage · rows + row` for a row of `bound`, and
    `−1 − place` for a pooled row: one that the QP's owner has added to a single stage.

    v has the `controls` of the Riccati recursion, and then an entry for each slack that has
    `entered`. Such a slack is `slacks[i]`, a (stage, entry) pair, and moves by `slack_gains[i]`.

    If it `is_damped`, the cost has the further term `Σ damping · (ζ − centre)²`.
    """

    controls: int
    bound: Array
    centre: Array
    damping: Array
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
    slacks: NDArray[np.int64]
    slack_gains: Array
    is_damped: bool = variable(default=False)
    entered: int = variable(default=0)
    entry_distance: float = variable(default=0.0)  # the part of |v|² that brings slacks to zero
    linear_share: float = variable(default=1.0)
    active: int = variable(default=0)
    pooled: int = variable(default=0)
    # With no solution: the first `conflicting` rows, weighted by `rates`, miss by `shortfall`.
    conflicting: int = variable(default=0)
    shortfall: float = variable(default=0.0)


def allocate(stages: Stages, lq: Riccati, pooled: int) -> ActiveSet:
    horizon, states = lq.offset.shape
    controls, slacks = (horizon + 1) * (lq.width - states), (horizon + 1) * lq.skipped
    size = padded(controls + slacks + 1)
    most_active = max(size, stages.bound.size + pooled)  # other methods may hold dependent rows
    return ActiveSet(
        controls=controls,
        bound=stages.bound.copy(),
        **zeros(stages.reference.shape, "centre", "free", "point", "spare"),
        damping=np.zeros(padded(stages.reference.shape[1])),
        **zeros(size, "v", "levels", "normal", "orthogonal", "along", "rates"),
        **zeros(most_active, "norms", "multipliers"),
        **zeros((size, size), "normals", "basis", "triangle"),
        ids=np.zeros(most_active, np.int64),
        slacks=np.zeros((slacks, 2), np.int64),
        slack_gains=np.zeros(slacks),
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


@inlined
def variables(qp: ActiveSet) -> int:
    """Return how many entries of v are in use. The rest are zero."""
    return qp.controls + qp.entered


@inner
def follow_feedback(lq: Riccati, qp: ActiveSet) -> None:
    """Make `free` obey the dynamics, from the first state that it has."""
    clear(qp.free[1:])
    clear(qp.free[0, lq.offset.shape[1] :])
    clear(qp.v)
    riccati.expand(lq, qp.v, True, qp.free)


@shared
def set_hessians(stages: Stages, lq: Riccati, qp: ActiveSet, last: int) -> None:
    """Give `lq` the cost's weights, as far as stage `last`."""
    for k in range(last + 1):
        weight, hessian = weight_at(stages, k), lq.hessian[k]
        for i in range(lq.slack):
            for j in range(0, lq.slack, LANES):
                store(hessian[i], j, load_part(weight[i], j, lq.slack))
        for p in range(lq.width if qp.is_damped else 0):
            own = weight[p, p] if p < lq.slack else 0.0
            hessian[p, p] = own + qp.damping[entry_of(lq, p)]


@shared
def set_gradient(
    stages: Stages, qp: ActiveSet, plan: Array, reference: Array, linear_share: float, out: Array
) -> None:
    """Put half the cost's gradient into `out`, but for that by the slacks."""
    cost_gradient(stages, plan, reference, linear_share, stages.slack, out)
    for k in range(len(plan) if qp.is_damped else 0):
        for j in range(0, plan.shape[1], LANES):
            pull = load(qp.damping, j) * _from_centre(qp, plan, k, j)
            store_part(out[k], j, plan.shape[1], load_part(out[k], j, plan.shape[1]) + pull)


@inlined
def _from_centre(qp: ActiveSet, plan: Array, k: int, start: int) -> Array:
    return load_part(plan[k], start, plan.shape[1]) - load_part(qp.centre[k], start, plan.shape[1])


@inner
def damping_cost(qp: ActiveSet, plan: Array) -> float:
    cost = zero()
    for k in range(len(plan) if qp.is_damped else 0):
        for j in range(0, plan.shape[1], LANES):
            away = _from_centre(qp, plan, k, j)
            cost += load(qp.damping, j) * away * away
    return total(cost)


@shared
def begin(
    stages: Stages, lq: Riccati, qp: ActiveSet, reference: Array, linear_share: float
) -> float:
    """Move `free`, which must obey the dynamics, to the optimum without rows. Return its cost.

    `linear_share` multiplies the cost's linear part. Either it or the reference's slacks are 0.
    """
    free, gradient, v = qp.free, qp.spare, qp.v
    set_gradient(stages, qp, free, reference, linear_share, gradient)
    for k in range(len(free)):
        for j in range(stages.slack, stages.f):
            free[k, j] = reference[k, j]
    riccati.condense(lq, gradient, len(free) - 1, False, v)
    for j in range(qp.controls):
        v[j] = -v[j]
    riccati.expand(lq, v, False, free)
    clear(v)
    clear(qp.normal)
    copy(qp.point, free)
    qp.active = qp.entered = 0
    qp.entry_distance, qp.linear_share = 0.0, linear_share
    return plan_cost(stages, free, reference, linear_share, stages.slack) + damping_cost(qp, free)


@inlined
def expand(lq: Riccati, qp: ActiveSet, v: Array, plan: Array) -> None:
    """Add `T v` to the plan, slacks included."""
    riccati.expand(lq, v, False, plan)
    for i in range(qp.entered):
        plan[qp.slacks[i, 0], qp.slacks[i, 1]] += qp.slack_gains[i] * v[qp.controls + i]


@inlined
def condense(lq: Riccati, qp: ActiveSet, gradient: Array, last: int, alone: bool) -> None:
    """Set `normal = Tᵀ gradient`, slacks included. The arguments are `riccati.condense`'s."""
    riccati.condense(lq, gradient, last, alone, qp.normal)
    for i in range(qp.entered):
        k, entry = qp.slacks[i, 0], qp.slacks[i, 1]
        counts = k == last or (k < last and not alone)
        qp.normal[qp.controls + i] = qp.slack_gains[i] * gradient[k, entry] if counts else 0.0


@inlined
def _enter_slack(stages: Stages, qp: ActiveSet, k: int, entry: int) -> None:
    """Make a slack a variable, unless it is one. Its price holds it on its active bound."""
    for i in range(qp.entered):
        if qp.slacks[i, 0] == k and qp.slacks[i, 1] == entry:
            return
    place, count = variables(qp), qp.active
    gain = 1.0 / np.sqrt(weight_at(stages, k)[entry, entry])
    distance = 0.5 * qp.linear_share * stages.linear[k, entry] * gain
    qp.slacks[qp.entered, 0], qp.slacks[qp.entered, 1], qp.slack_gains[qp.entered] = k, entry, gain
    qp.entered += 1
    if distance > 0.0:
        qp.free[k, entry], qp.v[place] = -distance * gain, distance
        qp.entry_distance += distance * distance
        clear(qp.normals[count])
        clear(qp.triangle[count, :count])
        qp.normals[count, place], qp.triangle[count, count] = -1.0, 1.0
        copy(qp.basis[count], qp.normals[count])
        qp.ids[count] = k * qp.bound.shape[1] + qp.point.shape[1] + entry
        qp.levels[count], qp.norms[count], qp.multipliers[count] = -distance, gain, distance
        qp.active = count + 1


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
    count, size = qp.active, variables(qp)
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
    count, size = qp.active - 1, variables(qp)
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
    """Return a lower bound on the rise in cost from any weights ≥ 0 on the first `count` rows.

    It reads only the rows themselves, so it holds whatever went wrong in the factors.
    """
    combined, size = qp.orthogonal, variables(qp)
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
    return max(distance**2 - qp.entry_distance, 0.0) if distance > 0.0 else 0.0


@inlined
def _worst_row(stages: Stages, qp: ActiveSet) -> tuple[int, float]:
    """Return the id and the excess of the row with the largest scaled violation.

    The excess is 0 if every row holds.
    """
    point = qp.point
    found, worst, amount = 0, TOLERANCE, 0.0
    for k in range(len(point)):
        zeta, bound, width = point[k], qp.bound[k], point.shape[1]
        if count_beyond(stages, zeta, bound, width, worst) == 0.0:
            continue
        for j in range(width):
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
    stages: Stages, lq: Riccati, qp: ActiveSet, radius: float, most_active: int, deadline: float
) -> tuple[int, float]:
    """Go on from the present active set. Return how that ended, and a proved rise in cost."""
    size = variables(qp)
    v, normal, rates, weights = qp.v, qp.normal, qp.rates, qp.multipliers
    free, point, spare = qp.free, qp.point, qp.spare
    ending = STALLED
    qp.conflicting = 0
    for iteration in range(settings.QP_BASE_STEPS + settings.QP_STEPS_PER_VARIABLE * len(v)):
        found, excess = _worst_row(stages, qp)
        if excess == 0.0:
            ending = SOLVED if np.isfinite(wide_dot(v, v, size)) else STALLED
            break
        if (iteration + 1) % settings.QP_STEPS_PER_CLOCK == 0 and expired(deadline):
            break
        if qp.active >= most_active:
            return CROWDED, 0.0
        k = stage_of(qp, found)
        clear(spare[k])
        if found >= 0:
            row = found % qp.bound.shape[1]
            add_row(stages.rows, row, 1.0, spare[k])
            level = qp.bound[k, row]
            if stages.kinds[row] >= 0:
                _enter_slack(stages, qp, k, stages.kinds[row])
                size = variables(qp)
        else:
            add_scaled(spare[k], 1.0, qp.pool[-1 - found], spare.shape[1])
            level = qp.pool_bounds[-1 - found]
        level -= dot(spare[k], free[k], spare.shape[1])
        condense(lq, qp, spare, k, True)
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
                excess / length if length > settings.QP_DEPENDENT_ROW and count < size else np.inf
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
        for j in range(0, len(v), LANES):  # all of it, since more slacks may enter
            store(qp.basis[count], j, load(qp.orthogonal, j) * (1.0 / length))
        for j in range(count):
            qp.triangle[count, j] = qp.along[j]
        qp.ids[count], weights[count], qp.norms[count] = found, pending, norm
        qp.active = count + 1
        copy(point, free)
        expand(lq, qp, v, point)
        if wide_dot(v, v, size) - qp.entry_distance > radius:
            distance = proved_distance(qp, weights, count + 1)
            if distance > radius:
                return BEYOND, distance
    return ending, proved_distance(qp, weights, qp.active)
