"""The primal-dual active-set method, which changes any number of rows in one factorisation.

The rows that are guessed to be active become equalities, by the method of multipliers. Those whose
multipliers then pull the wrong way leave, and those that are exceeded join. From a good guess this
takes one or two rounds. From a bad one it may cycle, so it is given only a few.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import clear
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.problem.stages import TOLERANCE, Stages, plan_cost
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import row_weights
from nnmpc_torch.solvers.qp.active_set import ActiveSet
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.solvers.qp.row_weights import ACTIVE, BROKEN, INACTIVE, WeightedRows


@inlined
def guess_states(rows: WeightedRows) -> None:
    """Take the rows that the measured plan is on, or beyond, for the active ones."""
    for i in range(rows.count):
        near = settings.QP_NEAR_ROW * rows.size[i]
        if rows.excess[i] > near and rows.price[i] < np.inf:
            rows.states[i] = BROKEN
        elif rows.excess[i] > -near:
            rows.states[i] = ACTIVE


@inlined
def _weigh(rows: WeightedRows) -> None:
    for i in range(rows.count):
        rows.weight[i] = rows.push[i] = 0.0
        if rows.states[i] == ACTIVE:
            rows.weight[i] = rows.stiffness[i]
            rows.push[i] = rows.dual[i] + rows.stiffness[i] * rows.excess[i]
        elif rows.states[i] == BROKEN:
            rows.weight[i] = rows.curvature[i]
            rows.push[i] = rows.price[i] + rows.curvature[i] * rows.excess[i]


@inlined
def _update_states(rows: WeightedRows) -> tuple[int, float]:
    """Return how many rows changed their state, and the worst scaled miss of an active one."""
    changes, miss = 0, 0.0
    for i in range(rows.count):
        state, excess = rows.states[i], rows.excess[i]
        dual = rows.push[i] + rows.weight[i] * rows.change[i]
        if state == ACTIVE:
            miss = max(miss, abs(excess) / rows.size[i])
            state = INACTIVE if dual < 0.0 else (BROKEN if dual > rows.price[i] else ACTIVE)
        elif (excess if state == INACTIVE else -excess) > TOLERANCE * rows.size[i]:
            state = ACTIVE
        rows.dual[i] = dual if state == BROKEN else min(max(dual, 0.0), rows.price[i])
        changes += state != rows.states[i]
        rows.states[i] = state
    return changes, miss


@inner
def settle(
    stages: Stages,
    lq: Riccati,
    qp: ActiveSet,
    rows: WeightedRows,
    is_factored: bool,
    deadline: float,
) -> bool:
    """Move the QP's point to the optimum, from the rows' states. Return whether it got there.

    `is_factored` says that `lq` has the factors for these states already.
    """
    rounds = refinements = 0
    while refinements <= settings.QP_MOST_REFINEMENTS:
        _weigh(rows)
        if not is_factored:
            rounds, refinements = rounds + 1, 0
            if rounds > settings.QP_MOST_ROUNDS or expired(deadline):
                return False
            row_weights.factor(stages, lq, qp, rows)
        row_weights.find_step(stages, lq, qp, rows, True)
        row_weights.take_step(qp, rows, 1.0)
        changes, miss = _update_states(rows)
        is_factored = changes == 0
        # Stiff rows cost the factors half their digits, which a second step on them wins back.
        if is_factored and refinements > 0 and miss <= settings.QP_ACTIVE_MISS:
            return True
        refinements += 1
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
    cost = plan_cost(stages, qp.point, stages.reference, 1.0, stages.f) + gap
    return cost if np.isfinite(cost) else np.inf
