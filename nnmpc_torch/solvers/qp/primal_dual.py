"""The primal-dual active-set method, which changes any number of rows in one factorisation.

The rows that are guessed to be active become equalities, by the method of multipliers. Those whose
multipliers then pull the wrong way leave, and those that are exceeded join. From a good guess this
takes one or two rounds. It is Newton's method on the augmented Lagrangian, so where full steps stop
making progress, an exact line search keeps it from cycling.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import clear
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.problem import HARD, ON_INPUTS
from nnmpc_torch.problem.stages import TOLERANCE, Stages, plan_cost, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import row_weights
from nnmpc_torch.solvers.qp.active_set import ActiveSet, damping_cost
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.solvers.qp.row_weights import ACTIVE, BROKEN, INACTIVE, WeightedRows


@inlined
def _push(rows: WeightedRows, i: int, state: int, excess: float) -> float:
    """Return the slope of a row's term in the augmented Lagrangian."""
    if state == ACTIVE:
        return rows.dual[i] + rows.stiffness[i] * excess
    return rows.price[i] + rows.curvature[i] * excess if state == BROKEN else 0.0


@inlined
def _state_at(rows: WeightedRows, i: int, length: float) -> int:
    """Return a row's state after a step of this length. Within the tolerance, it stays."""
    excess, state = rows.excess[i] + length * rows.change[i], rows.states[i]
    if state == INACTIVE and excess <= TOLERANCE * rows.size[i]:
        return INACTIVE
    push = _push(rows, i, ACTIVE, excess)
    return INACTIVE if push < 0.0 else (BROKEN if push > rows.price[i] else ACTIVE)


@inlined
def _weigh(rows: WeightedRows) -> None:
    for i in range(rows.count):
        state = rows.states[i]
        rows.push[i] = _push(rows, i, state, rows.excess[i])
        rows.weight[i] = rows.stiffness[i] if state == ACTIVE else 0.0
        if state == BROKEN:
            rows.weight[i] = rows.curvature[i]


@inlined
def _list_crossing(rows: WeightedRows) -> int:
    """List the rows whose state a full step would change, and return how many there are."""
    count = 0
    for i in range(rows.count):
        if _state_at(rows, i, 1.0) != rows.states[i]:
            rows.crossing[count] = i
            count += 1
    return count


@inlined
def _is_on_inputs(stages: Stages, rows: WeightedRows, i: int) -> bool:
    return rows.places[i] >= 0 and stages.kinds[rows.places[i]] == ON_INPUTS


@inlined
def _are_inputs(stages: Stages, rows: WeightedRows, crossing: int) -> bool:
    """Return whether only inputs' bounds change. Those never conflict, so a full step is safe."""
    found = True
    for i in rows.crossing[:crossing]:
        found &= rows.entries[i] >= 0 and _is_on_inputs(stages, rows, i)
    return found


@inlined
def _change_peaks(stages: Stages, rows: WeightedRows, crossing: int) -> None:
    """Update the rows' states after a full step, but activate few of the limits on states.

    Where such a limit is crossed at consecutive stages, only the worst stage becomes active. That
    mostly mends its neighbours, while equalities at all of them may have no solution.
    """
    peak, height = -1, 0.0
    for place in range(crossing):
        i = rows.crossing[place]
        if rows.states[i] == ACTIVE or _is_on_inputs(stages, rows, i) or rows.places[i] < 0:
            rows.states[i] = _state_at(rows, i, 1.0)
            continue
        own = abs(rows.excess[i] + rows.change[i])
        if peak < 0 or own > height:
            peak, height = i, own
        is_run = place + 1 < crossing and rows.crossing[place + 1] == i + 1
        if not (
            is_run and rows.places[i + 1] == rows.places[i] and rows.states[i + 1] == rows.states[i]
        ):
            rows.states[peak], peak = ACTIVE, -1


@inlined
def _line_search(rows: WeightedRows, crossing: int, decrement: float) -> float:
    """Return the length at which the augmented Lagrangian stops falling, or 1."""
    low, high = 0.0, 1.0
    for _ in range(settings.QP_BISECTIONS):
        length = 0.5 * (low + high)
        slope = (length - 1.0) * decrement  # if no row changed its state
        for i in rows.crossing[:crossing]:
            excess = rows.excess[i] + length * rows.change[i]
            push = _push(rows, i, _state_at(rows, i, length), excess)
            slope += (push - _push(rows, i, rows.states[i], excess)) * rows.change[i]
        low, high = (low, length) if slope > 0.0 else (length, high)
    return high


@inlined
def _update_duals(stages: Stages, rows: WeightedRows, of_hard_rows: bool) -> float:
    """Set the duals after a full step, and return the largest scaled residual of an active row.

    With `of_hard_rows`, only hard limits count: a rollout clips inputs, and prices soft rows.
    """
    miss = 0.0
    for i in range(rows.count):
        push = rows.push[i] + rows.weight[i] * rows.change[i]
        rows.dual[i] = min(max(push, 0.0), rows.price[i])
        if rows.states[i] == ACTIVE:
            if not of_hard_rows or stages.kinds[max(rows.places[i], 0)] == HARD:
                miss = max(miss, abs(rows.excess[i]) / rows.size[i])
    return miss


@inlined
def _loss(stages: Stages, lq: Riccati, rows: WeightedRows, crossing: int) -> float:
    """Estimate how much more than the optimum the end of a full step costs, once it is clipped.

    It is infinite if that point exceeds a hard row which no clipping can mend.
    """
    loss = 0.0
    for i in rows.crossing[:crossing]:
        excess, entry = rows.excess[i] + rows.change[i], rows.entries[i]
        is_on_input = entry >= 0 and _is_on_inputs(stages, rows, i)
        if rows.states[i] == ACTIVE:  # it would gain at most its pull over its whole range
            push = _push(rows, i, ACTIVE, excess)
            pull = max(-push, push - rows.price[i])
            reach = 2.0 * rows.size[i]
            if is_on_input:
                reach = min(reach, 0.5 * pull / weight_at(stages, rows.stages[i])[entry, entry])
            loss += 2.0 * pull * reach
        elif is_on_input:
            loss += (excess / lq.gain[rows.stages[i], entry, entry]) ** 2
        else:
            loss += abs(excess) * (2.0 * rows.price[i] + rows.curvature[i] * abs(excess))
    return loss


@inlined
def settle(
    stages: Stages,
    lq: Riccati,
    qp: ActiveSet,
    rows: WeightedRows,
    allowed_loss: float,
    deadline: float,
) -> bool:
    """Move the QP's point to the optimum, from the rows' states. Return whether it got there.

    With an `allowed_loss` it may stop short, but the states still move on, for the next QP.
    """
    rounds, refinements, before, is_bold = 0, 0, 2 * rows.count, True
    while rounds < settings.QP_MOST_ROUNDS and refinements <= settings.QP_MOST_REFINEMENTS:
        _weigh(rows)
        row_weights.factor(stages, lq, qp, rows)
        decrement = row_weights.find_step(stages, lq, qp, rows, True)
        crossing, length = _list_crossing(rows), 1.0
        is_near = allowed_loss > 0.0 and _loss(stages, lq, rows, crossing) <= allowed_loss
        is_few = False
        if crossing and not is_near:
            rounds, refinements = rounds + 1, 0
            is_few = crossing <= settings.QP_FEW_CHANGES
            is_falling = crossing <= settings.QP_QUICK_FALL * before
            is_bold &= is_few or is_falling or _are_inputs(stages, rows, crossing)
            is_bold &= rounds <= settings.QP_FULL_ROUNDS
            if not is_bold and crossing > settings.QP_HOPELESS_CHANGES:
                break
            length = 1.0 if is_bold else _line_search(rows, crossing, decrement)
            before = crossing
        if is_few and is_bold:
            _change_peaks(stages, rows, crossing)
        else:
            for i in rows.crossing[:crossing]:
                rows.states[i] = _state_at(rows, i, length)
        row_weights.take_step(qp, rows, length)
        if is_near or not crossing:
            miss = _update_duals(stages, rows, is_near)
            # Stiff rows cost the factors half their digits, which a second step on them wins back.
            if miss <= settings.QP_ACTIVE_MISS and (is_near or refinements > 0):
                return True
            refinements += 1
        elif expired(deadline):
            break
    return False


@inner
def conclude(stages: Stages, qp: ActiveSet, rows: WeightedRows) -> float:
    """Give the QP its slacks and its active rows. Return its cost, or infinity if it is unsolved.

    Each soft row was given a slack of its own. That is the same problem, unless rows that share
    one together ask for more than it gives.
    """
    asked = qp.spare
    clear(asked)
    qp.active, gap = 0, 0.0
    for k in range(len(qp.point)):
        for j in range(stages.slack, stages.f):
            qp.point[k, j] = 0.0
    for i in range(rows.count):
        k, place, dual = rows.stages[i], rows.places[i], rows.dual[i]
        if rows.states[i] == INACTIVE:
            continue
        if rows.states[i] == BROKEN:
            dual = _push(rows, i, BROKEN, rows.excess[i])
        if rows.price[i] < np.inf:
            slack = stages.kinds[place]
            if asked[k, slack] > 0.0 and asked[k, slack] + dual > rows.price[i]:
                return np.inf
            asked[k, slack] += dual
            if rows.states[i] == BROKEN:
                qp.point[k, slack] = max(rows.excess[i], 0.0)
        if rows.states[i] == ACTIVE:
            gap += 2.0 * dual * rows.excess[i]
        qp.ids[qp.active] = place if place < 0 else k * qp.bound.shape[1] + place
        qp.multipliers[qp.active], qp.norms[qp.active] = dual, 1.0
        qp.active += 1
    cost = plan_cost(stages, qp.point, stages.reference, 1.0, stages.f)
    cost += gap + damping_cost(qp, qp.point)
    return cost if np.isfinite(cost) else np.inf
