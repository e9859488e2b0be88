"""Where descent starts from, and what is left if it finds no plan."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel, shared
from nnmpc_torch.network.packed import FRESH, PackedNetwork
from nnmpc_torch.problem.stages import TOLERANCE, Stages, price_range, violation
from nnmpc_torch.solvers import stops
from nnmpc_torch.solvers.sqp.gauss_newton import (
    ALIKE,
    Sqp,
    accept,
    gain_needed,
    is_exact,
    is_inexact,
    is_spent,
    linearise_at,
    run_sqp,
    settle,
    try_plan,
    try_point,
)
from nnmpc_torch.solvers.sqp.subproblem import solve_qp, solve_relaxing_rows
from nnmpc_torch.support.checks import Array

# Where the first guess comes from. The last two are `guide`: GIVEN is a whole plan, and ANOTHER
# need not obey the dynamics, and competes with the best plan so far.
COLD, SHIFTED, GIVEN, ANOTHER = range(4)


@inlined
def _first_guess(stages: Stages, work: Sqp, start: Array, origin: int) -> None:
    guide, last = work.guide, len(stages.bias)
    if origin == COLD:
        copy(guide, stages.reference)
    elif origin == SHIFTED:
        copy(guide[:last], work.best[1:])
        # The new last input is the terminal feedback's, which keeps a terminal set.
        state, target, gain = guide[last - 1], stages.reference[last], work.feedback[last]
        for j in range(stages.u, stages.slack):
            value = stages.reference[last - 1, j]
            for i in range(stages.u):
                value += gain[j, i] * (state[i] - target[i])
            state[j] = guide[last - 2, j] if stages.held < last else value
        # A replay cannot feed back the first state's distance, since `start` overwrites it here.
        for j in range(stages.u, stages.slack):
            for i in range(stages.u):
                guide[0, j] += work.feedback[0, j, i] * (start[i] - guide[0, i])
    copy(guide[0, : stages.u], start)


@inlined
def _is_doomed(stages: Stages, plan: Array) -> bool:
    """Whether a state that neither the input nor the network moves breaks its limit at step 1."""
    zeta, bound, width = plan[1], stages.bound[1], plan.shape[1]
    for i in range(stages.x, stages.u):
        if max(zeta[i] - bound[i], -zeta[i] - bound[width + i]) > TOLERANCE * stages.scale[i]:
            moved = 0.0
            for j in range(stages.u, width):
                moved += abs(stages.transition[i, j])
            if moved == 0.0:
                return True
    return False


@inner
def _take_least_violating(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> tuple[float, float]:
    """Replay the cheapest plan of the linearised piece among those that break its rows least."""
    if not solve_relaxing_rows(stages, work.subproblem, start, deadline):
        return try_plan(
            network, stages, work, start, work.subproblem.qp.free, work.subproblem.lq.gain, 0
        )
    cost, scaled_violation = try_point(network, stages, work, start, 1)
    if scaled_violation <= (1.0 + ALIKE) * work.least_scaled_violation:
        copy(work.nearest, work.trial)
    return cost, scaled_violation


@inlined
def _start_from_guide(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    origin: int,
    deadline: float,
) -> bool:
    """Set `current`. Returns whether it is worth descending from."""
    subproblem, guide = work.subproblem, work.guide
    # However late it is, the guess itself is replayed: it is the checked fallback.
    cost, scaled_violation = try_plan(network, stages, work, start, guide, work.feedback, 0)
    if not work.scaled_violation < scaled_violation:
        accept(work, cost, scaled_violation)
    if origin == GIVEN or (expired(deadline) and scaled_violation <= TOLERANCE):
        return True
    # An unstable plant leaves an open-loop guess, so linearise on the guess's own states.
    doomed = _is_doomed(stages, work.trial)
    linearise_at(network, stages, work, guide, FRESH)
    solved = not doomed and solve_qp(network, stages, subproblem, start, False, deadline) < np.inf
    if solved:
        cost, scaled_violation = try_point(network, stages, work, start, is_inexact(work))
    elif doomed or is_inexact(work):
        cost, scaled_violation = _take_least_violating(network, stages, work, start, deadline)
    else:
        cost, scaled_violation = try_plan(
            network, stages, work, start, subproblem.qp.free, subproblem.lq.gain, 0
        )
    both_hold = max(scaled_violation, work.scaled_violation) <= TOLERANCE
    if origin != SHIFTED or (
        cost <= work.cost if both_hold else scaled_violation < work.scaled_violation
    ):
        accept(work, cost, scaled_violation)
        if solved and is_exact(network, work):
            settle(work)
    return not doomed


@inlined
def _restart(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    origin: int,
    deadline: float,
) -> None:
    """From the target's inputs after a cold start; then from other guesses until one succeeds."""
    guide, horizon = work.guide, len(stages.bias)
    for attempt in range(-1, len(work.guesses)):
        wanted = (
            attempt < 0 and origin == COLD and not (gain_needed(work) > 0.0 and work.stationary)
        )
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
    """Leave the best plan that descent finds in `best`; its cost is infinite if there is none."""
    _first_guess(stages, work, start, origin)
    if origin != ANOTHER:
        work.best_cost, work.least_scaled_violation, work.iterations = np.inf, np.inf, 0
    work.scaled_violation, work.stationary, work.stop = np.inf, False, stops.NO_PROGRESS
    cheapest, _, work.price_size = price_range(stages, stages.bound)
    work.floor = cheapest - TOLERANCE * work.price_size
    if origin == SHIFTED and not expired(deadline):  # under the last solve's feedback
        cost, scaled_violation = try_plan(
            network, stages, work, start, work.guide, work.subproblem.lq.gain, 0
        )
        accept(work, cost, scaled_violation)
    if work.scaled_violation <= TOLERANCE or _start_from_guide(
        network, stages, work, start, origin, deadline
    ):
        if not work.stationary:
            run_sqp(network, stages, work, start, deadline)
        _restart(network, stages, work, start, origin, deadline)
    if work.best_cost == np.inf and work.least_scaled_violation < np.inf:
        if not (is_spent(work) or expired(deadline)):
            linearise_at(network, stages, work, work.nearest, FRESH)
            _take_least_violating(network, stages, work, start, deadline)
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
    """That of `best`. Without a plan, that becomes the least violating one, if there is any."""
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
    """(cost, violation) of `best`, the iterations, and why it stopped."""
    find_plan(network, stages, work, start, origin, deadline)
    return work.best_cost, final_violation(stages, work), work.iterations, work.stop
