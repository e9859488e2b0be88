"""One QP, and the choice of the method that solves it.

The dual active-set method is the quickest while few rows are active, but each row costs more than
the one before. If the last solution had many, the primal-dual method starts from those. Without
such a guess, or with a bad one, the interior-point method finds one. What these do not solve goes
back to the dual method, which also proves that a QP is infeasible.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import clear, copy
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.problem.stages import TOLERANCE, Stages, bounds_a_slack, count_beyond
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import active_set, barrier, primal_dual, riccati, row_weights
from nnmpc_torch.solvers.qp.active_set import ANY_NUMBER, CROWDED, SOLVED, ActiveSet
from nnmpc_torch.solvers.qp.barrier import Barrier
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.solvers.qp.row_weights import ACTIVE, BROKEN, WeightedRows
from nnmpc_torch.support.checks import Array

# The method in use. The first two are the dual one: while few rows are active, or to the end.
DUAL_FIRST, DUAL_ONLY, PRIMAL_DUAL, INTERIOR_POINT = range(4)


class QuadraticProgram(Struct):
    """The QP over the dynamics in `lq` and the rows in `qp`, which also gets the solution.

    The start is the first state of `qp.centre`. `guess` (N + 1, rows) holds each row's state in the
    last solution, where `guessed` were not inactive. More than `crowd` of them are many.
    """

    lq: Riccati
    qp: ActiveSet
    rows: WeightedRows
    barrier: Barrier
    guess: NDArray[np.int8]
    crowd: int
    guessed: int = variable(default=0)
    obeys_dynamics: bool = variable(default=False)  # whether the centre does
    has_plain_factors: bool = variable(default=False)  # those of the cost alone
    method: int = variable(default=DUAL_FIRST)
    allowed_loss: float = variable(default=0.0)  # the primal-dual method may stop this far short
    free_cost: float = variable(default=0.0)


def program_fields(stages: Stages, pooled: int) -> dict[str, Any]:
    """Return the fields of a `QuadraticProgram` with room for this many pooled rows."""
    lq = riccati.allocate(stages)
    qp = active_set.allocate(stages, lq, pooled)
    rows = row_weights.allocate(stages, qp)
    return {
        "lq": lq,
        "qp": qp,
        "rows": rows,
        "barrier": barrier.allocate(rows),
        "guess": np.zeros(stages.bound.shape, np.int8),
        "crowd": settings.QP_LEAST_CROWD + int(settings.QP_CROWD_PER_ENTRY * lq.width),
    }


@shared
def begin_dual(
    stages: Stages, program: QuadraticProgram, reference: Array, linear_share: float
) -> bool:
    """Start the dual method, as `active_set.begin` does. Return whether the cost is finite."""
    lq, qp = program.lq, program.qp
    if not program.has_plain_factors:
        active_set.set_hessians(stages, lq, qp, len(lq.offset))
        riccati.factor(lq, len(lq.offset))
    program.has_plain_factors = True
    copy(qp.free, qp.centre)
    if not program.obeys_dynamics:
        active_set.follow_feedback(lq, qp)
    program.free_cost = active_set.begin(stages, lq, qp, reference, linear_share)
    return np.isfinite(program.free_cost)


@inlined
def shift_guess(program: QuadraticProgram) -> None:
    """Move the guess on by a stage. The last stage with an input also keeps what it had."""
    guess, last = program.guess, len(program.guess) - 1
    if program.guessed:
        copy(guess[: last - 1], guess[1:last])
        for row in range(guess.shape[1]):
            guess[last - 1, row] = max(guess[last - 1, row], guess[last, row])


@inner
def _keep_as_guess(stages: Stages, program: QuadraticProgram) -> None:
    qp, rows = program.qp, program.guess.shape[1]
    clear(program.guess)
    program.guessed = 0
    for place in range(qp.active):
        k, row = qp.ids[place] // rows, qp.ids[place] % rows
        if k >= 0 and not bounds_a_slack(stages, row):
            slack, program.guessed = stages.kinds[row], program.guessed + 1
            is_broken = slack >= 0 and qp.point[k, slack] > TOLERANCE * stages.scale[row]
            program.guess[k, row] = BROKEN if is_broken else ACTIVE


@inner
def _list_rows(stages: Stages, program: QuadraticProgram) -> None:
    rows = program.rows
    row_weights.list_rows(stages, program.qp, rows)
    for i in range(rows.count):
        rows.states[i] = program.guess[rows.stages[i], rows.places[i]]


@shared
def begin(stages: Stages, program: QuadraticProgram, method: int, allowed_loss: float) -> None:
    """Take the stages' own bounds and no pooled rows, and start the method that suits the guess."""
    qp = program.qp
    copy(qp.bound, stages.bound)
    qp.pooled, program.method, program.allowed_loss = 0, method, allowed_loss
    is_crowded = method == DUAL_FIRST and program.guessed > program.crowd
    if is_crowded and program.obeys_dynamics:
        copy(qp.point, qp.centre)
    else:
        begin_dual(stages, program, stages.reference, 1.0)
    if is_crowded:
        _list_rows(stages, program)
        program.method = PRIMAL_DUAL


@inlined
def _solve_by_stages(stages: Stages, program: QuadraticProgram, deadline: float) -> float:
    lq, qp, rows = program.lq, program.qp, program.rows
    program.has_plain_factors = False
    row_weights.measure(stages, qp, rows)
    for _ in range(2):
        is_cold, program.method = program.method == INTERIOR_POINT, PRIMAL_DUAL
        if is_cold and not barrier.find_states(stages, lq, qp, rows, program.barrier, deadline):
            break
        if primal_dual.settle(stages, lq, qp, rows, program.allowed_loss, deadline):
            return primal_dual.conclude(stages, qp, rows)
        if is_cold:
            break
        program.method = INTERIOR_POINT
    return np.inf


@inlined
def _most_active(stages: Stages, program: QuadraticProgram) -> int:
    """Return how many rows the dual method may add before the interior-point method is quicker."""
    if program.method == DUAL_ONLY:
        return ANY_NUMBER
    qp, most, exceeded = program.qp, settings.QP_COLD_CROWD * program.crowd, 0.0
    for k in range(len(qp.point) if active_set.variables(qp) > most else 0):
        exceeded += count_beyond(stages, qp.point[k], qp.bound[k], stages.slack, TOLERANCE)
    return 0 if exceeded > settings.QP_EXCEEDED_PER_ACTIVE * most else most


@shared
def solve(stages: Stages, program: QuadraticProgram, deadline: float) -> float:
    """Return the optimal cost, or infinity. Since the last call, rows may be tighter or more."""
    lq, qp = program.lq, program.qp
    while True:
        if program.method >= PRIMAL_DUAL:
            cost = _solve_by_stages(stages, program, deadline)
            if cost < np.inf:
                _keep_as_guess(stages, program)
                return cost
            program.method = DUAL_ONLY
            begin_dual(stages, program, stages.reference, 1.0)
        if not np.isfinite(program.free_cost):
            return np.inf
        most = _most_active(stages, program)
        ending, distance = active_set.solve(stages, lq, qp, np.inf, most, deadline)
        if ending == SOLVED:
            _keep_as_guess(stages, program)
            return program.free_cost + distance
        if ending != CROWDED:
            return np.inf
        _list_rows(stages, program)
        program.method = INTERIOR_POINT
