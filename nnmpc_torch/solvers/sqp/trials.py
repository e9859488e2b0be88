"""Roll plans out on the true network, and correct those that break a row there."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.network.packed import (
    PackedNetwork,
    slopes_differ,
)
from nnmpc_torch.problem import HARD
from nnmpc_torch.problem.stages import TOLERANCE, Stages, bounds_a_slack, roll_out, row_value
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp.active_set import ActiveSet
from nnmpc_torch.solvers.qp.program import begin_dual, solve
from nnmpc_torch.solvers.sqp.damping import observe
from nnmpc_torch.solvers.sqp.workspace import Sqp, gain_needed, is_damped, is_spent
from nnmpc_torch.support.checks import Array


@shared
def try_plan(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    guide: Array,
    gain: Array,
    first_fed: int,
) -> tuple[float, float]:
    """Roll `guide` out into `trial`, and return its cost and scaled violation.

    It becomes `best` if it holds and is cheaper. `gain` and `first_fed` are as for `roll_out`.
    """
    cost, scaled_violation = roll_out(
        network, stages, start, guide, gain, first_fed, work.trial, work.trace
    )
    if work.has_dear_rollouts:
        copy(work.traced_bias, stages.bias)
        work.traced_stamp = network.stamp[0]
    violates_less = (
        scaled_violation < (1.0 - settings.SQP_SAME_VIOLATION) * work.least_scaled_violation
    )
    if scaled_violation <= TOLERANCE and cost < work.best_cost:
        copy(work.best, work.trial)
        work.best_cost, work.stationary = cost, False
    elif work.best_cost == np.inf and violates_less:
        copy(work.nearest, work.trial)
        work.least_scaled_violation = scaled_violation
    work.traced = work.corrected = False
    return cost, scaled_violation


@inlined
def _hard_row(stages: Stages, qp: ActiveSet, place: int) -> tuple[int, int]:
    """Return an active row's stage and place. The stage is −1 unless it is a hard limit."""
    k, row = qp.ids[place] // len(stages.kinds), qp.ids[place] % len(stages.kinds)
    is_hard_limit = k >= 0 and stages.kinds[row] == HARD and not bounds_a_slack(stages, row)
    return (k if is_hard_limit else -1), row


@inlined
def _back_off(stages: Stages, work: Sqp) -> bool:
    """Tighten the active hard rows by more than the last miss. Return whether the point moved."""
    subproblem, qp, tightened = work.subproblem, work.subproblem.qp, False
    margin = min(settings.SQP_MARGIN_OVER_MISS * work.last_miss, settings.SQP_WIDEST_MARGIN)
    for place in range(qp.active if margin > TOLERANCE else 0):
        k, row = _hard_row(stages, qp, place)
        if k > 0:
            if not tightened:
                copy(work.allowed, qp.bound)
            qp.bound[k, row] -= margin * stages.scale[row]
            tightened = True
    if tightened and not _solve_again(stages, work):  # there is no room for the margins
        copy(qp.bound, work.allowed)
        begin_dual(stages, subproblem, stages.reference, 1.0)
        solve(stages, subproblem, np.inf)
    return tightened


@inlined
def _measure_miss(stages: Stages, work: Sqp) -> float:
    qp, miss = work.subproblem.qp, 0.0
    for place in range(qp.active):
        k, row = _hard_row(stages, qp, place)
        if k > 0:
            beyond = row_value(stages.rows, work.trial[k], row) - qp.bound[k, row]
            miss = max(miss, abs(beyond) / stages.scale[row])
    return miss


@inlined
def _excess(stages: Stages, work: Sqp, k: int, row: int) -> float:
    """Return by how much of its size `trial` exceeds one of the QP's hard rows."""
    if stages.kinds[row] != HARD or work.allowed[k, row] == np.inf or bounds_a_slack(stages, row):
        return -np.inf
    return (row_value(stages.rows, work.trial[k], row) - work.allowed[k, row]) / stages.scale[row]


@inlined
def _tighten_missed_rows(stages: Stages, work: Sqp) -> bool:
    """Tighten the QP's hard rows that `trial` breaks, and return whether there was one.

    Rows that it missed, and only just keeps, are tightened too: the correction could break them.
    """
    qp, worst = work.subproblem.qp, 0.0
    for k in range(1, len(qp.bound)):
        for row in range(len(stages.kinds)):
            worst = max(worst, _excess(stages, work, k, row))
    room = settings.SQP_CORRECTION_ROOM * worst
    for k in range(1, len(qp.bound) if worst > TOLERANCE else 0):
        for row in range(len(stages.kinds)):
            excess, size = _excess(stages, work, k, row), stages.scale[row]
            if excess > -room:
                planned = row_value(stages.rows, qp.point[k], row)
                miss = abs(row_value(stages.rows, work.trial[k], row) - planned)
                if excess > TOLERANCE or miss > TOLERANCE * size:
                    back_off = max(settings.SQP_CORRECTION_BACK_OFF * excess, excess + room)
                    qp.bound[k, row] = planned - back_off * size
    return worst > TOLERANCE


@inner
def _solve_again(stages: Stages, work: Sqp) -> bool:
    """Solve the QP with its tighter rows. If that fails, its point stays where it was."""
    copy(work.guide, work.subproblem.qp.point)
    is_solved = solve(stages, work.subproblem, np.inf) < np.inf
    if not is_solved:
        copy(work.subproblem.qp.point, work.guide)
    return is_solved


@shared
def try_point(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, corrects: bool
) -> tuple[float, float]:
    """Try the solved QP's point as a plan, and return its cost and scaled violation.

    With `corrects`, a plan that breaks rows gets second-order corrections: those rows are
    tightened, and the QP goes on from its active set. If this may be the last step, the active
    rows back off beforehand, which mostly saves those rollouts.
    """
    qp, lq = work.subproblem.qp, work.subproblem.lq
    cost = scaled_violation = np.inf
    is_moved = corrects and (gain_needed(work) > 0.0 or is_spent(work)) and _back_off(stages, work)
    is_last_chance = is_spent(work) and work.best_cost == np.inf
    most = settings.SQP_LAST_CORRECTIONS if is_last_chance else settings.SQP_MOST_CORRECTIONS
    for done in range(most + 1):
        cost, scaled_violation = try_plan(network, stages, work, start, qp.point, lq.gain, 0)
        work.corrected = is_moved or done > 0
        if done == 0 and corrects:
            work.last_miss = _measure_miss(stages, work)
        if done == 0 and is_damped(work):
            observe(stages, work.subproblem, work.strays, work.trial)
        if not (corrects and TOLERANCE < scaled_violation < np.inf and done < most):
            break
        if not work.corrected:
            copy(work.allowed, qp.bound)
        if not (_tighten_missed_rows(stages, work) and _solve_again(stages, work)):
            break
    return cost, scaled_violation


@inner
def is_exact(network: PackedNetwork, work: Sqp) -> bool:
    """Return whether the last rollout stayed in the QP's linear region, and is its optimum."""
    if network.smooth_neurons or work.corrected or work.subproblem.qp.is_damped:
        return False
    for k in range(len(work.trace.slopes)):
        if slopes_differ(network, work.subproblem.trace.slopes[k], work.trace.slopes[k]):
            return False
    return True
