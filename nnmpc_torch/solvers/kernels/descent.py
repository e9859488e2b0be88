"""Local descent on the true network.

Line-searched Gauss–Newton steps cross many kinks at once, but can cycle at one. So when they stall,
the plan walks instead: it takes the optimum of its own piece, and steps across the kinks that bind.
The cost falls at every move, and a plan that no crossing improves is a local optimum.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.lanes import LANES, load, total, zero
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.problem import HARD
from nnmpc_torch.solvers.kernels import pieces, stops
from nnmpc_torch.solvers.kernels.active_set import multiplier
from nnmpc_torch.solvers.kernels.network import FRESH, KEEP_KINKS, Network, Trace, allocate_trace
from nnmpc_torch.solvers.kernels.pieces import KINK, Piece, find_nearest, linearise, solve_piece
from nnmpc_torch.solvers.kernels.stages import TOLERANCE, Stages, price_range, roll_out, violation
from nnmpc_torch.support.checks import Array

COLD, SHIFTED, GIVEN = range(3)  # where the first guess comes from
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
_RESTARTS = 12  # guesses to try when no plan is found


class Descent(Struct):
    """`best` is the cheapest plan that has passed the replay; `current` is the iterate.

    A `guide` is replayed into `trial`, which leaves `trace`. `feedback[-2]` is the terminal
    feedback, laid out like a Riccati gain. `guesses` holds fixed inputs between 0 and 1, for
    restarts. `moves` is the longest walk.
    """

    piece: Piece
    best: Array
    current: Array
    guide: Array
    trial: Array
    trace: Trace
    feedback: Array
    guesses: Array
    moves: int
    best_cost: float = variable(default=np.inf)
    stationary: bool = variable(default=False)  # whether `best` is a local optimum
    cost: float = variable(default=np.inf)  # of `current`
    excess: float = variable(
        default=np.inf
    )  # its worst over a hard row, relative to the row's size
    penalty: float = variable(default=0.0)
    floor: float = variable(default=0.0)  # no plan costs less
    price_size: float = variable(default=0.0)
    iterations: int = variable(default=0)
    stop: int = variable(default=stops.NO_PROGRESS)


def allocate(network: Network, stages: Stages, moves: int) -> Descent:
    count, width = stages.reference.shape
    guesses = np.random.default_rng(0).uniform(size=(_RESTARTS, count, width))
    guesses[0], guesses[1], guesses[2] = 0.5, 0.0, 1.0
    guesses[3:7] = guesses[3:7, :1].round()
    return Descent(
        piece=pieces.allocate(network, stages),
        **zeros((count, width), "best", "current", "guide", "trial"),
        trace=allocate_trace(network, count - 1),
        feedback=np.zeros((count, width, width)),
        guesses=guesses,
        moves=moves,
    )


@inner
def try_plan(
    network: Network,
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
    return cost, excess


@inlined
def accept(work: Descent, cost: float, excess: float) -> None:
    copy(work.current, work.trial)
    work.cost, work.excess = cost, excess


@inlined
def _size(work: Descent) -> float:
    """Of the cost. Prices may cancel in it."""
    return abs(work.cost) + work.price_size


@inner
def _settle(work: Descent) -> None:
    """`current` is a local optimum."""
    if work.excess <= TOLERANCE and work.cost <= work.best_cost + _SAME_COST * _size(work) + 1e-20:
        copy(work.best, work.current)
        work.best_cost, work.stationary = work.cost, True


@inner
def _is_exact(network: Network, work: Descent) -> bool:
    """Whether the last replay stayed where the piece equals the network."""
    changes = zero()
    for k in range(len(work.trace.slopes)):
        for row in range(1, len(network.widths) - 1):
            assumed, met = work.piece.trace.slopes[k, row], work.trace.slopes[k, row]
            for j in range(0, network.kinked[row], LANES):
                changes += abs(load(assumed, j) - load(met, j))
    return network.smooth_neurons == 0 and total(changes) == 0.0


@inlined
def _linearise(network: Network, stages: Stages, work: Descent, plan: Array, keep: int) -> None:
    work.iterations += 1
    linearise(network, stages, work.piece, plan, keep)


@inner
def _line_search(
    network: Network, stages: Stages, work: Descent, start: Array, penalty: float, promised: float
) -> float:
    """Move towards the QP's point; return the step's length, or 0.

    The merit is the cost plus `penalty` times the excess, or the excess alone if that is inf.
    """
    current, guide, point = work.current, work.guide, work.piece.qp.point
    length = 1.0
    for _ in range(_HALVINGS):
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
def _step(network: Network, stages: Stages, work: Descent, start: Array, value: float) -> int:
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
    if length == 1.0 and work.excess <= TOLERANCE and _is_exact(network, work):
        return _SETTLED
    if length == 1.0 or before - work.cost - penalty * work.excess > _WORTH_A_STEP * size:
        return _GAINED
    return _CRAWLED if length > 0.0 else _STUCK


@inner
def _repair(network: Network, stages: Stages, work: Descent, start: Array, deadline: float) -> bool:
    """Take the shortest step that cuts the worst excess by as much as the piece allows."""
    excess = work.excess
    for kept in _KEPT_EXCESS:
        if find_nearest(stages, work.piece, start, work.current, kept * excess, deadline):
            if _line_search(network, stages, work, start, np.inf, (1.0 - kept) * excess) > 0.0:
                return True
    return False


@inlined
def _cross_kinks(network: Network, piece: Piece) -> bool:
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
def _walk(network: Network, stages: Stages, work: Descent, start: Array, deadline: float) -> int:
    piece, before = work.piece, np.inf
    no_gain = _SMOOTH_ENOUGH if network.smooth_neurons else _ROUNDING
    for move in range(work.moves):
        if expired(deadline):
            return stops.TIME_LIMIT
        _linearise(network, stages, work, work.current, KEEP_KINKS if move > 0 else FRESH)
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
            _settle(work)
            return stops.CONVERGED
        before = work.cost
    return stops.MAX_ITERATIONS


@inner
def descend(network: Network, stages: Stages, work: Descent, start: Array, deadline: float) -> None:
    """From `current`, which need not be feasible, to a local optimum."""
    work.penalty, work.stop = 0.0, stops.NO_PROGRESS
    for step in range(_MOST_STEPS + _LAST_REPAIRS):
        if not work.cost < np.inf or expired(deadline):
            return
        _linearise(network, stages, work, work.current, FRESH)
        ending = _STUCK
        if step < _MOST_STEPS:
            value = solve_piece(network, stages, work.piece, start, False, deadline)
            ending = _step(network, stages, work, start, value) if value < np.inf else _STUCK
        if ending == _SETTLED:
            _settle(work)
            return
        if ending != _GAINED and work.excess <= TOLERANCE:
            break
        if ending == _STUCK and not _repair(network, stages, work, start, deadline):
            break
    work.stop = _walk(network, stages, work, start, deadline)


@inlined
def _first_guess(stages: Stages, work: Descent, start: Array, origin: int) -> None:
    guide, last = work.guide, len(stages.bias)
    if origin == COLD:
        copy(guide, stages.reference)
    elif origin == SHIFTED:
        copy(guide[:last], work.best[1:])
        # The new last input is the terminal feedback's, which keeps a terminal set.
        for j in range(stages.u, stages.slack):
            guide[last - 1, j] = stages.reference[last - 1, j]
            for i in range(stages.u):
                error = guide[last - 1, i] - stages.reference[last, i]
                guide[last - 1, j] += work.feedback[last - 1, j, i] * error
            if stages.held < last:
                guide[last - 1, j] = guide[last - 2, j]
    for j in range(stages.u):
        guide[0, j] = start[j]


@inner
def find_plan(
    network: Network, stages: Stages, work: Descent, start: Array, origin: int, deadline: float
) -> None:
    """Leave the best plan that descent finds in `best`; its cost is infinite if there is none."""
    piece, guide, horizon = work.piece, work.guide, len(stages.bias)
    _first_guess(stages, work, start, origin)
    work.best_cost, work.stationary, work.iterations = np.inf, False, 0
    cheapest, _, work.price_size = price_range(stages, stages.bound)
    work.floor = cheapest - TOLERANCE * work.price_size
    # The guess itself is replayed before any clock is read: it is the checked fallback.
    cost, excess = try_plan(network, stages, work, start, guide, work.feedback, horizon - 1)
    accept(work, cost, excess)
    if origin != GIVEN and not (expired(deadline) and excess <= TOLERANCE):
        # An unstable plant leaves an open-loop guess, so linearise on the guess's own states.
        _linearise(network, stages, work, guide, FRESH)
        solved = solve_piece(network, stages, piece, start, False, deadline) < np.inf
        point = piece.qp.point if solved else piece.qp.free
        new_cost, new_excess = try_plan(network, stages, work, start, point, piece.lq.gain, 0)
        holds = new_excess <= TOLERANCE
        if origin == COLD or (
            new_cost <= cost if holds and excess <= TOLERANCE else new_excess < excess
        ):
            accept(work, new_cost, new_excess)
            if holds and solved and _is_exact(network, work):
                _settle(work)
    if not work.stationary:
        descend(network, stages, work, start, deadline)

    for attempt in range(-1, len(work.guesses)):
        if expired(deadline) or (work.best_cost < np.inf and (attempt >= 0 or origin != COLD)):
            break
        copy(guide, stages.reference)
        for k in range(horizon if attempt >= 0 else 0):
            for j in range(stages.u, stages.slack):
                lower, upper = -stages.bound[k, guide.shape[1] + j], stages.bound[k, j]
                guide[k, j] = lower + work.guesses[attempt, k, j] * (upper - lower)
        cost, excess = try_plan(network, stages, work, start, guide, work.feedback, horizon)
        accept(work, cost, excess)
        descend(network, stages, work, start, deadline)
    if work.stationary:
        work.stop = stops.CONVERGED
    elif expired(deadline):
        work.stop = stops.TIME_LIMIT
    elif work.stop == stops.CONVERGED:  # to a worse plan than the best, or to none
        work.stop = stops.NO_PROGRESS


@kernel
def solve_locally(
    network: Network, stages: Stages, work: Descent, start: Array, origin: int, deadline: float
) -> tuple[float, float, int, int]:
    """(cost, violation) of `best`, the iterations, and why it stopped."""
    find_plan(network, stages, work, start, origin, deadline)
    return work.best_cost, violation(stages, work.best), work.iterations, work.stop
