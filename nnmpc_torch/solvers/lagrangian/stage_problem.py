"""One stage's part of the Lagrangian, and a lower bound on it over a box.

    cost(ζ) + linear · ζ − squares[k] · (state − centres[k])²
                         + squares[k+1] · (state⁺ − centres[k+1])²

A square that is concave lies over its chord, and a convex one of the next state over any tangent.
That leaves a linear function of f, which `lines` bounds, and then a convex quadratic.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, copy_part, dot
from nnmpc_torch.compiled.jit import inlined, inner, view
from nnmpc_torch.compiled.lanes import LANES, load_part, padded, store
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import FRESH, PackedNetwork, Trace, allocate_trace, evaluate
from nnmpc_torch.problem.stages import Stages, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import box_qp, lines
from nnmpc_torch.solvers.lagrangian.box_qp import BoxQP
from nnmpc_torch.solvers.lagrangian.lines import BLOCK, Lines
from nnmpc_torch.support.checks import Array


class StageProblems(Struct):
    """The problem of each stage k, on the box from `lower[k]` to `upper[k]`.

    With `costed` false, its objective is only `linear · ζ`.

    The line for a next state's square meets it `apart` on both sides of `touching`, which is
    measured from `centres`. `in_use` is `linear` with those lines' slopes. `influence` is about how
    much each entry of ζ moves each next state. `clipped` is set when `bound_box` cuts its box.
    """

    lower: Array
    upper: Array
    linear: Array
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
    zeta: Array
    branching_score: Array
    score_per_width: Array
    squared: NDArray[np.int64]
    clipped: bool = variable(default=False)
    costed: bool = variable(default=True)


def allocate(network: PackedNetwork, stages: Stages) -> StageProblems:
    count, width = stages.linear.shape
    size, states = stages.f, stages.u
    return StageProblems(
        **zeros((count, size), "lower", "upper"),
        linear=np.zeros((count, width)),
        **zeros((count + 1, states), "squares", "centres"),
        influence=np.zeros((states, size)),
        coupled=np.zeros((count + 1, size), np.int64),  # the last row goes with `no_weight`
        no_weight=np.zeros((size, size)),
        qp=box_qp.allocate(size),
        lines=lines.allocate(network),
        trace=allocate_trace(network, 1),
        **zeros(states, "touching", "apart", "following"),
        **zeros(width, "in_use", "zeta", "branching_score"),
        score_per_width=np.zeros(padded(network.widths[0])),
        squared=np.zeros(states + 1, np.int64),
    )


@view
def _weight(stages: Stages, problems: StageProblems, k: int) -> Array:
    return weight_at(stages, k) if problems.costed else problems.no_weight


@inlined
def _has_squares(problems: StageProblems, k: int) -> bool:
    return (
        problems.costed
        and dot(problems.squares[k], problems.squares[k], len(problems.touching)) != 0.0
    )


@inlined
def needs_network(stages: Stages, problems: StageProblems, k: int) -> bool:
    """Return whether stage k's objective depends on f."""
    reads_f = False
    for j in range(stages.f, len(problems.zeta)):
        reads_f |= problems.linear[k, j] != 0.0
    return k < len(stages.bias) and (reads_f or _has_squares(problems, k + 1))


@inlined
def _set_following(stages: Stages, problems: StageProblems, k: int, zeta: Array) -> None:
    """Set `following` to the next state's distance from its centre, where that has a square."""
    for i in range(stages.u):
        problems.following[i] = 0.0
        if problems.costed and problems.squares[k + 1, i] != 0.0:
            moved = dot(stages.transition[i], zeta, len(zeta)) + stages.offset[k, i]
            problems.following[i] = moved - problems.centres[k + 1, i]


@inlined
def quadratic_cost(stages: Stages, problems: StageProblems, k: int, zeta: Array) -> float:
    """Return the quadratic part of stage k's cost. The QP's `error` is left at ζ."""
    weight, error, value = _weight(stages, problems, k), problems.qp.error, 0.0
    for i in range(stages.f):
        error[i] = zeta[i] - stages.reference[k, i]
    for i in range(stages.f):
        own = dot(weight[i], error, stages.f) if problems.coupled[k, i] else weight[i, i] * error[i]
        value += own * error[i]
    return value


@inner
def true_value(
    network: PackedNetwork, stages: Stages, problems: StageProblems, k: int, zeta: Array
) -> float:
    """Return stage k's objective at ζ, and fill in ζ's f."""
    if k < len(stages.bias):
        evaluate(network, stages.bias[k], zeta[stages.x :], problems.trace, 0, FRESH)
        for j in range(len(zeta) - stages.f):
            zeta[stages.f + j] = problems.trace.values[0, len(network.widths) - 1, j]
    _set_following(stages, problems, k, zeta)
    value = dot(problems.linear[k], zeta, len(zeta))
    value += quadratic_cost(stages, problems, k, zeta)
    for i in range(stages.u if problems.costed else 0):
        value += problems.squares[k + 1, i] * problems.following[i] ** 2
        value -= problems.squares[k, i] * (zeta[i] - problems.centres[k, i]) ** 2
    return value


@inner
def straighten(
    stages: Stages, problems: StageProblems, k: int, lower: Array, upper: Array
) -> float:
    """Put the squares' lines on this box into `in_use`, and return their level.

    A convex square of the stage's own state goes into the QP instead.
    """
    level = size = 0.0
    copy(problems.in_use, problems.linear[k])
    clear(problems.qp.extra)
    for i in range(stages.u if problems.costed else 0):
        square, centre = problems.squares[k, i], problems.centres[k, i]
        if square != 0.0:
            low, high = lower[i] - centre, upper[i] - centre
            if square < 0.0:  # about the reference, it differs from the QP's square by a tangent
                low = high = stages.reference[k, i] - centre
                problems.qp.extra[i] = -square
            problems.in_use[i] -= square * (low + high)
            level += square * (low * high + (low + high) * centre)
            size += abs(square) * (abs(low) + abs(high)) * (abs(low) + abs(high) + abs(centre))
        square, touching = problems.squares[k + 1, i], problems.touching[i]
        if square != 0.0:
            add_scaled(
                problems.in_use, 2.0 * square * touching, stages.transition[i], len(problems.zeta)
            )
            offset = stages.offset[k, i]
            centre = problems.centres[k + 1, i]
            apart = problems.apart[i]
            level += square * (touching * (2.0 * (offset - centre) - touching) + apart**2)
            size += abs(square) * (abs(touching) + apart) * (abs(offset) + abs(centre) + apart)
    return level - settings.BOUND_ROUNDING * size


@inner
def _span(stages: Stages, problems: StageProblems, k: int, i: int, place: int) -> None:
    """Place the line of next state i's square. Its band is at this `place` of the block, if any.

    A concave square's chord spans its state's range. A tangent starts in the middle of that.
    """
    qp, own, centre = problems.qp, problems.lines, problems.centres[k + 1, i]
    middle, half = stages.offset[k, i] - centre, 0.0
    if place >= 0:
        middle, half = middle + own.middle[place], own.radius[place]
    for j in range(stages.slack):
        slope = stages.transition[i, j]
        middle += 0.5 * slope * (qp.upper[j] + qp.lower[j])
        if place >= 0 and j >= stages.x:
            slope += own.block[place, j - stages.x]
        half += 0.5 * abs(slope) * (qp.upper[j] - qp.lower[j])
        problems.influence[i, j] = abs(slope)
    half += settings.BOUND_ROUNDING * (abs(centre) + abs(middle) + half + stages.scale[i])
    problems.touching[i] = middle
    problems.apart[i] = half * (1.0 if problems.squares[k + 1, i] < 0.0 else 0.0)


@inlined
def _span_next_states(
    network: PackedNetwork, stages: Stages, problems: StageProblems, k: int
) -> None:
    """Place the lines of the next state's squares."""
    last, count = len(network.widths) - 1, 0
    outputs = network.widths[last]
    for i in range(stages.u):
        if problems.squares[k + 1, i] != 0.0:
            weights = stages.transition[i, stages.f :]
            if dot(weights, weights, outputs) == 0.0:
                _span(stages, problems, k, i, -1)
            else:
                problems.squared[count] = i
                count += 1
    for first in range(0, count, BLOCK):
        states = problems.squared[first : min(first + BLOCK, count)]
        for place in range(len(states)):
            weights = stages.transition[states[place], stages.f :]
            for j in range(0, outputs, LANES):
                store(problems.lines.block[place], j, load_part(weights, j, outputs))
        lines.enclose_block(network, problems.lines, last, len(states))
        for place in range(len(states)):
            _span(stages, problems, k, states[place], place)


@inner
def bound_box(
    network: PackedNetwork, stages: Stages, problems: StageProblems, k: int, enough: float
) -> float:
    """Return a lower bound on the QP's box. The tangents move to raise it, until it is `enough`.

    The parts of the box that are proved to reach `enough` are cut off. The bound is for the rest.
    """
    qp, zeta, own = problems.qp, problems.zeta, problems.lines
    curved = needs_network(stages, problems, k)
    coupled = problems.coupled[k if problems.costed else len(problems.coupled) - 1]
    bias = stages.bias[0]
    if curved:
        bias = stages.bias[k]
        lines.draw(network, bias, own, qp.lower[stages.x :], qp.upper[stages.x :])
        if problems.costed:
            _span_next_states(network, stages, problems, k)
    best, length, problems.clipped = -np.inf, 1.0, False
    weight = _weight(stages, problems, k)
    for turns in range(settings.STAGE_TURNS + 1):
        value = straighten(stages, problems, k, qp.lower, qp.upper)
        copy_part(qp.linear, problems.in_use, stages.f)
        if curved:
            value += lines.under(network, bias, own, problems.in_use[stages.f :])
            add_scaled(qp.linear[stages.x :], 1.0, own.effect[0], network.widths[0])
        value += box_qp.minimise(qp, weight, stages.reference[k], coupled)
        best = value if value > best else best
        if value < enough:
            problems.clipped |= box_qp.clip(qp, weight, coupled, stages.slack, enough - value)
        if not (curved and best < enough and turns < settings.STAGE_TURNS):
            break
        copy_part(zeta, qp.point, stages.f)
        most, rate = lines.follow(network, bias, own, zeta[stages.x :], zeta[stages.f :])
        _set_following(stages, problems, k, zeta)
        possible = most
        for i in range(stages.u if problems.costed else 0):
            if problems.squares[k + 1, i] > 0.0:
                missed = problems.following[i] - problems.touching[i]
                possible += problems.squares[k + 1, i] * missed**2
                problems.touching[i] += settings.STAGE_SQUARE_TURN * length * missed
        if not possible > settings.STAGE_WORTH_TURNING * (enough - value):
            break
        if rate > 0.0:
            lines.turn(
                network,
                own,
                min(
                    settings.STAGE_TURN_OVERSHOOT * most / rate,
                    settings.STAGE_LONGEST_TURN * length,
                ),
            )
        length *= settings.STAGE_TURN_DECAY
    return best


@inlined
def side_to_split(network: PackedNetwork, stages: Stages, problems: StageProblems, k: int) -> int:
    """Return the entry of ζ whose width loosened the last `bound_box` most, or −1 if none did."""
    qp, branching_score = problems.qp, problems.branching_score
    clear(branching_score)
    if needs_network(stages, problems, k):
        lines.set_branching_scores(network, problems.lines, problems.score_per_width)
        for i in range(stages.x, stages.slack):
            branching_score[i] = problems.score_per_width[i - stages.x] * (
                qp.upper[i] - qp.lower[i]
            )
    for i in range(stages.u if problems.costed else 0):
        branching_score[i] += (
            settings.STAGE_SCORE_OF_SQUARES
            * max(problems.squares[k, i], 0.0)
            * (qp.upper[i] - qp.lower[i]) ** 2
        )
        if problems.squares[k + 1, i] != 0.0:
            influence, extent = problems.influence[i], 0.0
            for j in range(stages.slack):
                extent += influence[j] * (qp.upper[j] - qp.lower[j])
            extent *= settings.STAGE_SCORE_OF_SQUARES * abs(problems.squares[k + 1, i])
            for j in range(stages.slack):
                branching_score[j] += extent * influence[j] * (qp.upper[j] - qp.lower[j])
    side, worst = -1, 0.0
    for i in range(stages.slack):
        if branching_score[i] > worst:
            side, worst = i, branching_score[i]
    return side
