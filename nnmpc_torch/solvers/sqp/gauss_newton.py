"""Gauss–Newton SQP on the true network.

Line-searched steps cross many kinks at once, but can cycle at one. So when they stall, the plan
walks instead: it takes the optimum of its own linear region, and steps across the kinks that bind.
The cost falls at every move, and a plan that no crossing improves is a local optimum.

A plan's scaled violation is the worst excess of a hard row, divided by that row's typical size.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import are_equal, copy
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import (
    FRESH,
    KEEP_KINKS,
    PackedNetwork,
    Trace,
    allocate_trace,
    copy_stage,
    evaluate,
    slopes_differ,
)
from nnmpc_torch.problem import HARD
from nnmpc_torch.problem.stages import TOLERANCE, Stages, bounds_a_slack, roll_out, row_value
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.iteration_log import IterationLog, allocate_log, claim_row
from nnmpc_torch.solvers.qp.active_set import ActiveSet, multiplier
from nnmpc_torch.solvers.qp.program import DUAL_FIRST, solve
from nnmpc_torch.solvers.sqp import log_rows
from nnmpc_torch.solvers.sqp.damping import Strays, allocate_strays, damp, observe
from nnmpc_torch.solvers.sqp.subproblem import (
    Subproblem,
    allocate_subproblem,
    find_nearest,
    linearise,
    solve_in_region,
    solve_qp,
)
from nnmpc_torch.support.checks import Array

# How a step ended: at an optimum, with a gain, with too small a gain, with none, or with no plan.
_SETTLED, _GAINED, _CRAWLED, _STUCK, _FAILED = range(5)
TRACED = -1  # for `linearise_at`: the plan is the last rollout


class Sqp(Struct):
    """The workspace of SQP. `current` is the iterate, and `best` the cheapest plan that holds.

    A `guide` is rolled out into `trial`, which leaves `trace`. Until there is a `best`, `nearest`
    is the plan with the least scaled violation. `guess` is the first guide of a solve. With
    `has_dear_rollouts`, the biases and the weights' stamp that `trace` was made with are noted.

    `last_miss` is the most by which the last rollout missed an active hard row of its QP, in that
    row's typical size.

    `feedback` is laid out like the Riccati gains: its last is the terminal feedback, and the others
    steer the fallback along the shifted plan. `guesses` holds fixed inputs between 0 and 1, for
    restarts.

    `most_moves` limits the walk across kinks. A run ends once a step gains less than `least_gain`
    of the cost, unless it is `for_proof`: a gap can close only on a plan that has converged.
    """

    subproblem: Subproblem
    best: Array
    current: Array
    guide: Array
    guess: Array
    trial: Array
    nearest: Array
    trace: Trace
    traced_bias: Array
    feedback: Array
    guesses: Array
    strays: Strays
    log: IterationLog
    most_moves: int
    max_iterations: int  # 0 for no cap
    least_gain: float
    has_dear_rollouts: int
    for_proof: bool = variable(default=False)
    best_cost: float = variable(default=np.inf)
    stationary: bool = variable(default=False)  # whether `best` is a local optimum
    cost: float = variable(default=np.inf)  # of `current`
    scaled_violation: float = variable(default=np.inf)  # of `current`
    least_scaled_violation: float = variable(default=np.inf)
    traced_stamp: int = variable(default=-1)
    traced: bool = variable(default=False)  # whether `trace` is that of `current`
    corrected: bool = variable(default=False)  # whether the QP's rows were moved for `trial`
    last_miss: float = variable(default=0.0)
    step_length: float = variable(default=0.0)  # of this iteration; 0 until a step is taken
    penalty: float = variable(default=0.0)  # on the scaled violation, in the merit
    floor: float = variable(default=0.0)  # no plan costs less
    price_size: float = variable(default=0.0)  # the typical size of what prices add to the cost
    iterations: int = variable(default=0)
    stop: int = variable(default=stops.NO_PROGRESS)


def allocate(
    network: PackedNetwork,
    stages: Stages,
    most_moves: int,
    max_iterations: int | None,
    least_gain: float,
) -> Sqp:
    count, width = stages.reference.shape
    multiplications = network.widths[1:] @ network.widths[:-1]
    guesses = np.random.default_rng(0).uniform(size=(settings.SQP_RESTARTS, count, width))
    guesses[:3] = np.reshape([0.5, 0.0, 1.0], (3, 1, 1))  # the middle, and both ends
    guesses[3:7] = guesses[3:7, :1].round()  # corners, held over the whole horizon
    return Sqp(
        subproblem=allocate_subproblem(network, stages),
        **zeros((count, width), "best", "current", "guide", "guess", "trial", "nearest"),
        trace=allocate_trace(network, count - 1),
        traced_bias=np.zeros_like(stages.bias),
        feedback=np.zeros((count, width, width)),
        guesses=guesses,
        strays=allocate_strays(stages),
        log=allocate_log(len(log_rows.HEADER)),
        most_moves=most_moves,
        max_iterations=max_iterations or 0,
        least_gain=least_gain,
        has_dear_rollouts=int(multiplications > settings.SQP_DEAR_ROLLOUT * stages.slack**3),
    )


@inlined
def gain_needed(work: Sqp) -> float:
    """Return the relative gain below which this run stops early, or 0."""
    return 0.0 if work.for_proof else work.least_gain


@inlined
def is_inexact(work: Sqp) -> bool:
    """Return whether the run may end early, so that its steps must be made to hold at once."""
    return work.max_iterations > 0 or gain_needed(work) > 0.0


@inlined
def is_damped(work: Sqp) -> bool:
    return work.max_iterations > 0 and work.iterations <= settings.DAMPED_ITERATIONS


@inner
def log_plan(work: Sqp, kind: int, cost: float, scaled_violation: float) -> None:
    """Add a row to the log. Only an iteration has a step length and active rows."""
    row, is_iteration = work.log.rows[claim_row(work.log)], kind >= log_rows.GAUSS_NEWTON
    row[log_rows.ITERATION] = work.iterations
    row[log_rows.KIND] = kind
    row[log_rows.COST] = cost
    row[log_rows.VIOLATION] = scaled_violation
    row[log_rows.STEP_LENGTH] = work.step_length if is_iteration else np.nan
    row[log_rows.ACTIVE_ROWS] = work.subproblem.qp.active if is_iteration else np.nan
    row[log_rows.BEST_COST] = work.best_cost


@inlined
def log_current(work: Sqp, kind: int) -> None:
    """Log the iterate. A Gauss–Newton step that was taken after a correction is marked so."""
    if kind == log_rows.GAUSS_NEWTON and work.corrected and work.step_length == 1.0:
        kind = log_rows.CORRECTED
    log_plan(work, kind, work.cost, work.scaled_violation)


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
    return k if k >= 0 and stages.kinds[row] == HARD and not bounds_a_slack(
        stages, row
    ) else -1, row


@inlined
def _back_off(stages: Stages, work: Sqp) -> bool:
    """Tighten the active hard rows by more than the last miss. Return whether any moved."""
    qp, tightened = work.subproblem.qp, False
    margin = min(settings.SQP_MARGIN_OVER_MISS * work.last_miss, settings.SQP_WIDEST_MARGIN)
    for place in range(qp.active if margin > TOLERANCE else 0):
        k, row = _hard_row(stages, qp, place)
        if k > 0:
            qp.bound[k, row] -= margin * stages.scale[row]
            tightened = True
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
def _tighten_missed_rows(stages: Stages, work: Sqp, worst: float) -> bool:
    """Tighten the QP's hard rows that `trial` breaks, and return whether there was one.

    Rows that it missed, and only just keeps, are tightened too: the correction could break them.
    """
    qp, tightened = work.subproblem.qp, False
    for k in range(1, len(qp.bound)):
        for row in range(len(stages.kinds)):
            if stages.bound[k, row] < np.inf and stages.kinds[row] == HARD:
                value, size = row_value(stages.rows, work.trial[k], row), stages.scale[row]
                planned, excess = (
                    row_value(stages.rows, qp.point[k], row),
                    value - stages.bound[k, row],
                )
                room = settings.SQP_CORRECTION_ROOM * worst * size
                is_missed = abs(value - planned) > TOLERANCE * size and not bounds_a_slack(
                    stages, row
                )
                if excess > TOLERANCE * size or (is_missed and excess > -room):
                    back_off = max(settings.SQP_CORRECTION_BACK_OFF * excess, excess + room)
                    qp.bound[k, row] = planned - back_off
                    tightened = True
    return tightened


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
    if is_moved and not _solve_again(stages, work):  # then there is no room for the margins
        corrects = solve_qp(stages, work.subproblem, 0.0, np.inf) < np.inf
    is_last_chance = is_spent(work) and work.best_cost == np.inf
    most = settings.SQP_LAST_CORRECTIONS if is_last_chance else settings.SQP_MOST_CORRECTIONS
    for done in range(most + 1):
        cost, scaled_violation = try_plan(network, stages, work, start, qp.point, lq.gain, 0)
        work.corrected = is_moved or done > 0
        if done == 0 and corrects:
            work.last_miss = _measure_miss(stages, work)
        if done == 0 and is_damped(work):
            observe(stages, work.subproblem, work.strays, work.trial)
        if not (
            corrects
            and TOLERANCE < scaled_violation < np.inf
            and done < most
            and _tighten_missed_rows(stages, work, scaled_violation)
            and _solve_again(stages, work)
        ):
            break
    return cost, scaled_violation


@inlined
def accept(work: Sqp, cost: float, scaled_violation: float) -> None:
    """Make `trial` the iterate."""
    copy(work.current, work.trial)
    work.cost, work.scaled_violation, work.traced = cost, scaled_violation, True


@inlined
def is_spent(work: Sqp) -> bool:
    """Return whether the cap on iterations is reached."""
    return 0 < work.max_iterations <= work.iterations


@inlined
def _cost_scale(work: Sqp) -> float:
    """Return the scale against which a change in cost is judged. Prices may cancel in a cost."""
    return abs(work.cost) + work.price_size


@inlined
def _no_gain(network: PackedNetwork) -> float:
    """Return the relative gain below which SQP has converged."""
    if network.smooth_neurons:
        return settings.SQP_CONVERGED_GAIN_SMOOTH
    return settings.SQP_CONVERGED_GAIN


@inner
def settle(work: Sqp) -> None:
    """Take `current` as a local optimum. It becomes `best` if it holds and is as cheap."""
    is_as_cheap = work.cost <= work.best_cost + settings.SQP_SAME_COST * _cost_scale(work) + 1e-20
    if work.scaled_violation <= TOLERANCE and is_as_cheap:
        copy(work.best, work.current)
        work.best_cost, work.stationary = work.cost, True


@inner
def is_exact(network: PackedNetwork, work: Sqp) -> bool:
    """Return whether the last rollout stayed in the QP's linear region, and is its optimum."""
    if network.smooth_neurons or work.corrected or work.subproblem.qp.is_damped:
        return False
    for k in range(len(work.trace.slopes)):
        if slopes_differ(network, work.subproblem.trace.slopes[k], work.trace.slopes[k]):
            return False
    return True


@inlined
def _is_stage_of(stages: Stages, plan: Array, k: int, other: Array, bias: Array) -> bool:
    """Return whether the network sees the same at stage k as at the `other` vector and bias."""
    z = plan[k, stages.x : stages.slack]
    return are_equal(z, other[stages.x :]) and are_equal(stages.bias[k], bias)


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
        is_too_little = length * promised < gain_needed(work) * _cost_scale(work)
        if is_too_little and work.scaled_violation <= TOLERANCE:
            break
    return 0.0


@shared
def take_step(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, value: float, longest: float
) -> int:
    """Step towards the solved QP's optimum, which costs `value`. Return how the step ended."""
    qp, size = work.subproblem.qp, _cost_scale(work)
    no_gain = _no_gain(network)
    if work.scaled_violation <= TOLERANCE and work.cost - value <= no_gain * size:
        return _SETTLED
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
            return _SETTLED
    if length == 1.0 or gained > settings.SQP_STALLED_GAIN * size:
        return _GAINED
    return _CRAWLED if length > 0.0 else _STUCK


@inner
def _restore_feasibility(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> bool:
    """Take the shortest step that cuts the scaled violation by as much as the QP allows."""
    before = work.scaled_violation
    for kept in settings.SQP_RESTORATION_SHARES:
        if find_nearest(stages, work.subproblem, work.current, kept * before, deadline):
            if _line_search(network, stages, work, start, np.inf, (1.0 - kept) * before, 1.0) > 0.0:
                return True
    return False


@inlined
def _cross_kinks(network: PackedNetwork, subproblem: Subproblem) -> bool:
    """Flip the neurons at whose kinks the QP's point lies, and return whether any binds."""
    binding = False
    for place in range(subproblem.qp.active):
        binding |= subproblem.qp.ids[place] < 0
    # Neurons that share a kink must cross together, so all that are on one do.
    for k in range(len(subproblem.trace.values) if binding else 0):
        for row in range(1, len(network.widths) - 1):
            values, on = subproblem.trace.values[k, row], subproblem.trace.slopes[k, row]
            for j in range(network.kinked[row]):
                if abs(values[j]) <= 10 * settings.SQP_KINK_TOLERANCE * abs(
                    network.size[row - 1, j]
                ):
                    on[j] = 1.0 - on[j]
    return binding


@inlined
def _move_in_region(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, value: float
) -> int:
    """Move to the optimum of the QP that is confined to a linear region, which costs `value`."""
    if network.smooth_neurons:  # the region's optimum takes several steps
        return take_step(network, stages, work, start, value, 1.0)
    qp, lq = work.subproblem.qp, work.subproblem.lq
    cost, scaled_violation = try_plan(network, stages, work, start, qp.point, lq.gain, 0)
    if scaled_violation > TOLERANCE:
        return _FAILED
    accept(work, cost, scaled_violation)
    work.step_length = 1.0
    return _SETTLED


@inlined
def _walk_across_kinks(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> int:
    """Go to the optimum of one linear region after another, and return why the walk stopped."""
    subproblem, before = work.subproblem, np.inf
    no_gain = _no_gain(network)
    for move in range(work.most_moves):
        if expired(deadline) or is_spent(work):
            return stops.NO_PROGRESS
        linearise_at(network, stages, work, work.current, KEEP_KINKS if move > 0 else FRESH, True)
        value = solve_in_region(network, stages, subproblem, DUAL_FIRST, deadline)
        ending = _FAILED
        if value < np.inf:
            ending = _move_in_region(network, stages, work, start, value)
        log_current(work, log_rows.KINK_WALK)
        if ending == _FAILED:
            return stops.NO_PROGRESS
        if _GAINED <= ending <= _CRAWLED:
            continue
        if not (
            work.cost < before - no_gain * _cost_scale(work) and _cross_kinks(network, subproblem)
        ):
            settle(work)
            return stops.CONVERGED
        before = work.cost
    return stops.MAX_ITERATIONS


@inlined
def _rejoins(stages: Stages, work: Sqp) -> bool:
    """Return whether the iterate has all but come back to the local optimum that is known."""
    above = (work.cost - work.best_cost) / _cost_scale(work)
    if not (work.stationary and 0.0 <= above <= settings.SQP_SAME_BASIN_COST):
        return False
    distance = 0.0
    for k in range(len(work.best)):
        for j in range(stages.x, stages.slack):
            distance = max(distance, abs(work.current[k, j] - work.best[k, j]) / stages.scale[j])
    return distance <= settings.SQP_SAME_BASIN_DISTANCE


@shared
def run_sqp(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> None:
    """Go from `current`, which need not be feasible, to a local optimum."""
    work.penalty, work.stop = 0.0, stops.NO_PROGRESS
    for step in range(settings.SQP_MOST_STEPS + settings.SQP_LAST_RESTORATIONS):
        if not work.cost < np.inf or expired(deadline) or is_spent(work) or _rejoins(stages, work):
            return
        linearise_at(network, stages, work, work.current, TRACED if work.traced else FRESH, False)
        if is_damped(work):
            damp(stages, work.subproblem, work.strays)
        ending = _STUCK
        if step < settings.SQP_MOST_STEPS:
            allowed_loss = gain_needed(work) * _cost_scale(work)
            value = solve_qp(stages, work.subproblem, allowed_loss, deadline)
            ending = (
                take_step(network, stages, work, start, value, 1.0) if value < np.inf else _STUCK
            )
        if ending == _STUCK and work.scaled_violation > TOLERANCE:
            restored = _restore_feasibility(network, stages, work, start, deadline)
            log_current(work, log_rows.RESTORATION)
            if restored:
                continue
            break
        if ending == _SETTLED:
            settle(work)
        log_current(work, log_rows.GAUSS_NEWTON)
        if ending == _SETTLED:
            return
        if ending != _GAINED and work.scaled_violation <= TOLERANCE:
            break
    work.stop = _walk_across_kinks(network, stages, work, start, deadline)
