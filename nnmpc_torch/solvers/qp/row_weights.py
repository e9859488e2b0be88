"""Newton steps on a QP whose rows are weights in the Riccati recursion.

A step then costs the same however many rows are active, and is linear in the horizon. Everything
here is for half the cost, so a row's `dual` is half its multiplier.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, wide_dot
from nnmpc_torch.compiled.jit import inlined, inner, view
from nnmpc_torch.compiled.lanes import LANES, load, load_part, store
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.problem.stages import Stages, bounds_a_slack, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import active_set, riccati
from nnmpc_torch.solvers.qp.active_set import ActiveSet
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.support.checks import Array

# A row's state. Only a soft row can be broken.
INACTIVE, ACTIVE, BROKEN = range(3)


class WeightedRows(Struct):
    """The `count` rows that apply, without their slacks. The first `own` are not pooled.

    Row i is `places[i]` of stage `stages[i]`, where a pooled row has the place `−1 − its index`.
    If it reads only one entry of ζ, that is `entries[i]`, with the coefficient `signs[i]`; if not,
    its entry is −1. Breaking a soft row by e costs `curvature·e² + 2·price·e`, and a hard row's
    price is infinite. `stiffness` is the weight that holds a row as an equality.

    A step sees each row as `weight·change² + 2·push·change`, in the change of its left side.
    `factored` holds the weights that the factors have, if they are of this QP: `has_factors`.
    """

    stages: NDArray[np.int64]
    places: NDArray[np.int64]
    entries: NDArray[np.int64]
    states: NDArray[np.int64]
    signs: Array
    size: Array
    price: Array
    curvature: Array
    stiffness: Array
    excess: Array
    dual: Array
    weight: Array
    factored: Array
    push: Array
    change: Array
    gradient: Array
    step: Array
    crossing: NDArray[np.int64]  # scratch space
    count: int = variable(default=0)
    own: int = variable(default=0)
    cost_scale: float = variable(default=0.0)
    has_factors: bool = variable(default=False)
    factorisations: int = variable(default=0)


def allocate(stages: Stages, qp: ActiveSet) -> WeightedRows:
    most = qp.bound.size + len(qp.pool)
    vectors = ("size", "price", "curvature", "stiffness", "excess", "dual", "weight", "push")
    return WeightedRows(
        stages=np.zeros(most, np.int64),
        places=np.zeros(most, np.int64),
        entries=np.zeros(most, np.int64),
        crossing=np.zeros(most, np.int64),
        states=np.zeros(most, np.int64),
        **zeros(most, *vectors, "signs", "factored", "change"),
        **zeros(stages.reference.shape, "gradient", "step"),
    )


@view
def _coefficients(stages: Stages, qp: ActiveSet, place: int) -> Array:
    """Return a row that is no bound on one entry."""
    return qp.pool[-1 - place] if place < 0 else stages.rows[place - 2 * qp.point.shape[1]]


@inner
def _only_entry(stages: Stages, qp: ActiveSet, place: int) -> tuple[int, float]:
    """Return the one entry that a row reads and its coefficient, or −1 if there are several."""
    width, entry = qp.point.shape[1], -1
    if 0 <= place < 2 * width:
        return (place, 1.0) if place < width else (place - width, -1.0)
    row = _coefficients(stages, qp, place)
    for j in range(stages.slack):
        if row[j] != 0.0 and entry >= 0:
            return -1, 0.0
        entry = j if row[j] != 0.0 else entry
    return entry, row[max(entry, 0)]


@inner
def _append(
    stages: Stages, qp: ActiveSet, rows: WeightedRows, place: int, first: int, end: int
) -> None:
    """List the row at each stage `first ≤ k < end` where it has a bound."""
    entry, sign = _only_entry(stages, qp, place)
    slack = stages.kinds[place] if place >= 0 else -1
    size = stages.scale[place] if place >= 0 else qp.pool_sizes[-1 - place]
    stiffness = settings.QP_STIFFNESS * rows.cost_scale / (size * size)
    if place < 0:
        stiffness *= settings.QP_POOLED_STIFFNESS
    i = rows.count
    for k in range(first, end):
        if place < 0 or qp.bound[k, place] < np.inf:
            rows.stages[i], rows.places[i], rows.entries[i], rows.signs[i] = k, place, entry, sign
            rows.size[i], rows.stiffness[i] = size, stiffness
            rows.states[i], rows.dual[i], rows.factored[i] = INACTIVE, 0.0, 0.0
            rows.price[i] = 0.5 * stages.linear[k, slack] if slack >= 0 else np.inf
            rows.curvature[i] = weight_at(stages, k)[slack, slack] if slack >= 0 else np.inf
            i += 1
    rows.count = i


@inner
def list_rows(stages: Stages, qp: ActiveSet, rows: WeightedRows) -> None:
    """List the stages' rows that have a bound, all inactive."""
    last = len(qp.bound) - 1
    rows.count, rows.cost_scale, rows.has_factors = 0, 0.0, False
    for k in range(last + 1):
        weight = weight_at(stages, k)
        for j in range(stages.slack if k < last else stages.u):
            rows.cost_scale = max(rows.cost_scale, weight[j, j] * stages.scale[j] ** 2)
    for place in range(qp.bound.shape[1]):
        if not bounds_a_slack(stages, place):
            _append(stages, qp, rows, place, 0, last + 1)
    rows.own = rows.count


@inner
def _left_sides(stages: Stages, qp: ActiveSet, rows: WeightedRows, plan: Array, out: Array) -> None:
    for i in range(rows.count):
        zeta, entry = plan[rows.stages[i]], rows.entries[i]
        if entry >= 0:
            out[i] = rows.signs[i] * zeta[entry]
        else:
            out[i] = wide_dot(_coefficients(stages, qp, rows.places[i]), zeta, stages.slack)


@inlined
def measure(stages: Stages, qp: ActiveSet, rows: WeightedRows) -> None:
    """List any rows that have joined the pool, and set each row's `excess` at the QP's point."""
    for index in range(rows.count - rows.own, qp.pooled):
        _append(stages, qp, rows, -1 - index, qp.pool_stages[index], qp.pool_stages[index] + 1)
    _left_sides(stages, qp, rows, qp.point, rows.excess)
    for i in range(rows.count):
        place = rows.places[i]
        bound = qp.pool_bounds[-1 - place] if place < 0 else qp.bound[rows.stages[i], place]
        rows.excess[i] -= bound


@inner
def factor(stages: Stages, lq: Riccati, qp: ActiveSet, rows: WeightedRows) -> None:
    """Factor with the rows' weights, from the last stage at which one has changed."""
    last = -1 if rows.has_factors else len(lq.offset)
    for i in range(rows.count):
        if rows.weight[i] != rows.factored[i]:
            last, rows.factored[i] = max(last, rows.stages[i]), rows.weight[i]
    active_set.set_hessians(stages, lq, qp, last)
    for i in range(rows.count if last >= 0 else 0):
        weight, entry = rows.weight[i], rows.entries[i]
        if weight == 0.0 or rows.stages[i] > last:
            continue
        hessian = lq.hessian[rows.stages[i]]
        if entry >= 0:
            hessian[entry, entry] += weight * rows.signs[i] * rows.signs[i]
            continue
        row = _coefficients(stages, qp, rows.places[i])
        for p in range(lq.width):
            for j in range(0, p + 1 if row[p] != 0.0 else 0, LANES):
                added = weight * row[p] * load_part(row, j, lq.width)
                store(hessian[p], j, load(hessian[p], j) + added)
    riccati.factor(lq, last)
    rows.has_factors = True
    rows.factorisations += last >= 0


@inner
def find_step(
    stages: Stages, lq: Riccati, qp: ActiveSet, rows: WeightedRows, is_new_point: bool
) -> float:
    """Set `step` to Newton's from the QP's point under the rows' pushes, and set `change`.

    Return the step's squared length in the factored Hessian.
    """
    pushed, v = qp.spare, qp.v
    if is_new_point:
        active_set.set_gradient(stages, qp, qp.point, stages.reference, 1.0, rows.gradient)
    copy(pushed, rows.gradient)
    for i in range(rows.count):
        push, entry = rows.push[i], rows.entries[i]
        if push != 0.0 and entry >= 0:
            pushed[rows.stages[i], entry] += push * rows.signs[i]
        elif push != 0.0:
            row = _coefficients(stages, qp, rows.places[i])
            add_scaled(pushed[rows.stages[i]], push, row, stages.slack)
    riccati.condense(lq, pushed, len(pushed) - 1, False, v)
    for j in range(qp.controls):
        v[j] = -v[j]
    clear(rows.step)
    riccati.expand(lq, v, False, rows.step)
    _left_sides(stages, qp, rows, rows.step, rows.change)
    return wide_dot(v, v, qp.controls)


@inner
def take_step(qp: ActiveSet, rows: WeightedRows, length: float) -> None:
    for k in range(len(qp.point)):
        add_scaled(qp.point[k], length, rows.step[k], qp.point.shape[1])
    add_scaled(rows.excess, length, rows.change, rows.count)
