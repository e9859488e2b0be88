"""One QP, and the choice of the method that solves it.

The dual active-set method is the quickest while few rows are active, but each row costs more than
the one before. With more of them, the primal-dual method takes over, and the interior-point method
finds it a start if it cycles. What neither solves goes back to the dual method, which also proves
that a QP is infeasible.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.problem.stages import Stages, count_beyond
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import active_set, barrier, primal_dual, riccati, row_weights
from nnmpc_torch.solvers.qp.active_set import ANY_NUMBER, CROWDED, SOLVED, ActiveSet
from nnmpc_torch.solvers.qp.barrier import Barrier
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.solvers.qp.row_weights import WeightedRows
from nnmpc_torch.support.checks import Array

# The method in use: the dual one while few rows are active, the primal-dual one, or the dual one to
# the end.
DUAL_FIRST, PRIMAL_DUAL, DUAL_ONLY = range(3)


class QuadraticProgram(Struct):
    """The QP over the dynamics in `lq` and the rows in `qp`, which also gets the solution.

    `origin` is a plan whose first state is the start, and whose active rows are the first guess.
    `crowd` is the number of active rows at which the dual method hands over.
    """

    lq: Riccati
    qp: ActiveSet
    rows: WeightedRows
    barrier: Barrier
    origin: Array
    crowd: int
    obeys_dynamics: bool = variable(default=False)  # whether `origin` does
    has_plain_factors: bool = variable(default=False)  # those of the cost alone
    has_settled: bool = variable(default=False)  # whether they are those of the rows' states
    method: int = variable(default=DUAL_FIRST)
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
        "origin": np.zeros_like(stages.reference),
        "crowd": settings.QP_LEAST_CROWD + int(settings.QP_CROWD_PER_ENTRY * lq.width),
    }


@shared
def begin_dual(
    stages: Stages, program: QuadraticProgram, reference: Array, linear_share: float
) -> bool:
    """Start the dual method, as `active_set.begin` does. Return whether the cost is finite."""
    lq, qp = program.lq, program.qp
    if not program.has_plain_factors:
        riccati.set_hessians(stages, lq)
        riccati.factor(lq)
    program.has_plain_factors, program.has_settled = True, False
    copy(qp.free, program.origin)
    if not program.obeys_dynamics:
        active_set.follow_feedback(lq, qp)
    program.free_cost = active_set.begin(stages, lq, qp, reference, linear_share, 0.0)
    return np.isfinite(program.free_cost)


@inner
def _begin_primal_dual(stages: Stages, program: QuadraticProgram, guess: Array) -> None:
    row_weights.list_rows(stages, program.qp, program.rows)
    row_weights.measure(stages, program.qp, program.rows, guess)
    primal_dual.guess_states(program.rows)
    program.method, program.has_settled = PRIMAL_DUAL, False


@inlined
def begin(stages: Stages, program: QuadraticProgram, method: int) -> None:
    """Take the stages' own bounds and no pooled rows, and start the method that suits `origin`."""
    qp, origin, near = program.qp, program.origin, 0.0
    copy(qp.bound, stages.bound)
    qp.pooled, program.method = 0, method
    for k in range(len(origin) if method == DUAL_FIRST else 0):
        near += count_beyond(stages, origin[k], qp.bound[k], stages.slack, -settings.QP_NEAR_ROW)
    is_crowded = near > settings.QP_CROWDED_GUESS * program.crowd
    if is_crowded and program.obeys_dynamics:
        copy(qp.point, origin)
    else:
        begin_dual(stages, program, stages.reference, 1.0)
    if is_crowded:
        _begin_primal_dual(stages, program, origin)


@inlined
def _solve_primal_dual(stages: Stages, program: QuadraticProgram, deadline: float) -> float:
    lq, qp, rows = program.lq, program.qp, program.rows
    program.has_plain_factors = False
    copy(qp.free, qp.point)  # a failed round may end anywhere
    for attempt in range(2):
        row_weights.measure(stages, qp, rows, qp.point)
        if attempt and not barrier.find_states(stages, lq, qp, rows, program.barrier, deadline):
            break
        is_factored = program.has_settled and attempt == 0
        program.has_settled = primal_dual.settle(stages, lq, qp, rows, is_factored, deadline)
        if program.has_settled:
            return primal_dual.conclude(stages, qp, rows)
        copy(qp.point, qp.free)
    return np.inf


@shared
def solve(stages: Stages, program: QuadraticProgram, deadline: float) -> float:
    """Return the optimal cost, or infinity. Since the last call, rows may be tighter or more."""
    lq, qp = program.lq, program.qp
    while True:
        if program.method == PRIMAL_DUAL:
            cost = _solve_primal_dual(stages, program, deadline)
            if cost < np.inf:
                return cost
            program.method = DUAL_ONLY
            begin_dual(stages, program, stages.reference, 1.0)
        if not np.isfinite(program.free_cost):
            return np.inf
        most = program.crowd if program.method == DUAL_FIRST else ANY_NUMBER
        ending, distance = active_set.solve(stages, lq, qp, np.inf, most, deadline)
        if ending != CROWDED:
            return program.free_cost + distance if ending == SOLVED else np.inf
        _begin_primal_dual(stages, program, qp.point)
