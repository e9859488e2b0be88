"""Where SQP starts from, and what is left if it finds no plan."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel, shared
from nnmpc_torch.network.packed import FRESH, PackedNetwork
from nnmpc_torch.problem.stages import TOLERANCE, Stages, price_range, violation
from nnmpc_torch.solvers import stops
from nnmpc_torch.solvers.qp.program import shift_guess
from nnmpc_torch.solvers.sqp import log_rows
from nnmpc_torch.solvers.sqp.damping import forget
from nnmpc_torch.solvers.sqp.first_step import find_start, take_least_violating
from nnmpc_torch.solvers.sqp.gauss_newton import run_sqp
from nnmpc_torch.solvers.sqp.steps import linearise_at
from nnmpc_torch.solvers.sqp.trials import try_plan
from nnmpc_torch.solvers.sqp.workspace import (
    ANOTHER,
    COLD,
    SHIFTED,
    Sqp,
    accept,
    gain_needed,
    is_spent,
    log_current,
    log_plan,
)
from nnmpc_torch.support.checks import Array


@inlined
def _first_guess(stages: Stages, work: Sqp, start: Array, origin: int) -> None:
    """Fill `guide` with the targets or with the shifted plan, unless the caller has filled it."""
    guide, last = work.guide, len(stages.bias)
    if origin == COLD:
        copy(guide, stages.reference)
    elif origin == SHIFTED:
        copy(guide[:last], work.best[1:])
        copy(guide[last], work.best[last])
        # The new last input is the terminal feedback's, which keeps a terminal set.
        state, target, gain = guide[last - 1], stages.reference[last], work.feedback[last]
        for j in range(stages.u, stages.slack):
            value = stages.reference[last - 1, j]
            for i in range(stages.u):
                value += gain[j, i] * (state[i] - target[i])
            state[j] = guide[last - 2, j] if stages.held < last else value
        # A rollout cannot feed back the first state's distance, since `start` overwrites it here.
        for j in range(stages.u, stages.slack):
            for i in range(stages.u):
                guide[0, j] += work.feedback[0, j, i] * (start[i] - guide[0, i])
    copy(guide[0, : stages.u], start)


@inlined
def _restart(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    origin: int,
    deadline: float,
) -> None:
    """Run SQP again from the target's inputs, and then from other guesses until a plan holds.

    If a plan holds already, only a cold solve tries the target's inputs.
    """
    guide, horizon = work.guide, len(stages.bias)
    for attempt in range(-1, len(work.guesses)):
        is_good_enough = gain_needed(work) > 0.0 and work.stationary
        wanted = attempt < 0 and origin == COLD and not is_good_enough
        if is_spent(work) or expired(deadline) or (work.best_cost < np.inf and not wanted):
            return
        copy(guide, stages.reference)
        for k in range(horizon if attempt >= 0 else 0):
            for j in range(stages.u, stages.slack):
                lower, upper = -stages.bound[k, guide.shape[1] + j], stages.bound[k, j]
                guide[k, j] = lower + work.guesses[attempt, k, j] * (upper - lower)
        cost, scaled_violation = try_plan(
            network, stages, work, start, guide, work.feedback, horizon
        )
        accept(work, cost, scaled_violation)
        log_current(work, log_rows.RESTART)
        run_sqp(network, stages, work, start, deadline)


@shared
def find_plan(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    origin: int,
    deadline: float,
) -> None:
    """Leave the best plan that SQP finds in `best`. Its cost is infinite if there is none."""
    _first_guess(stages, work, start, origin)
    if origin != ANOTHER:
        work.best_cost = work.least_scaled_violation = np.inf
        work.iterations = work.log.count = 0
    work.cost = work.scaled_violation = np.inf
    work.stationary, work.stop = False, stops.NO_PROGRESS
    cheapest, _, work.price_size = price_range(stages, stages.bound)
    work.floor = cheapest - TOLERANCE * work.price_size
    copy(work.guess, work.guide)
    if origin == SHIFTED:
        shift_guess(work.subproblem)
    else:
        work.subproblem.guessed, work.last_miss = 0, 0.0
        forget(work.strays)
    if find_start(network, stages, work, start, origin, deadline):
        if not work.stationary:
            run_sqp(network, stages, work, start, deadline)
        _restart(network, stages, work, start, origin, deadline)
    if work.best_cost == np.inf and work.least_scaled_violation < np.inf:
        if not (is_spent(work) or expired(deadline)):
            linearise_at(network, stages, work, work.nearest, FRESH, False)
            cost, scaled_violation = take_least_violating(network, stages, work, start, deadline)
            work.step_length = 1.0
            log_plan(work, log_rows.RELAXED_ROWS, cost, scaled_violation)
    if work.stationary:
        work.stop = stops.CONVERGED
    elif expired(deadline):
        work.stop = stops.TIME_LIMIT
    elif is_spent(work):
        work.stop = stops.MAX_ITERATIONS
    elif work.stop == stops.CONVERGED:  # to a worse plan than the best, or to none
        work.stop = stops.NO_PROGRESS


@inner
def final_violation(stages: Stages, work: Sqp) -> float:
    """Return the violation of `best`. Without a plan, make that the least violating one."""
    if work.best_cost == np.inf:
        if work.least_scaled_violation == np.inf:
            return np.inf
        copy(work.best, work.nearest)
    return violation(stages, work.best)


@kernel
def solve_locally(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    origin: int,
    deadline: float,
) -> tuple[float, float, int, int]:
    """Return the cost and the violation of `best`, the iterations, and why SQP stopped."""
    find_plan(network, stages, work, start, origin, deadline)
    return work.best_cost, final_violation(stages, work), work.iterations, work.stop
