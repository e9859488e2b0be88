"""Local descent on the true network.

Line-searched QP steps cross many kinks at once, but can cycle at one. So when they stall, the plan
walks instead: it takes the exact optimum of its own piece, and steps across the kinks that bind.
The cost falls at every move, and a plan that no crossing improves is a local optimum.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.problem import HARD
from nnmpc_torch.solvers.kernels import pieces
from nnmpc_torch.solvers.kernels.active_set import ACTIVE, FREE, POINT, multiplier
from nnmpc_torch.solvers.kernels.network import Network, neuron_array
from nnmpc_torch.solvers.kernels.pieces import KINK, Piece, linearise, solve_piece
from nnmpc_torch.solvers.kernels.stages import TOLERANCE, Stages, roll_out, violation
from nnmpc_torch.support.checks import Array

BEST, CURRENT, TRIAL, GUIDE = range(4)  # entries of `plans`
BEST_COST, STATIONARY, COST, EXCESS = range(4)  # entries of `scores`
COLD, SHIFTED, GIVEN = range(3)  # where the first guess comes from
_ROUNDING = 1e-13


class Descent(Struct):
    """BEST is the cheapest plan that has passed the replay; CURRENT is the iterate.

    `feedback[-2]` is the terminal feedback, laid out like a Riccati gain. `guesses` holds fixed
    random inputs between 0 and 1, for restarts.
    """

    piece: Piece
    plans: Array
    scores: Array
    neurons: Array
    feedback: Array
    guesses: Array
    moves: int


def allocate(network: Network, stages: Stages, moves: int) -> Descent:
    count, width = stages.reference.shape
    guesses = np.random.default_rng(0).uniform(size=(12, count, width))
    guesses[0], guesses[1], guesses[2] = 0.5, 0.0, 1.0
    guesses[3:7] = guesses[3:7, :1].round()
    return Descent(
        pieces.allocate(network, stages),
        np.zeros((4, count, width)),
        np.zeros(4),
        neuron_array(network, 2, count - 1),
        np.zeros((count, width, width)),
        guesses,
        moves,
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
    """Replay `guide` into TRIAL, which becomes BEST if it holds and is cheaper."""
    trial = work.plans[TRIAL]
    cost, excess = roll_out(
        network, stages, start, guide, gain, fed, trial, work.neurons[0], work.neurons[1]
    )
    if excess <= TOLERANCE and cost < work.scores[BEST_COST]:
        copy(work.plans[BEST], trial)
        work.scores[BEST_COST], work.scores[STATIONARY] = cost, 0.0
    return cost, excess


@inlined
def accept(work: Descent, cost: float, excess: float) -> None:
    copy(work.plans[CURRENT], work.plans[TRIAL])
    work.scores[COST], work.scores[EXCESS] = cost, excess


@inlined
def _settle(work: Descent) -> None:
    """CURRENT is a local optimum. It replaces a BEST that only tolerances made cheaper."""
    cost = work.scores[COST]
    if work.scores[EXCESS] <= TOLERANCE and cost <= work.scores[BEST_COST] * (1 + 1e-8) + 1e-20:
        copy(work.plans[BEST], work.plans[CURRENT])
        work.scores[BEST_COST], work.scores[STATIONARY] = cost, 1.0


@inlined
def _stayed_on_piece(network: Network, work: Descent) -> bool:
    changes = 0.0
    for k in range(len(work.piece.pattern)):
        for row in range(1, len(network.widths) - 1):
            for j in range(network.widths[row]):
                changes += abs(work.piece.pattern[k, row, j] - work.neurons[1, k, row, j])
    return changes == 0.0


@inner
def _line_search(
    network: Network, stages: Stages, work: Descent, start: Array, price: float, promised: float
) -> float:
    """Move towards the QP's point; return the step's length, or 0.

    The merit is the cost plus `price` times the excess, or the excess alone if `price` is inf.
    """
    current, guide, point = work.plans[CURRENT], work.plans[GUIDE], work.piece.qp.plans[POINT]
    for halvings in range(7):
        length = 0.5**halvings
        for k in range(len(guide)):
            for j in range(stages.slack):
                guide[k, j] = current[k, j] + length * (point[k, j] - current[k, j])
        cost, excess = try_plan(network, stages, work, start, guide, work.piece.lq.gain, 0)
        gained = work.scores[EXCESS] - excess
        if price < np.inf:
            gained = work.scores[COST] - cost + price * gained
        if gained >= 0.1 * length * promised:
            accept(work, cost, excess)
            return length
    return 0.0


@inlined
def _restore(
    network: Network, stages: Stages, work: Descent, start: Array, deadline: float
) -> bool:
    """Take the shortest step that cuts the worst excess by as much as the piece allows."""
    excess, current = work.scores[EXCESS], work.plans[CURRENT]
    for kept in (0.0, 0.3, 0.7, 0.9, 0.98):
        allowance = kept * excess
        if (
            solve_piece(network, stages, work.piece, start, current, allowance, False, deadline)
            < np.inf
        ):
            if _line_search(network, stages, work, start, np.inf, excess - allowance) > 0.0:
                return True
    return False


@inlined
def _walk(network: Network, stages: Stages, work: Descent, start: Array, deadline: float) -> None:
    piece, qp = work.piece, work.piece.qp
    for move in range(work.moves):
        if expired(deadline):
            return
        linearise(network, stages, piece, work.plans[CURRENT], move > 0)
        if (
            solve_piece(network, stages, piece, start, stages.reference, 0.0, True, deadline)
            == np.inf
        ):
            return
        cost, excess = try_plan(network, stages, work, start, qp.plans[POINT], piece.lq.gain, 0)
        if excess > TOLERANCE:
            return
        improved = move == 0 or cost < work.scores[COST] * (1 - _ROUNDING)
        accept(work, cost, excess)
        binding = False
        for place in range(qp.counts[ACTIVE]):
            binding |= qp.ids[place] < 0
        if not (binding and improved):
            _settle(work)
            return
        # Neurons that share a kink must cross together, so all that are on one do.
        for k in range(len(piece.pattern)):
            for row in range(1, len(network.widths) - 1):
                for j in range(network.widths[row]):
                    if abs(work.neurons[0, k, row, j]) <= 10 * KINK * abs(network.size[row - 1, j]):
                        piece.pattern[k, row, j] = 1.0 - piece.pattern[k, row, j]


@inner
def descend(network: Network, stages: Stages, work: Descent, start: Array, deadline: float) -> None:
    """From CURRENT, which need not be feasible, to a local optimum."""
    piece, scores, qp = work.piece, work.scores, work.piece.qp
    price = 0.0
    for _ in range(40):
        if not scores[COST] < np.inf or expired(deadline):
            return
        linearise(network, stages, piece, work.plans[CURRENT], False)
        value = solve_piece(network, stages, piece, start, stages.reference, 0.0, False, deadline)
        feasible, length = scores[EXCESS] <= TOLERANCE, 0.0
        if value < np.inf:
            needed = 0.0
            for place in range(qp.counts[ACTIVE]):
                row = qp.ids[place] % len(stages.scale)
                needed += multiplier(qp, place) * stages.scale[row] * (stages.kinds[row] == HARD)
            price = max(2.0 * needed, 0.5 * price, 1e-3 * scores[COST])
            before = scores[COST] + price * scores[EXCESS]
            if feasible and scores[COST] - value <= _ROUNDING * value:
                break
            length = _line_search(network, stages, work, start, price, before - value)
            if length == 1.0 and scores[EXCESS] <= TOLERANCE and _stayed_on_piece(network, work):
                _settle(work)
                return
            gained = before - scores[COST] - price * scores[EXCESS]
            if length == 1.0 or gained > 1e-5 * before:
                continue
        if scores[EXCESS] <= TOLERANCE:
            break
        if length == 0.0 and not _restore(network, stages, work, start, deadline):
            break
    _walk(network, stages, work, start, deadline)


@inlined
def _first_guess(stages: Stages, work: Descent, start: Array, origin: int) -> None:
    guide, best, last = work.plans[GUIDE], work.plans[BEST], len(stages.bound) - 1
    if origin == COLD:
        copy(guide, stages.reference)
    elif origin == SHIFTED:
        for k in range(last):
            copy(guide[k], best[k + 1])
        # The new last input is the terminal feedback's, which keeps a terminal set.
        for j in range(stages.u, stages.slack):
            guide[last - 1, j] = stages.reference[last - 1, j]
            for i in range(stages.u):
                error = guide[last - 1, i] - stages.reference[last, i]
                guide[last - 1, j] += work.feedback[last - 1, j, i] * error
    for j in range(stages.u):
        guide[0, j] = start[j]


@inner
def find_plan(
    network: Network, stages: Stages, work: Descent, start: Array, origin: int, deadline: float
) -> None:
    """Leave the best plan that descent finds in BEST; its cost is infinite if there is none."""
    piece, scores, guide = work.piece, work.scores, work.plans[GUIDE]
    horizon, point = len(guide) - 1, piece.qp.plans[POINT]
    _first_guess(stages, work, start, origin)
    scores[BEST_COST], scores[STATIONARY] = np.inf, 0.0
    # The guess itself is replayed before any clock is read: it is the checked fallback.
    cost, excess = try_plan(network, stages, work, start, guide, work.feedback, horizon - 1)
    accept(work, cost, excess)
    if origin != GIVEN and not (expired(deadline) and excess <= TOLERANCE):
        # An unstable plant leaves an open-loop guess, so linearise on the guess's own states.
        linearise(network, stages, piece, guide, False)
        solved = solve_piece(network, stages, piece, start, stages.reference, 0.0, False, deadline)
        if solved == np.inf:
            point = piece.qp.plans[FREE]
        new_cost, new_excess = try_plan(network, stages, work, start, point, piece.lq.gain, 0)
        holds = new_excess <= TOLERANCE
        if origin == COLD or (
            new_cost <= cost if holds and excess <= TOLERANCE else new_excess < excess
        ):
            accept(work, new_cost, new_excess)
            if holds and solved < np.inf and _stayed_on_piece(network, work):
                _settle(work)
    if scores[STATIONARY] == 0.0:
        descend(network, stages, work, start, deadline)

    for attempt in range(-1, len(work.guesses)):
        found = scores[BEST_COST] < np.inf
        if expired(deadline) or (found and (attempt >= 0 or origin != COLD)):
            break
        copy(guide, stages.reference)
        for k in range(horizon if attempt >= 0 else 0):
            for j in range(stages.u, stages.slack):
                lower, upper = -stages.bound[k, guide.shape[1] + j], stages.bound[k, j]
                guide[k, j] = lower + work.guesses[attempt, k, j] * (upper - lower)
        cost, excess = try_plan(network, stages, work, start, guide, work.feedback, horizon)
        accept(work, cost, excess)
        descend(network, stages, work, start, deadline)


@kernel
def solve_locally(
    network: Network, stages: Stages, work: Descent, start: Array, origin: int, deadline: float
) -> tuple[float, float]:
    """(cost, violation) of BEST."""
    find_plan(network, stages, work, start, origin, deadline)
    return work.scores[BEST_COST], violation(stages, work.plans[BEST])
