"""Local descent on the true network.

Line-searched Gauss–Newton steps cross many kinks at once, but can cycle at one. So when they stall,
the plan walks instead: it takes the optimum of its own piece, and steps across the kinks that bind.
The cost falls at every move, and a plan that no crossing improves is a local optimum.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner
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
from nnmpc_torch.solvers.sqp import pieces
from nnmpc_torch.solvers.sqp.pieces import (
    KINK,
    TRACED,
    Piece,
    find_nearest,
    linearise,
    solve_piece,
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
# The merit's penalty on the excess is at least each of these.
_OVER_MULTIPLIERS, _OF_LAST_PENALTY, _OF_COST = 2.0, 0.5, 1e-3
_CORRECTIONS = 3  # of a step that the network's curvature takes over a limit
_BACK_OFF = 1.5  # times the excess: how far a correction pulls the row in
ALIKE = 0.01  # excesses that differ by less than this, relative, are as good as each other
_RESTARTS = 12  # guesses to try when no plan is found


class Descent(Struct):
    """`best` is the cheapest plan that has passed the replay; `current` is the iterate.

    A `guide` is replayed into `trial`, which leaves `trace`. `feedback` is laid out like the
    Riccati gains: its last is the terminal feedback, and the others steer the fallback along the
    shifted plan. `guesses` holds fixed inputs between 0 and 1, for restarts. Until there is a
    `best`, `nearest` is the plan with the least excess.

    `moves` is the longest walk. A descent ends once a step gains less than `worth` of the cost,
    unless it is `for_proof`: a gap can close only on a plan that has converged.
    """

    piece: Piece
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
    excess: float = variable(
        default=np.inf
    )  # its worst over a hard row, relative to the row's size
    least_excess: float = variable(default=np.inf)
    traced: bool = variable(default=False)  # whether `trace` is that of `current`
    corrected: bool = variable(default=False)  # whether the QP's rows were moved for `trial`
    penalty: float = variable(default=0.0)
    floor: float = variable(default=0.0)  # no plan costs less
    price_size: float = variable(default=0.0)
    iterations: int = variable(default=0)
    stop: int = variable(default=stops.NO_PROGRESS)


def allocate(
    network: PackedNetwork, stages: Stages, moves: int, max_iterations: int | None, worth: float
) -> Descent:
    count, width = stages.reference.shape
    guesses = np.random.default_rng(0).uniform(size=(_RESTARTS, count, width))
    guesses[0], guesses[1], guesses[2] = 0.5, 0.0, 1.0
    guesses[3:7] = guesses[3:7, :1].round()
    return Descent(
        piece=pieces.allocate(network, stages),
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
def gain_needed(work: Descent) -> float:
    return 0.0 if work.for_proof else work.worth


@inlined
def hasty(work: Descent) -> int:
    """1 if the descent may end early, so that its steps must be made to hold at once."""
    return int(work.max_iterations > 0 or gain_needed(work) > 0.0)


@inner
def try_plan(
    network: PackedNetwork,
    stages: Stages,
    work: Descent,
    start: Array,
    guide: Array,
    gain: Array,
    fed: int,
) -> tuple[float, float]:
    """Replay `guide` into `trial`, which becomes `best` if it holds and is cheaper."""
    cost, excess = roll_out(network, stages, start, guide, gain, fed, work.trial, work.trace)
    if excess <= TOLERANCE and cost < work.best_cost:
        copy(work.best, work.trial)
        work.best_cost, work.stationary = cost, False
    elif work.best_cost == np.inf and excess < (1.0 - ALIKE) * work.least_excess:
        copy(work.nearest, work.trial)
        work.least_excess = excess
    work.traced = work.corrected = False
    return cost, excess


@inlined
def _pull_in(stages: Stages, work: Descent) -> bool:
    """Tighten each hard row of the QP that `trial` breaks. Returns whether there was one."""
    qp, pulled = work.piece.qp, False
    for k in range(1, len(qp.bound)):
        for row in range(len(stages.kinds)):
            if work.allowed[k, row] < np.inf and stages.kinds[row] == HARD:
                excess = row_value(stages.rows, work.trial[k], row) - work.allowed[k, row]
                if excess > TOLERANCE * stages.scale[row]:
                    qp.bound[k, row] = row_value(stages.rows, qp.point[k], row) - _BACK_OFF * excess
                    pulled = True
    return pulled


@inner
def try_point(
    network: PackedNetwork, stages: Stages, work: Descent, start: Array, correct: int
) -> tuple[float, float]:
    """`try_plan` on the solved QP's point. `correct` solves again while that breaks its rows."""
    qp, lq = work.piece.qp, work.piece.lq
    cost = excess = np.inf
    for done in range(_CORRECTIONS + 1):
        cost, excess = try_plan(network, stages, work, start, qp.point, lq.gain, 0)
        work.corrected = done > 0
        if not (correct and TOLERANCE < excess < np.inf and done < _CORRECTIONS):
            break
        if done == 0:
            copy(work.allowed, qp.bound)
        copy(work.guide, qp.point)
        if not (_pull_in(stages, work) and solve(stages, lq, qp, np.inf, np.inf)[0] == SOLVED):
            copy(qp.point, work.guide)
            break
    return cost, excess


@inlined
def accept(work: Descent, cost: float, excess: float) -> None:
    copy(work.current, work.trial)
    work.cost, work.excess, work.traced = cost, excess, True


@inlined
def is_spent(work: Descent) -> bool:
    return 0 < work.max_iterations <= work.iterations


@inlined
def _size(work: Descent) -> float:
    """Of the cost. Prices may cancel in it."""
    return abs(work.cost) + work.price_size


@inner
def settle(work: Descent) -> None:
    """`current` is a local optimum."""
    if work.excess <= TOLERANCE and work.cost <= work.best_cost + _SAME_COST * _size(work) + 1e-20:
        copy(work.best, work.current)
        work.best_cost, work.stationary = work.cost, True


@inner
def is_exact(network: PackedNetwork, work: Descent) -> bool:
    """Whether the last replay stayed where the piece equals the network, and hit its optimum."""
    if network.smooth_neurons or work.corrected:
        return False
    for k in range(len(work.trace.slopes)):
        if slopes_differ(network, work.piece.trace.slopes[k], work.trace.slopes[k]):
            return False
    return True


@inlined
def linearise_at(
    network: PackedNetwork, stages: Stages, work: Descent, plan: Array, keep: int
) -> None:
    work.iterations += 1
    linearise(network, stages, work.piece, plan, keep)


@inlined
def _linearise_current(network: PackedNetwork, stages: Stages, work: Descent) -> None:
    if work.traced:
        copy_trace(network, work.piece.trace, work.trace)
    linearise_at(network, stages, work, work.current, TRACED if work.traced else FRESH)


@inner
def _line_search(
    network: PackedNetwork,
    stages: Stages,
    work: Descent,
    start: Array,
    penalty: float,
    promised: float,
) -> float:
    """Move towards the QP's point; return the step's length, or 0.

    The merit is the cost plus `penalty` times the excess, or the excess alone if that is inf.
    """
    current, guide, point = work.current, work.guide, work.piece.qp.point
    length = 1.0
    for _ in range(_HALVINGS):
        if length == 1.0:
            cost, excess = try_point(network, stages, work, start, hasty(work))
        else:
            for k in range(len(guide)):
                for j in range(stages.slack):
                    guide[k, j] = current[k, j] + length * (point[k, j] - current[k, j])
            cost, excess = try_plan(network, stages, work, start, guide, work.piece.lq.gain, 0)
        gained = work.excess - excess
        if penalty < np.inf:
            gained = work.cost - cost + penalty * gained
        if gained >= _SUFFICIENT * length * promised:
            accept(work, cost, excess)
            return length
        length *= 0.5
    return 0.0


@inner
def _step(network: PackedNetwork, stages: Stages, work: Descent, start: Array, value: float) -> int:
    """Towards the optimum of the solved QP, which costs `value`."""
    qp, size, needed = work.piece.qp, _size(work), 0.0
    no_gain = _SMOOTH_ENOUGH if network.smooth_neurons else _ROUNDING
    if work.excess <= TOLERANCE and work.cost - value <= no_gain * size:
        return _SETTLED
    for place in range(qp.active):
        row = qp.ids[place] % len(stages.scale)
        if qp.ids[place] >= 0 and stages.kinds[row] == HARD:
            needed += multiplier(qp, place) * stages.scale[row]
    penalty = max(_OVER_MULTIPLIERS * needed, _OF_LAST_PENALTY * work.penalty, _OF_COST * size)
    work.penalty, before = penalty, work.cost + penalty * work.excess
    size += penalty * work.excess
    length = _line_search(network, stages, work, start, penalty, before - value)
    gained = before - work.cost - penalty * work.excess
    if work.excess <= TOLERANCE:
        # A step that gains what it promised shows that its piece was accurate.
        left = min(gained, abs(work.cost - value))
        if left < gain_needed(work) * size or (length == 1.0 and is_exact(network, work)):
            return _SETTLED
    if length == 1.0 or gained > _WORTH_A_STEP * size:
        return _GAINED
    return _CRAWLED if length > 0.0 else _STUCK


@inner
def _repair(
    network: PackedNetwork, stages: Stages, work: Descent, start: Array, deadline: float
) -> bool:
    """Take the shortest step that cuts the worst excess by as much as the piece allows."""
    excess = work.excess
    for kept in _KEPT_EXCESS:
        if find_nearest(stages, work.piece, start, work.current, kept * excess, deadline):
            if _line_search(network, stages, work, start, np.inf, (1.0 - kept) * excess) > 0.0:
                return True
    return False


@inlined
def _cross_kinks(network: PackedNetwork, piece: Piece) -> bool:
    """Flip the neurons at whose kinks the QP's point lies, if any binds."""
    binding = False
    for place in range(piece.qp.active):
        binding |= piece.qp.ids[place] < 0
    # Neurons that share a kink must cross together, so all that are on one do.
    for k in range(len(piece.trace.values) if binding else 0):
        for row in range(1, len(network.widths) - 1):
            values, on = piece.trace.values[k, row], piece.trace.slopes[k, row]
            for j in range(network.kinked[row]):
                if abs(values[j]) <= 10 * KINK * abs(network.size[row - 1, j]):
                    on[j] = 1.0 - on[j]
    return binding


@inlined
def _walk(
    network: PackedNetwork, stages: Stages, work: Descent, start: Array, deadline: float
) -> int:
    piece, before = work.piece, np.inf
    no_gain = _SMOOTH_ENOUGH if network.smooth_neurons else _ROUNDING
    for move in range(work.moves):
        if expired(deadline) or is_spent(work):
            return stops.NO_PROGRESS
        linearise_at(network, stages, work, work.current, KEEP_KINKS if move > 0 else FRESH)
        value = solve_piece(network, stages, piece, start, True, deadline)
        if value == np.inf:
            return stops.NO_PROGRESS
        if network.smooth_neurons:  # the piece's optimum takes several steps
            if _GAINED <= _step(network, stages, work, start, value) <= _CRAWLED:
                continue
        else:
            cost, excess = try_plan(network, stages, work, start, piece.qp.point, piece.lq.gain, 0)
            if excess > TOLERANCE:
                return stops.NO_PROGRESS
            accept(work, cost, excess)
        if not (work.cost < before - no_gain * _size(work) and _cross_kinks(network, piece)):
            settle(work)
            return stops.CONVERGED
        before = work.cost
    return stops.MAX_ITERATIONS


@inner
def descend(
    network: PackedNetwork, stages: Stages, work: Descent, start: Array, deadline: float
) -> None:
    """From `current`, which need not be feasible, to a local optimum."""
    work.penalty, work.stop = 0.0, stops.NO_PROGRESS
    for step in range(_MOST_STEPS + _LAST_REPAIRS):
        if not work.cost < np.inf or expired(deadline) or is_spent(work):
            return
        _linearise_current(network, stages, work)
        ending = _STUCK
        if step < _MOST_STEPS:
            value = solve_piece(network, stages, work.piece, start, False, deadline)
            ending = _step(network, stages, work, start, value) if value < np.inf else _STUCK
        if ending == _SETTLED:
            settle(work)
            return
        if ending != _GAINED and work.excess <= TOLERANCE:
            break
        if ending == _STUCK and not _repair(network, stages, work, start, deadline):
            break
    work.stop = _walk(network, stages, work, start, deadline)
