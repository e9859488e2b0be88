"""One iteration of SQP: linearise, and search along the step to the QP's point."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import are_equal
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.lanes import LANES, load, total, zero
from nnmpc_torch.network.packed import (
    FRESH,
    PackedNetwork,
    copy_stage,
    evaluate,
)
from nnmpc_torch.problem import HARD
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp.active_set import multiplier
from nnmpc_torch.solvers.sqp.subproblem import (
    find_nearest,
    linearise,
)
from nnmpc_torch.solvers.sqp.trials import is_exact, try_plan, try_point
from nnmpc_torch.solvers.sqp.workspace import (
    Sqp,
    accept,
    converged_gain,
    cost_scale,
    gain_needed,
    is_inexact,
)
from nnmpc_torch.support.checks import Array

# How a step ended: at an optimum, with a gain, with too small a gain, with none, or with no plan.
SETTLED, GAINED, CRAWLED, STUCK, FAILED = range(5)
TRACED = -1  # for `linearise_at`: the plan is the last rollout


@inlined
def _is_stage_of(stages: Stages, plan: Array, k: int, other: Array, bias: Array) -> bool:
    """Return whether the network sees the same at stage k as at the `other` vector and bias."""
    if not are_equal(plan[k, stages.x : stages.slack], other[stages.x :]):
        return False
    changes = zero()
    for j in range(0, len(bias), LANES):
        changes += abs(load(stages.bias[k], j) - load(bias, j))
    return total(changes) == 0.0


@inlined
def _trace_plan(network: PackedNetwork, stages: Stages, work: Sqp, plan: Array, keep: int) -> None:
    """Fill the subproblem's trace along a plan, from stages that are known where it can."""
    trace, last = work.subproblem.trace, len(plan) - 2
    may_shift = keep == FRESH and work.traced_stamp == network.stamp[0]
    for k in range(last + 1):
        if (
            may_shift
            and k < last
            and _is_stage_of(stages, plan, k, work.trial[k + 1], work.traced_bias[k + 1])
        ):
            copy_stage(network, trace, k, work.trace, k + 1)
        elif (
            keep == FRESH
            and k > 0
            and _is_stage_of(stages, plan, k, plan[k - 1], stages.bias[k - 1])
        ):
            copy_stage(network, trace, k, trace, k - 1)  # as along a target
        else:
            evaluate(network, stages.bias[k], plan[k, stages.x :], trace, k, keep)


@shared
def linearise_at(
    network: PackedNetwork, stages: Stages, work: Sqp, plan: Array, keep: int, exact: bool
) -> None:
    """Begin an iteration, by linearising at `plan`. `keep` is as for `evaluate`, or TRACED."""
    subproblem = work.subproblem
    work.iterations += 1
    work.step_length = 0.0
    if keep != TRACED:
        _trace_plan(network, stages, work, plan, keep)
    elif not network.smooth_neurons:  # for `is_exact`
        for k in range(len(plan) - 1):
            copy_stage(network, subproblem.trace, k, work.trace, k)
    trace = work.trace if keep == TRACED else subproblem.trace
    linearise(network, stages, subproblem, plan, trace, exact or not is_inexact(work))
    subproblem.obeys_dynamics = keep == TRACED


@shared
def _line_search(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    penalty: float,
    promised: float,
    length: float,
) -> float:
    """Move at most `length` towards the QP's point. Return how far, or 0 if no step is taken.

    The merit is the cost plus `penalty` times the scaled violation. With an infinite penalty it is
    the scaled violation alone.
    """
    current, guide, point = work.current, work.guide, work.subproblem.qp.point
    for _ in range(settings.SQP_STEP_LENGTHS):
        if length == 1.0:
            cost, scaled_violation = try_point(network, stages, work, start, is_inexact(work))
        else:
            for k in range(len(guide)):
                for j in range(stages.slack):
                    guide[k, j] = current[k, j] + length * (point[k, j] - current[k, j])
            cost, scaled_violation = try_plan(
                network, stages, work, start, guide, work.subproblem.lq.gain, 0
            )
        gained = work.scaled_violation - scaled_violation
        if penalty < np.inf:
            gained = work.cost - cost + penalty * gained
        if gained >= settings.SQP_SUFFICIENT_DECREASE * length * promised:
            accept(work, cost, scaled_violation)
            work.step_length = length
            return length
        length *= 0.5
        is_too_little = length * promised < gain_needed(work) * cost_scale(work)
        if is_too_little and work.scaled_violation <= TOLERANCE:
            break
    return 0.0


@shared
def take_step(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, value: float, longest: float
) -> int:
    """Step towards the solved QP's optimum, which costs `value`. Return how the step ended."""
    qp, size = work.subproblem.qp, cost_scale(work)
    no_gain = converged_gain(network)
    if work.scaled_violation <= TOLERANCE and work.cost - value <= no_gain * size:
        return SETTLED
    needed = 0.0
    for place in range(qp.active):
        row = qp.ids[place] % len(stages.scale)
        if qp.ids[place] >= 0 and stages.kinds[row] == HARD:
            needed += multiplier(qp, place) * stages.scale[row]
    penalty = max(
        settings.SQP_PENALTY_OVER_MULTIPLIERS * needed,
        settings.SQP_PENALTY_MEMORY * work.penalty,
        settings.SQP_LEAST_PENALTY * size,
    )
    work.penalty = penalty
    before = work.cost + penalty * work.scaled_violation
    size += penalty * work.scaled_violation
    length = _line_search(network, stages, work, start, penalty, before - value, longest)
    gained = before - work.cost - penalty * work.scaled_violation
    if work.scaled_violation <= TOLERANCE:
        # A step that gains what it promised shows that the linearisation was accurate.
        left = min(gained, abs(work.cost - value))
        if left < gain_needed(work) * size or (length == 1.0 and is_exact(network, work)):
            return SETTLED
    if length == 1.0 or gained > settings.SQP_STALLED_GAIN * size:
        return GAINED
    return CRAWLED if length > 0.0 else STUCK


@inner
def restore_feasibility(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> bool:
    """Take the shortest step that cuts the scaled violation by as much as the QP allows."""
    before = work.scaled_violation
    for kept in settings.SQP_RESTORATION_SHARES:
        if find_nearest(stages, work.subproblem, work.current, kept * before, deadline):
            if _line_search(network, stages, work, start, np.inf, (1.0 - kept) * before, 1.0) > 0.0:
                return True
    return False
