"""Mehrotra's interior-point method, run until it is clear which rows are active.

It takes some ten factorisations from any start. A row `excess − slack + room = 0` has the
multiplier `dual`, and a soft row's `slack ≥ 0` has the multiplier `reserve`.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.problem.stages import Stages, plan_cost
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import row_weights
from nnmpc_torch.solvers.qp.active_set import ActiveSet
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.solvers.qp.row_weights import ACTIVE, BROKEN, INACTIVE, WeightedRows
from nnmpc_torch.support.checks import Array

# Each row has two pairs of numbers whose products go to zero. A hard row has only the first.
_ROOM, _DUAL, _SLACK, _RESERVE = range(4)


class Barrier(Struct):
    """Each row's four numbers, and their last step. `aims` are the wanted changes of products."""

    values: Array
    steps: Array
    aims: Array


def allocate(rows: WeightedRows) -> Barrier:
    return Barrier(
        **zeros((len(rows.size), 4), "values", "steps"), aims=np.zeros((len(rows.size), 2))
    )


@inlined
def _start(rows: WeightedRows, work: Barrier, cost: float) -> None:
    product, share = settings.BARRIER_FIRST_PRODUCT * cost / rows.count, settings.BARRIER_FIRST_ROOM
    for i in range(rows.count):  # steps stay short while the room is small beside the excesses
        share = max(share, settings.BARRIER_ROOM_OVER_EXCESS * rows.excess[i] / rows.size[i])
    for i in range(rows.count):
        own, least = work.values[i], share * rows.size[i]
        own[_SLACK] = own[_RESERVE] = work.steps[i, _SLACK] = work.steps[i, _RESERVE] = 0.0
        if rows.price[i] < np.inf:
            own[_SLACK] = max(rows.excess[i], 0.0) + least
            own[_RESERVE] = rows.price[i] + rows.curvature[i] * own[_SLACK]
        own[_ROOM] = max(abs(own[_SLACK] - rows.excess[i]), least)
        own[_DUAL] = product / own[_ROOM]


@inlined
def _slack_response(rows: WeightedRows, work: Barrier, i: int) -> tuple[float, float]:
    """Return a and b such that the slack's step is `a · the dual's step + b`."""
    if rows.price[i] == np.inf:
        return 0.0, 0.0
    own, curvature = work.values[i], rows.curvature[i]
    unbalanced = curvature * own[_SLACK] + rows.price[i] - own[_DUAL] - own[_RESERVE]
    share = 1.0 / (curvature * own[_SLACK] + own[_RESERVE])
    return share * own[_SLACK], share * (work.aims[i, 1] - unbalanced * own[_SLACK])


@inner
def _aim_at(rows: WeightedRows, work: Barrier, product: float, corrects: bool) -> None:
    """Weigh and push the rows for a step that makes all products equal to `product`.

    With `corrects`, allow for the products of the last step, as Mehrotra does.
    """
    for i in range(rows.count):
        own, step, aims = work.values[i], work.steps[i], work.aims[i]
        for pair in range(2):
            aims[pair] = product - own[2 * pair] * own[2 * pair + 1]
            if corrects:
                aims[pair] -= step[2 * pair] * step[2 * pair + 1]
        compliance, shift = _slack_response(rows, work, i)
        inverse = 1.0 / own[_DUAL]
        compliance += own[_ROOM] * inverse + settings.BARRIER_COMPLIANCE / rows.stiffness[i]
        rows.weight[i] = 1.0 / compliance
        missing = rows.excess[i] - own[_SLACK] + own[_ROOM] + aims[0] * inverse - shift
        rows.push[i] = own[_DUAL] + rows.weight[i] * missing


@inner
def _complete_step(rows: WeightedRows, work: Barrier) -> float:
    """Work out the rows' steps from the plan's. Return the largest relative fall."""
    fall = 0.0
    for i in range(rows.count):
        own, step, aims = work.values[i], work.steps[i], work.aims[i]
        step[_DUAL] = rows.push[i] + rows.weight[i] * rows.change[i] - own[_DUAL]
        step[_ROOM] = (aims[0] - own[_ROOM] * step[_DUAL]) / own[_DUAL]
        if rows.price[i] < np.inf:
            compliance, shift = _slack_response(rows, work, i)
            step[_SLACK] = compliance * step[_DUAL] + shift
            step[_RESERVE] = (aims[1] - own[_RESERVE] * step[_SLACK]) / own[_SLACK]
        for j in range(4):
            if -step[j] > fall * own[j]:
                fall = -step[j] / own[j]
    return fall


@inner
def _mean_product(rows: WeightedRows, work: Barrier, length: float) -> float:
    """Return the mean of the products after a step of this length."""
    total, pairs = 0.0, 0
    for i in range(rows.count):
        own, step = work.values[i], work.steps[i]
        for j in range(0, 4 if rows.price[i] < np.inf else 2, 2):
            total += (own[j] + length * step[j]) * (own[j + 1] + length * step[j + 1])
            pairs += 1
    return total / pairs


@inlined
def _update_states(rows: WeightedRows, work: Barrier) -> int:
    """Classify each row as inactive, active or broken, and return how many changed their state.

    A row is active if the step shrinks its distance to the bound by a larger share than its
    multiplier. A soft row is broken if its slack shrinks by a smaller share than that slack's
    multiplier.
    """
    changes = 0
    for i in range(rows.count):
        own, step, state = work.values[i], work.steps[i], INACTIVE
        if step[_RESERVE] * own[_SLACK] < step[_SLACK] * own[_RESERVE]:
            state = BROKEN
        elif step[_ROOM] * own[_DUAL] < step[_DUAL] * own[_ROOM]:
            state = ACTIVE
        changes += state != rows.states[i]
        rows.states[i], rows.dual[i] = state, own[_DUAL]
    return changes


@inner
def find_states(
    stages: Stages, lq: Riccati, qp: ActiveSet, rows: WeightedRows, work: Barrier, deadline: float
) -> bool:
    """Move the QP's point towards the optimum, and return whether the rows' states became clear."""
    squares = plan_cost(stages, qp.point, stages.reference, 0.0, stages.slack)
    _start(rows, work, squares + settings.BARRIER_LEAST_COST * rows.cost_scale)
    first = mean = _mean_product(rows, work, 0.0)
    left = 1.0  # of the start's residuals
    for _ in range(settings.BARRIER_MOST_STEPS):
        if expired(deadline) or not mean < settings.BARRIER_DIVERGED * first:
            return False
        _aim_at(rows, work, 0.0, False)
        row_weights.factor(stages, lq, qp, rows)
        row_weights.find_step(stages, lq, qp, rows, True)
        length = 1.0 / max(_complete_step(rows, work), 1.0)
        if _update_states(rows, work) == 0 and max(left, mean / first) < settings.BARRIER_CLEAR:
            return True
        centring = (_mean_product(rows, work, length) / mean) ** 3
        _aim_at(rows, work, centring * mean, True)
        row_weights.find_step(stages, lq, qp, rows, False)
        length = 1.0 / max(_complete_step(rows, work) / settings.BARRIER_STEP_SHARE, 1.0)
        row_weights.take_step(qp, rows, length)
        for i in range(rows.count):
            for j in range(4):
                work.values[i, j] += length * work.steps[i, j]
        mean, left = _mean_product(rows, work, 0.0), left * (1.0 - length)
    return False
