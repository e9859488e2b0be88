"""One stage's term, and a lower bound on it over a box.

    cost(y) + price · y − squares[k] · (state − centres[k])²
                        + squares[k+1] · (state⁺ − centres[k+1])²

A square that is concave lies over its chord, and a convex one of the next state over any tangent.
That leaves a price on f, for `lines`, and then a convex quadratic.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, copy_part, dot
from nnmpc_torch.compiled.jit import inlined, inner, view
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import FRESH, PackedNetwork, Trace, allocate_trace, evaluate
from nnmpc_torch.problem.stages import Stages, weight_at
from nnmpc_torch.solvers.branch_and_bound.enclosure import ROUNDING
from nnmpc_torch.solvers.lagrangian import box_qp, lines
from nnmpc_torch.solvers.lagrangian.box_qp import BoxQP
from nnmpc_torch.solvers.lagrangian.lines import Lines
from nnmpc_torch.support.checks import Array

_TURNS = 2  # of the tangents, on one box
_WORTH_TURNING = 0.8  # of what the bound lacks: a turn must be able to gain this much
_OVERSHOOT, _LONGEST_TURN = 2.0, 2.0  # a ReLU's turn, over the one that would just gain that
_TOWARDS = 0.5  # how far a square's tangent moves towards the minimiser
_SHORTER = 0.7  # each turn, than the one before
_BLAME_SQUARES = 0.6  # their lines' errors, against the neurons'


class Terms(Struct):
    """Stage k's term is on the box `lower[k]`, `upper[k]`. With `costed` false it is `price · y`.

    The line for a next state's square meets it `apart` on both sides of `touching`, which is
    measured from `centres`. `in_use` is the price with those lines' slopes. `influence` is about
    how much each entry of y moves each next state.
    """

    lower: Array
    upper: Array
    price: Array
    squares: Array
    centres: Array
    influence: Array
    coupled: NDArray[np.int64]
    no_weight: Array
    qp: BoxQP
    lines: Lines
    trace: Trace
    touching: Array
    apart: Array
    following: Array
    in_use: Array
    y: Array
    blame: Array
    costed: bool = variable(default=True)


def allocate(network: PackedNetwork, stages: Stages) -> Terms:
    (count, width), size, states = stages.linear.shape, stages.f, stages.u
    return Terms(
        **zeros((count, size), "lower", "upper"),
        price=np.zeros((count, width)),
        **zeros((count + 1, states), "squares", "centres"),
        influence=np.zeros((states, size)),
        coupled=np.zeros((count + 1, size), np.int64),  # the last row goes with `no_weight`
        no_weight=np.zeros((size, size)),
        qp=box_qp.allocate(size),
        lines=lines.allocate(network, stages),
        trace=allocate_trace(network, 1),
        **zeros(states, "touching", "apart", "following"),
        **zeros(width, "in_use", "y", "blame"),
    )


@view
def _weight(stages: Stages, terms: Terms, k: int) -> Array:
    return weight_at(stages, k) if terms.costed else terms.no_weight


@inlined
def _has_squares(terms: Terms, k: int) -> bool:
    return terms.costed and dot(terms.squares[k], terms.squares[k], len(terms.touching)) != 0.0


@inlined
def needs_network(stages: Stages, terms: Terms, k: int) -> bool:
    priced = False
    for j in range(stages.f, len(terms.y)):
        priced |= terms.price[k, j] != 0.0
    return k < len(stages.bias) and (priced or _has_squares(terms, k + 1))


@inlined
def _set_following(stages: Stages, terms: Terms, k: int, y: Array) -> None:
    """The next state's distance from its centre, where it has a square."""
    for i in range(stages.u):
        terms.following[i] = 0.0
        if terms.costed and terms.squares[k + 1, i] != 0.0:
            moved = dot(stages.transition[i], y, len(y)) + stages.offset[k, i]
            terms.following[i] = moved - terms.centres[k + 1, i]


@inner
def true_value(network: PackedNetwork, stages: Stages, terms: Terms, k: int, y: Array) -> float:
    """Of the term at y, whose f it fills in."""
    if k < len(stages.bias):
        evaluate(network, stages.bias[k], y[stages.x :], terms.trace, 0, FRESH)
        for j in range(len(y) - stages.f):
            y[stages.f + j] = terms.trace.values[0, len(network.widths) - 1, j]
    _set_following(stages, terms, k, y)
    value, weight, error = dot(terms.price[k], y, len(y)), _weight(stages, terms, k), terms.qp.error
    for i in range(stages.f):
        error[i] = y[i] - stages.reference[k, i]
    for i in range(stages.f):
        own = dot(weight[i], error, stages.f) if terms.coupled[k, i] else weight[i, i] * error[i]
        value += own * error[i]
    for i in range(stages.u if terms.costed else 0):
        value += terms.squares[k + 1, i] * terms.following[i] ** 2
        value -= terms.squares[k, i] * (y[i] - terms.centres[k, i]) ** 2
    return value


@inner
def straighten(stages: Stages, terms: Terms, k: int, lower: Array, upper: Array) -> float:
    """Put the squares' lines on this box into `in_use`, and return their level.

    A convex square of the stage's own state goes into the QP instead.
    """
    level = size = 0.0
    copy(terms.in_use, terms.price[k])
    clear(terms.qp.extra)
    for i in range(stages.u if terms.costed else 0):
        square, centre = terms.squares[k, i], terms.centres[k, i]
        if square != 0.0:
            low, high = lower[i] - centre, upper[i] - centre
            if square < 0.0:  # about the reference, it differs from the QP's square by a tangent
                low = high = stages.reference[k, i] - centre
                terms.qp.extra[i] = -square
            terms.in_use[i] -= square * (low + high)
            level += square * (low * high + (low + high) * centre)
            size += abs(square) * (abs(low) + abs(high)) * (abs(low) + abs(high) + abs(centre))
        square, touching = terms.squares[k + 1, i], terms.touching[i]
        if square != 0.0:
            add_scaled(terms.in_use, 2.0 * square * touching, stages.transition[i], len(terms.y))
            offset, centre, apart = stages.offset[k, i], terms.centres[k + 1, i], terms.apart[i]
            level += square * (touching * (2.0 * (offset - centre) - touching) + apart**2)
            size += abs(square) * (abs(touching) + apart) * (abs(offset) + abs(centre) + apart)
    return level - ROUNDING * size


@inlined
def _span_next_states(network: PackedNetwork, stages: Stages, terms: Terms, k: int) -> None:
    """A concave square's chord spans its state's range. A tangent starts in the middle of that."""
    qp, slope = terms.qp, terms.y
    for i in range(stages.u):
        if terms.squares[k + 1, i] != 0.0:
            copy(slope, stages.transition[i])
            middle, half = 0.0, 0.0
            if dot(slope[stages.f :], slope[stages.f :], len(slope) - stages.f) != 0.0:
                middle, half = lines.band(network, stages.bias[k], terms.lines, slope[stages.f :])
                add_scaled(slope[stages.x :], 1.0, terms.lines.effect[0], network.widths[0])
            middle += stages.offset[k, i] - terms.centres[k + 1, i]
            for j in range(stages.slack):
                middle += 0.5 * slope[j] * (qp.upper[j] + qp.lower[j])
                half += 0.5 * abs(slope[j]) * (qp.upper[j] - qp.lower[j])
                terms.influence[i, j] = abs(slope[j])
            half += ROUNDING * (abs(terms.centres[k + 1, i]) + abs(middle) + stages.scale[i])
            terms.touching[i], terms.apart[i] = middle, half * (terms.squares[k + 1, i] < 0.0)


@inner
def bound_box(network: PackedNetwork, stages: Stages, terms: Terms, k: int, enough: float) -> float:
    """A lower bound on the QP's box. The tangents are moved to raise it, until it is `enough`."""
    qp, y, own, curved = terms.qp, terms.y, terms.lines, needs_network(stages, terms, k)
    coupled, bias = terms.coupled[k if terms.costed else len(terms.coupled) - 1], stages.bias[0]
    if curved:
        bias = stages.bias[k]
        lines.draw(network, bias, own, qp.lower[stages.x :], qp.upper[stages.x :])
        if terms.costed:
            _span_next_states(network, stages, terms, k)
    best, length = -np.inf, 1.0
    for turns in range(_TURNS + 1):
        value = straighten(stages, terms, k, qp.lower, qp.upper)
        copy_part(qp.linear, terms.in_use, stages.f)
        if curved:
            value += lines.under(network, bias, own, terms.in_use[stages.f :])
            add_scaled(qp.linear[stages.x :], 1.0, own.effect[0], network.widths[0])
        value += box_qp.minimise(qp, _weight(stages, terms, k), stages.reference[k], coupled)
        best = value if value > best else best
        if not (curved and best < enough and turns < _TURNS):
            break
        copy_part(y, qp.point, stages.f)
        most, rate = lines.follow(network, bias, own, y[stages.x :], y[stages.f :])
        _set_following(stages, terms, k, y)
        possible = most
        for i in range(stages.u if terms.costed else 0):
            if terms.squares[k + 1, i] > 0.0:
                missed = terms.following[i] - terms.touching[i]
                possible += terms.squares[k + 1, i] * missed**2
                terms.touching[i] += _TOWARDS * length * missed
        if not possible > _WORTH_TURNING * (enough - value):
            break
        if rate > 0.0:
            lines.turn(network, own, min(_OVERSHOOT * most / rate, _LONGEST_TURN * length))
        length *= _SHORTER
    return best


@inlined
def side_to_split(network: PackedNetwork, stages: Stages, terms: Terms, k: int) -> int:
    """After `bound_box`: the entry of y whose width loosens the bound most, or −1 if none does."""
    qp, blame = terms.qp, terms.blame
    clear(blame)
    if needs_network(stages, terms, k):
        lines.blame(network, terms.lines, blame[stages.x :])
    for i in range(stages.u if terms.costed else 0):
        blame[i] += (
            _BLAME_SQUARES * max(terms.squares[k, i], 0.0) * (qp.upper[i] - qp.lower[i]) ** 2
        )
        if terms.squares[k + 1, i] != 0.0:
            influence, extent = terms.influence[i], 0.0
            for j in range(stages.slack):
                extent += influence[j] * (qp.upper[j] - qp.lower[j])
            extent *= _BLAME_SQUARES * abs(terms.squares[k + 1, i])
            for j in range(stages.slack):
                blame[j] += extent * influence[j] * (qp.upper[j] - qp.lower[j])
    side, worst = -1, 0.0
    for i in range(stages.slack):
        if blame[i] > worst:
            side, worst = i, blame[i]
    return side
