"""From a first guess, which need not obey the dynamics or the rows, to a start for SQP."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.network.packed import FRESH, PackedNetwork
from nnmpc_torch.problem.stages import TOLERANCE, Stages, plan_cost
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.sqp import log_rows
from nnmpc_torch.solvers.sqp.damping import damp, observe
from nnmpc_torch.solvers.sqp.steps import TRACED, linearise_at, take_step
from nnmpc_torch.solvers.sqp.subproblem import solve_qp, solve_relaxing_rows
from nnmpc_torch.solvers.sqp.trials import is_exact, try_plan, try_point
from nnmpc_torch.solvers.sqp.workspace import (
    GIVEN,
    SHIFTED,
    Sqp,
    accept,
    gain_needed,
    is_damped,
    is_inexact,
    log_current,
    log_plan,
    settle,
)
from nnmpc_torch.support.checks import Array

# Where the first step linearises: on the guess's own states; on the shifted plan's rollout, which
# breaks a row by a little; or on the shifted plan's own states, with no rollout before.
_THE_GUESS, _ITS_ROLLOUT, _THE_LAST_PLAN = range(3)


@inlined
def _is_doomed(stages: Stages, plan: Array) -> bool:
    """Return whether step 1 breaks the limit of a state that no input and no neuron moves."""
    zeta, bound, width = plan[1], stages.bound[1], plan.shape[1]
    for i in range(stages.x, stages.u):
        if max(zeta[i] - bound[i], -zeta[i] - bound[width + i]) > TOLERANCE * stages.scale[i]:
            moved = 0.0
            for j in range(stages.u, width):
                moved += abs(stages.transition[i, j])
            if moved == 0.0:
                return True
    return False


@inlined
def _try_unconstrained(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array
) -> tuple[float, float]:
    """Try the QP's optimum without any rows. The rollout clips its inputs to their limits."""
    qp, lq = work.subproblem.qp, work.subproblem.lq
    return try_plan(network, stages, work, start, qp.free, lq.gain, 0)


@inner
def take_least_violating(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> tuple[float, float]:
    """Try the cheapest plan of the linearised problem among those that break its rows least."""
    if not solve_relaxing_rows(stages, work.subproblem, deadline):
        return _try_unconstrained(network, stages, work, start)
    cost, scaled_violation = try_point(network, stages, work, start, True)
    if scaled_violation <= (1.0 + settings.SQP_SAME_VIOLATION) * work.least_scaled_violation:
        copy(work.nearest, work.trial)
    return cost, scaled_violation


@inner
def _try_guess(network: PackedNetwork, stages: Stages, work: Sqp, start: Array) -> float:
    """Roll the first guess out under the loop's own gains. Return its scaled violation."""
    cost, scaled_violation = try_plan(network, stages, work, start, work.guess, work.feedback, 0)
    log_plan(work, log_rows.GUESS, cost, scaled_violation)
    if not work.scaled_violation < scaled_violation:
        accept(work, cost, scaled_violation)
    return scaled_violation


@inlined
def _is_better(work: Sqp, cost: float, scaled_violation: float) -> bool:
    both_hold = max(scaled_violation, work.scaled_violation) <= TOLERANCE
    return cost <= work.cost if both_hold else scaled_violation < work.scaled_violation


@inner
def _try_shifted(network: PackedNetwork, stages: Stages, work: Sqp, start: Array) -> bool:
    """Roll the shifted plan out under the QP's feedback. Return whether it became `current`."""
    gain = work.subproblem.lq.gain
    cost, scaled_violation = try_plan(network, stages, work, start, work.guess, gain, 0)
    log_plan(work, log_rows.SHIFTED_PLAN, cost, scaled_violation)
    is_better = _is_better(work, cost, scaled_violation)
    if is_better:
        accept(work, cost, scaled_violation)
    return is_better


@inlined
def _is_disturbed(stages: Stages, work: Sqp, start: Array) -> bool:
    """Return whether the plant is not where the last plan said that it would be."""
    miss = 0.0
    for j in range(stages.u):
        miss = max(miss, abs(start[j] - work.best[1, j]) / stages.scale[j])
    return miss > settings.SQP_LEAST_DISTURBANCE


@inlined
def _take_first_step(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    along: int,
    is_warm: bool,
    deadline: float,
) -> bool:
    """Step from a guess that is no plan. Return whether SQP could find one from `current`."""
    subproblem, allowed_loss, doomed = work.subproblem, 0.0, False
    if along == _ITS_ROLLOUT:
        linearise_at(network, stages, work, work.current, TRACED, False)
    else:  # an unstable plant leaves an open-loop guess, so linearise on the guess's own states
        linearise_at(network, stages, work, work.guess, FRESH, False)
    if along == _THE_GUESS and is_damped(work):
        observe(stages, subproblem, work.strays, work.trial)
    if is_damped(work):
        damp(stages, subproblem, work.strays)
    if along != _THE_GUESS and gain_needed(work) > 0.0:
        size = plan_cost(stages, subproblem.qp.centre, stages.reference, 1.0, stages.slack)
        allowed_loss = gain_needed(work) * abs(size)
    if along != _THE_LAST_PLAN:
        doomed = _is_doomed(stages, work.trial)
    value = np.inf if doomed else solve_qp(stages, subproblem, allowed_loss, deadline)
    solved = value < np.inf
    if solved:
        cost, scaled_violation = try_point(network, stages, work, start, is_inexact(work))
    elif doomed or is_inexact(work):
        cost, scaled_violation = take_least_violating(network, stages, work, start, deadline)
    else:
        cost, scaled_violation = _try_unconstrained(network, stages, work, start)
    if not is_warm or _is_better(work, cost, scaled_violation):
        accept(work, cost, scaled_violation)
        work.step_length = 1.0
        if abs(cost - value) < allowed_loss or (solved and is_exact(network, work)):
            settle(work)
    is_as_promised = solved and scaled_violation <= TOLERANCE and cost <= value + allowed_loss
    if along == _THE_LAST_PLAN and not is_as_promised:
        is_overtaken = _try_shifted(network, stages, work, start)
        doomed = _is_doomed(stages, work.trial)
        if is_overtaken and solved and work.scaled_violation <= TOLERANCE:
            work.step_length = 0.0
            take_step(network, stages, work, start, value, 0.5)
    log_current(work, log_rows.GAUSS_NEWTON if solved else log_rows.RELAXED_ROWS)
    return not doomed


@inlined
def find_start(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, origin: int, deadline: float
) -> bool:
    """Make `current` a start for SQP, and return whether SQP could find a plan from there."""
    along = _THE_GUESS
    if origin == SHIFTED and not expired(deadline):
        # Nothing is promised of the shifted plan after a disturbance, so its rollout can wait.
        if (
            work.has_dear_rollouts
            and gain_needed(work) > 0.0
            and _is_disturbed(stages, work, start)
        ):
            along = _THE_LAST_PLAN
        else:
            _try_shifted(network, stages, work, start)
            if work.scaled_violation <= TOLERANCE:
                return True
            if work.scaled_violation <= settings.SQP_MENDABLE_VIOLATION:
                along = _ITS_ROLLOUT
    if along == _THE_GUESS:  # however late it is, this is rolled out: it is the checked fallback
        scaled_violation = _try_guess(network, stages, work, start)
        if origin == GIVEN or (expired(deadline) and scaled_violation <= TOLERANCE):
            return True
    is_hopeful = _take_first_step(network, stages, work, start, along, origin == SHIFTED, deadline)
    if is_hopeful and along != _THE_GUESS and work.best_cost == np.inf:
        _try_guess(network, stages, work, start)  # a tube guarantees that this holds
    return is_hopeful
