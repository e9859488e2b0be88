"""Newton steps on a QP whose rows are weights in the Riccati recursion.

A step then costs the same however many rows are active, and is linear in the horizon. Everything
here is for half the cost, so a row's `dual` is half its multiplier.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, wide_dot
from nnmpc_torch.compiled.jit import inlined, inner, shared, view
from nnmpc_torch.compiled.lanes import LANES, load, load_part, store
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.problem.stages import Stages, cost_gradient, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import riccati
from nnmpc_torch.solvers.qp.active_set import ActiveSet
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.support.checks import Array

# A row's state. Only a soft row can be broken.
INACTIVE, ACTIVE, BROKEN = range(3)


class WeightedRows(Struct):
    """The `count` rows that apply, without their slacks. The first `own` are not pooled.

    Row i is `places[i]` of stage `stages[i]`, where a pooled row has the place `−1 − its index`.
    Breaking a soft row by e costs `curvature·e² + 2·price·e`, and a hard row's price is infinite.
    `stiffness` is the weight that holds a row as an equality.

    A step sees each row as `weight·change² + 2·push·change`, in the change of its left side.
    """

    stages: NDArray[np.int64]
    places: NDArray[np.int64]
    states: NDArray[np.int64]
    size: Array
    price: Array
    curvature: Array
    stiffness: Array
    excess: Array
    dual: Array
    weight: Array
    push: Array
    change: Array
    gradient: Array
    step: Array
    count: int = variable(default=0)
    own: int = variable(default=0)
    cost_scale: float = variable(default=0.0)
    factorisations: int = variable(default=0)


def allocate(stages: Stages, qp: ActiveSet) -> WeightedRows:
    most = qp.bound.size + len(qp.pool)
    vectors = ("size", "price", "curvature", "stiffness", "excess", "dual", "weight", "push")
    return WeightedRows(
        stages=np.zeros(most, np.int64),
        places=np.zeros(most, np.int64),
        states=np.zeros(most, np.int64),
        **zeros(most, *vectors, "change"),
        **zeros(stages.reference.shape, "gradient", "step"),
    )


@view
def _coefficients(stages: Stages, qp: ActiveSet, place: int) -> Array:
    """Return a row that is no bound on one entry."""
    return qp.pool[-1 - place] if place < 0 else stages.rows[place - 2 * qp.point.shape[1]]


@inlined
def _append(stages: Stages, rows: WeightedRows, k: int, place: int, size: float) -> None:
    i, slack = rows.count, stages.kinds[place] if place >= 0 else -1
    rows.stages[i], rows.places[i], rows.size[i] = k, place, size
    rows.states[i], rows.dual[i] = INACTIVE, 0.0
    rows.price[i] = 0.5 * stages.linear[k, slack] if slack >= 0 else np.inf
    rows.curvature[i] = weight_at(stages, k)[slack, slack] if slack >= 0 else np.inf
    rows.stiffness[i] = settings.QP_STIFFNESS * rows.cost_scale / (size * size)
    rows.count = i + 1


@inner
def list_rows(stages: Stages, qp: ActiveSet, rows: WeightedRows) -> None:
    """List the stages' rows that have a bound, all inactive."""
    width, last = qp.point.shape[1], len(qp.bound) - 1
    rows.count, rows.cost_scale = 0, 0.0
    for k in range(last + 1):
        weight = weight_at(stages, k)
        for j in range(stages.slack if k < last else stages.u):
            rows.cost_scale = max(rows.cost_scale, weight[j, j] * stages.scale[j] ** 2)
    for k in range(last + 1):
        for place in range(qp.bound.shape[1]):
            is_slack = width + stages.slack <= place < 2 * width
            if qp.bound[k, place] < np.inf and not is_slack:
                _append(stages, rows, k, place, stages.scale[place])
    rows.own = rows.count


@inner
def _left_sides(stages: Stages, qp: ActiveSet, rows: WeightedRows, plan: Array, out: Array) -> None:
    width = plan.shape[1]
    for i in range(rows.count):
        zeta, place = plan[rows.stages[i]], rows.places[i]
        if 0 <= place < 2 * width:
            out[i] = zeta[place] if place < width else -zeta[place - width]
        else:
            out[i] = wide_dot(_coefficients(stages, qp, place), zeta, stages.slack)


@shared
def measure(stages: Stages, qp: ActiveSet, rows: WeightedRows, plan: Array) -> None:
    """List any rows that have joined the pool, and set each row's `excess` at the plan."""
    for index in range(rows.count - rows.own, qp.pooled):
        _append(stages, rows, qp.pool_stages[index], -1 - index, qp.pool_sizes[index])
        # A pooled row's size is small only so that it holds more tightly.
        rows.stiffness[rows.count - 1] *= settings.QP_POOLED_STIFFNESS
    _left_sides(stages, qp, rows, plan, rows.excess)
    for i in range(rows.count):
        place = rows.places[i]
        bound = qp.pool_bounds[-1 - place] if place < 0 else qp.bound[rows.stages[i], place]
        rows.excess[i] -= bound


@shared
def factor(stages: Stages, lq: Riccati, qp: ActiveSet, rows: WeightedRows) -> float:
    """Factor with the rows' weights, and return the accuracy as `riccati.factor` does."""
    width = qp.point.shape[1]
    riccati.set_hessians(stages, lq)
    for i in range(rows.count):
        hessian, place, weight = lq.hessian[rows.stages[i]], rows.places[i], rows.weight[i]
        if weight == 0.0:
            continue
        if 0 <= place < 2 * width:
            entry = place if place < width else place - width
            hessian[entry, entry] += weight
            continue
        row = _coefficients(stages, qp, place)
        for p in range(lq.width):
            for j in range(0, p + 1 if row[p] != 0.0 else 0, LANES):
                added = weight * row[p] * load_part(row, j, lq.width)
                store(hessian[p], j, load(hessian[p], j) + added)
    rows.factorisations += 1
    return riccati.factor(lq)


@shared
def find_step(
    stages: Stages, lq: Riccati, qp: ActiveSet, rows: WeightedRows, is_new_point: bool
) -> None:
    """Set `step` to Newton's from the QP's point under the rows' pushes, and set `change`."""
    width, pushed, v = qp.point.shape[1], qp.spare, qp.v
    if is_new_point:
        cost_gradient(stages, qp.point, stages.reference, 1.0, stages.slack, rows.gradient)
    copy(pushed, rows.gradient)
    for i in range(rows.count):
        gradient, place, push = pushed[rows.stages[i]], rows.places[i], rows.push[i]
        if push == 0.0:
            continue
        if 0 <= place < width:
            gradient[place] += push
        elif width <= place < 2 * width:
            gradient[place - width] -= push
        else:
            add_scaled(gradient, push, _coefficients(stages, qp, place), stages.slack)
    riccati.condense(lq, pushed, len(pushed) - 1, False, v)
    for j in range(qp.controls):
        v[j] = -v[j]
    clear(rows.step)
    riccati.expand(lq, v, False, rows.step)
    _left_sides(stages, qp, rows, rows.step, rows.change)


@inner
def take_step(qp: ActiveSet, rows: WeightedRows, length: float) -> None:
    for k in range(len(qp.point)):
        add_scaled(qp.point[k], length, rows.step[k], qp.point.shape[1])
    add_scaled(rows.excess, length, rows.change, rows.count)
