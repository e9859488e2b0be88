"""Local descent on the true network.

Line-searched Gauss–Newton steps cross many kinks at once, but can cycle at one. So when they stall,
the plan walks instead: it takes the optimum of its own piece, and steps across the kinks that bind.
The cost falls at every move, and a plan that no crossing improves is a local optimum.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import (
    FRESH,
    KEEP_KINKS,
    PackedNetwork,
    Trace,
    allocate_trace,
    copy_trace,
    slopes_differ,
)
from nnmpc_torch.problem import HARD
from nnmpc_torch.problem.stages import TOLERANCE, Stages, roll_out, row_value
from nnmpc_torch.solvers import stops
from nnmpc_torch.solvers.qp.active_set import SOLVED, multiplier, solve
from nnmpc_torch.solvers.sqp.subproblem import (
    KINK,
    TRACED,
    Subproblem,
    allocate_subproblem,
    find_nearest,
    linearise,
    solve_qp,
)
from nnmpc_torch.support.checks import Array

_SETTLED, _GAINED, _CRAWLED, _STUCK = range(4)  # how a step ended

# Gains, relative to the size of the cost.
_ROUNDING = 1e-13  # this is no gain
_SMOOTH_ENOUGH = 1e-10  # nor is this on a smooth network, where steps converge only linearly
_WORTH_A_STEP = 1e-5  # a shortened step that gains less has stalled
_SAME_COST = 1e-8  # a local optimum replaces a plan that tolerances made this much cheaper

_MOST_STEPS = 40  # of Gauss–Newton, in one descent
_LAST_REPAIRS = 6  # steps back to feasibility after those
_HALVINGS = 7  # of a step's length
_SUFFICIENT = 0.1  # of the promised gain, for a step to be taken
_KEPT_EXCESS = (0.0, 0.3, 0.7, 0.9, 0.98)  # what a repair may leave, in the order tried
# The merit's penalty on the scaled violation is at least each of these.
_OVER_MULTIPLIERS, _OF_LAST_PENALTY, _OF_COST = 2.0, 0.5, 1e-3
_CORRECTIONS = 3  # of a step that the network's curvature takes over a limit
_BACK_OFF = 1.5  # times the excess: how far a correction pulls the row in
ALIKE = 0.01  # excesses that differ by less than this, relative, are as good as each other
_RESTARTS = 12  # guesses to try when no plan is found


class Sqp(Struct):
    """`best` is the cheapest plan that has passed the replay; `current` is the iterate.

    A `guide` is replayed into `trial`, which leaves `trace`. `feedback` is laid out like the
    Riccati gains: its last is the terminal feedback, and the others steer the fallback along the
    shifted plan. `guesses` holds fixed inputs between 0 and 1, for restarts. Until there is a
    `best`, `nearest` is the plan with the least scaled violation.

    `moves` is the longest walk. A descent ends once a step gains less than `worth` of the cost,
    unless it is `for_proof`: a gap can close only on a plan that has converged.
    """

    subproblem: Subproblem
    best: Array
    current: Array
    guide: Array
    trial: Array
    nearest: Array
    allowed: Array
    trace: Trace
    feedback: Array
    guesses: Array
    moves: int
    max_iterations: int  # 0 for no cap
    worth: float
    for_proof: bool = variable(default=False)
    best_cost: float = variable(default=np.inf)
    stationary: bool = variable(default=False)  # whether `best` is a local optimum
    cost: float = variable(default=np.inf)  # of `current`
    scaled_violation: float = variable(
        default=np.inf
    )  # its worst over a hard row, relative to the row's size
    least_scaled_violation: float = variable(default=np.inf)
    traced: bool = variable(default=False)  # whether `trace` is that of `current`
    corrected: bool = variable(default=False)  # whether the QP's rows were moved for `trial`
    penalty: float = variable(default=0.0)
    floor: float = variable(default=0.0)  # no plan costs less
    price_size: float = variable(default=0.0)
    iterations: int = variable(default=0)
    stop: int = variable(default=stops.NO_PROGRESS)


def allocate(
    network: PackedNetwork, stages: Stages, moves: int, max_iterations: int | None, worth: float
) -> Sqp:
    count, width = stages.reference.shape
    guesses = np.random.default_rng(0).uniform(size=(_RESTARTS, count, width))
    guesses[0], guesses[1], guesses[2] = 0.5, 0.0, 1.0
    guesses[3:7] = guesses[3:7, :1].round()
    return Sqp(
        subproblem=allocate_subproblem(network, stages),
        **zeros((count, width), "best", "current", "guide", "trial", "nearest"),
        allowed=np.zeros_like(stages.bound),
        trace=allocate_trace(network, count - 1),
        feedback=np.zeros((count, width, width)),
        guesses=guesses,
        moves=moves,
        max_iterations=max_iterations or 0,
        worth=worth,
    )


@inlined
def gain_needed(work: Sqp) -> float:
    return 0.0 if work.for_proof else work.worth


@inlined
def is_inexact(work: Sqp) -> int:
    """1 if the descent may end early, so that its steps must be made to hold at once."""
    return int(work.max_iterations > 0 or gain_needed(work) > 0.0)


@shared
def try_plan(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    guide: Array,
    gain: Array,
    fed: int,
) -> tuple[float, float]:
    """Replay `guide` into `trial`, which becomes `best` if it holds and is cheaper."""
    cost, scaled_violation = roll_out(
        network, stages, start, guide, gain, fed, work.trial, work.trace
    )
    if scaled_violation <= TOLERANCE and cost < work.best_cost:
        copy(work.best, work.trial)
        work.best_cost, work.stationary = cost, False
    elif (
        work.best_cost == np.inf and scaled_violation < (1.0 - ALIKE) * work.least_scaled_violation
    ):
        copy(work.nearest, work.trial)
        work.least_scaled_violation = scaled_violation
    work.traced = work.corrected = False
    return cost, scaled_violation


@inlined
def _tighten_broken_rows(stages: Stages, work: Sqp) -> bool:
    """Tighten each hard row of the QP that `trial` breaks. Returns whether there was one."""
    qp, tightened = work.subproblem.qp, False
    for k in range(1, len(qp.bound)):
        for row in range(len(stages.kinds)):
            if work.allowed[k, row] < np.inf and stages.kinds[row] == HARD:
                excess = row_value(stages.rows, work.trial[k], row) - work.allowed[k, row]
                if excess > TOLERANCE * stages.scale[row]:
                    qp.bound[k, row] = row_value(stages.rows, qp.point[k], row) - _BACK_OFF * excess
                    tightened = True
    return tightened


@shared
def try_point(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, correct: int
) -> tuple[float, float]:
    """`try_plan` on the solved QP's point. `correct` solves again while that breaks its rows."""
    qp, lq = work.subproblem.qp, work.subproblem.lq
    cost = scaled_violation = np.inf
    for done in range(_CORRECTIONS + 1):
        cost, scaled_violation = try_plan(network, stages, work, start, qp.point, lq.gain, 0)
        work.corrected = done > 0
        if not (correct and TOLERANCE < scaled_violation < np.inf and done < _CORRECTIONS):
            break
        if done == 0:
            copy(work.allowed, qp.bound)
        copy(work.guide, qp.point)
        if not (
            _tighten_broken_rows(stages, work)
            and solve(stages, lq, qp, np.inf, np.inf)[0] == SOLVED
        ):
            copy(qp.point, work.guide)
            break
    return cost, scaled_violation


@inlined
def accept(work: Sqp, cost: float, scaled_violation: float) -> None:
    copy(work.current, work.trial)
    work.cost, work.scaled_violation, work.traced = cost, scaled_violation, True


@inlined
def is_spent(work: Sqp) -> bool:
    return 0 < work.max_iterations <= work.iterations


@inlined
def _size(work: Sqp) -> float:
    """Of the cost. Prices may cancel in it."""
    return abs(work.cost) + work.price_size


@inner
def settle(work: Sqp) -> None:
    """`current` is a local optimum."""
    if (
        work.scaled_violation <= TOLERANCE
        and work.cost <= work.best_cost + _SAME_COST * _size(work) + 1e-20
    ):
        copy(work.best, work.current)
        work.best_cost, work.stationary = work.cost, True


@inner
def is_exact(network: PackedNetwork, work: Sqp) -> bool:
    """Whether the last replay stayed where the piece equals the network, and hit its optimum."""
    if network.smooth_neurons or work.corrected:
        return False
    for k in range(len(work.trace.slopes)):
        if slopes_differ(network, work.subproblem.trace.slopes[k], work.trace.slopes[k]):
            return False
    return True


@inlined
def linearise_at(network: PackedNetwork, stages: Stages, work: Sqp, plan: Array, keep: int) -> None:
    work.iterations += 1
    linearise(network, stages, work.subproblem, plan, keep)


@inlined
def _linearise_current(network: PackedNetwork, stages: Stages, work: Sqp) -> None:
    if work.traced:
        copy_trace(network, work.subproblem.trace, work.trace)
    linearise_at(network, stages, work, work.current, TRACED if work.traced else FRESH)


@inner
def _line_search(
    network: PackedNetwork,
    stages: Stages,
    work: Sqp,
    start: Array,
    penalty: float,
    promised: float,
) -> float:
    """Move towards the QP's point, and return the step's length, or 0 if no step is taken.

    The merit is the cost plus `penalty` times the scaled violation. With an infinite penalty it is
    the scaled violation alone.
    """
    current, guide, point = work.current, work.guide, work.subproblem.qp.point
    length = 1.0
    for _ in range(_HALVINGS):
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
        if gained >= _SUFFICIENT * length * promised:
            accept(work, cost, scaled_violation)
            return length
        length *= 0.5
    return 0.0


@inner
def _step(network: PackedNetwork, stages: Stages, work: Sqp, start: Array, value: float) -> int:
    """Towards the optimum of the solved QP, which costs `value`."""
    qp, size, needed = work.subproblem.qp, _size(work), 0.0
    no_gain = _SMOOTH_ENOUGH if network.smooth_neurons else _ROUNDING
    if work.scaled_violation <= TOLERANCE and work.cost - value <= no_gain * size:
        return _SETTLED
    for place in range(qp.active):
        row = qp.ids[place] % len(stages.scale)
        if qp.ids[place] >= 0 and stages.kinds[row] == HARD:
            needed += multiplier(qp, place) * stages.scale[row]
    penalty = max(_OVER_MULTIPLIERS * needed, _OF_LAST_PENALTY * work.penalty, _OF_COST * size)
    work.penalty, before = penalty, work.cost + penalty * work.scaled_violation
    size += penalty * work.scaled_violation
    length = _line_search(network, stages, work, start, penalty, before - value)
    gained = before - work.cost - penalty * work.scaled_violation
    if work.scaled_violation <= TOLERANCE:
        # A step that gains what it promised shows that its piece was accurate.
        left = min(gained, abs(work.cost - value))
        if left < gain_needed(work) * size or (length == 1.0 and is_exact(network, work)):
            return _SETTLED
    if length == 1.0 or gained > _WORTH_A_STEP * size:
        return _GAINED
    return _CRAWLED if length > 0.0 else _STUCK


@inner
def _restore_feasibility(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> bool:
    """Take the shortest step that cuts the scaled violation by as much as the QP allows."""
    scaled_violation = work.scaled_violation
    for kept in _KEPT_EXCESS:
        if find_nearest(
            stages, work.subproblem, start, work.current, kept * scaled_violation, deadline
        ):
            if (
                _line_search(network, stages, work, start, np.inf, (1.0 - kept) * scaled_violation)
                > 0.0
            ):
                return True
    return False


@inlined
def _cross_kinks(network: PackedNetwork, subproblem: Subproblem) -> bool:
    """Flip the neurons at whose kinks the QP's point lies, if any binds."""
    binding = False
    for place in range(subproblem.qp.active):
        binding |= subproblem.qp.ids[place] < 0
    # Neurons that share a kink must cross together, so all that are on one do.
    for k in range(len(subproblem.trace.values) if binding else 0):
        for row in range(1, len(network.widths) - 1):
            values, on = subproblem.trace.values[k, row], subproblem.trace.slopes[k, row]
            for j in range(network.kinked[row]):
                if abs(values[j]) <= 10 * KINK * abs(network.size[row - 1, j]):
                    on[j] = 1.0 - on[j]
    return binding


@inlined
def _walk(network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float) -> int:
    subproblem, before = work.subproblem, np.inf
    no_gain = _SMOOTH_ENOUGH if network.smooth_neurons else _ROUNDING
    for move in range(work.moves):
        if expired(deadline) or is_spent(work):
            return stops.NO_PROGRESS
        linearise_at(network, stages, work, work.current, KEEP_KINKS if move > 0 else FRESH)
        value = solve_qp(network, stages, subproblem, start, True, deadline)
        if value == np.inf:
            return stops.NO_PROGRESS
        if network.smooth_neurons:  # the piece's optimum takes several steps
            if _GAINED <= _step(network, stages, work, start, value) <= _CRAWLED:
                continue
        else:
            cost, scaled_violation = try_plan(
                network, stages, work, start, subproblem.qp.point, subproblem.lq.gain, 0
            )
            if scaled_violation > TOLERANCE:
                return stops.NO_PROGRESS
            accept(work, cost, scaled_violation)
        if not (work.cost < before - no_gain * _size(work) and _cross_kinks(network, subproblem)):
            settle(work)
            return stops.CONVERGED
        before = work.cost
    return stops.MAX_ITERATIONS


@shared
def run_sqp(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> None:
    """From `current`, which need not be feasible, to a local optimum."""
    work.penalty, work.stop = 0.0, stops.NO_PROGRESS
    for step in range(_MOST_STEPS + _LAST_REPAIRS):
        if not work.cost < np.inf or expired(deadline) or is_spent(work):
            return
        _linearise_current(network, stages, work)
        ending = _STUCK
        if step < _MOST_STEPS:
            value = solve_qp(network, stages, work.subproblem, start, False, deadline)
            ending = _step(network, stages, work, start, value) if value < np.inf else _STUCK
        if ending == _SETTLED:
            settle(work)
            return
        if ending != _GAINED and work.scaled_violation <= TOLERANCE:
            break
        if ending == _STUCK and not _restore_feasibility(network, stages, work, start, deadline):
            break
    work.stop = _walk(network, stages, work, start, deadline)
