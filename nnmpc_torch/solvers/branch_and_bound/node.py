"""One node of the search: a lower bound on a box of plans, a smaller box, and where to split."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot, wide_dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import (
    FRESH,
    PackedNetwork,
    Trace,
    allocate_trace,
    bias_of,
    evaluate,
    pull,
)
from nnmpc_torch.network.scalar import chord_slope, deviation
from nnmpc_torch.problem.stages import TOLERANCE, Stages, add_row, price_range, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.branch_and_bound import enclosure
from nnmpc_torch.solvers.branch_and_bound.enclosure import Enclosure
from nnmpc_torch.solvers.qp import active_set, riccati
from nnmpc_torch.solvers.qp.active_set import ANY_NUMBER, BEYOND, SOLVED, STALLED, ActiveSet
from nnmpc_torch.solvers.qp.riccati import Riccati, entry_of
from nnmpc_torch.support.checks import Array


class Node(Struct):
    """The workspace of one node, whose box is in `qp.bound`.

    `costate[k]` is the sum of stage k's active rows, each times its multiplier. On f, it is how
    much the bound would rise for each unit that the band were narrower. `score` holds each entry's
    branching score.
    """

    enclosure: Enclosure
    lq: Riccati
    qp: ActiveSet
    costate: Array
    score: Array
    trace: Trace


def allocate(network: PackedNetwork, stages: Stages) -> Node:
    count, width = stages.reference.shape
    lq = riccati.allocate(stages, with_outputs=True)
    qp = active_set.allocate(stages, lq, pooled=settings.NODE_CUT_ROUNDS * count)
    return Node(
        enclosure=enclosure.allocate(network, stages),
        lq=lq,
        qp=qp,
        costate=np.zeros((count, width)),
        score=np.zeros((count, width)),
        trace=allocate_trace(network, 1),
    )


@inlined
def _cost_range(stages: Stages, bound: Array) -> tuple[float, float]:
    """Return a floor and a ceiling on the cost of any plan in the box.

    A lower bound above the ceiling proves that the box holds no plan.
    """
    width, total = stages.linear.shape[1], 0.0
    for k in range(len(bound)):
        weight, root = weight_at(stages, k), 0.0
        for i in range(stages.u if k == len(bound) - 1 else stages.slack):
            centre = stages.reference[k, i]
            far = max(abs(bound[k, i] - centre), abs(bound[k, width + i] + centre))
            root += np.sqrt(abs(weight[i, i])) * far
        total += root**2
        for row in range(2 * width, bound.shape[1]):
            slack = stages.kinds[row]
            if slack >= 0 and bound[k, row] < np.inf:
                most = abs(bound[k, row])
                for i in range(stages.x, stages.u):
                    far = max(abs(bound[k, i]), abs(bound[k, width + i]))
                    most += abs(stages.rows[row - 2 * width, i]) * far
                total += weight[slack, slack] * most**2 + stages.linear[k, slack] * most
    cheapest, dearest, size = price_range(stages, bound)
    margin = settings.NODE_CEILING_MARGIN * (total + abs(dearest) + size) + TOLERANCE
    return cheapest - TOLERANCE * size, total + dearest + margin


@inner
def _touching_line(
    kind: int, x: float, tangent: float, low: float, high: float, above: bool
) -> tuple[float, float]:
    """Return the slope and the level of a line on one side of a smooth neuron.

    It is parallel to the chord or to the tangent, whichever is closer at x.
    """
    chord = chord_slope(kind, low, high)
    by_chord, by_tangent = deviation(kind, chord, low, high), deviation(kind, tangent, low, high)
    first, second = (by_chord[1], by_tangent[1]) if above else (by_chord[0], by_tangent[0])
    if (chord * x + first < tangent * x + second) == above:
        return chord, first
    return tangent, second


@inlined
def _gather_costate(stages: Stages, node: Node) -> None:
    qp = node.qp
    clear(node.costate)
    for place in range(qp.active):
        found, weight = qp.ids[place], active_set.multiplier(qp, place)
        costate = node.costate[active_set.stage_of(qp, found)]
        if found >= 0:
            add_row(stages.rows, found % qp.bound.shape[1], weight, costate)
        else:
            add_scaled(costate, weight, qp.pool[-1 - found], len(costate))


@inlined
def _cut(network: PackedNetwork, stages: Stages, node: Node, k: int, worthwhile: float) -> bool:
    """Bound f along its costate, by lines that touch the neurons at the QP's point.

    The band lets every neuron err in both directions and every output on its own, and this cut does
    not. Return whether it was worth adding.
    """
    qp, work, point = node.qp, node.enclosure, node.qp.point[k]
    last, inputs = len(network.widths) - 1, network.widths[0]
    row = qp.pool[qp.pooled]
    carried, pulled, on = work.centre, work.pushed, node.trace.slopes[0]
    clear(row)
    level = size = 0.0
    for j in range(network.widths[last]):
        row[stages.f + j] = node.costate[k, stages.f + j]
        carried[j] = row[stages.f + j] / work.radius[k, j]
        add_scaled(row[stages.x :], carried[j], work.jacobian[k, j], inputs)
        level += carried[j] * (bias_of(network, stages.bias[k], last - 1)[j] - work.constant[k, j])
        level += settings.BOUND_ROUNDING * abs(carried[j] * network.size[last - 1, j])
        size += abs(row[stages.f + j])
    if size <= worthwhile:
        return False
    evaluate(network, stages.bias[k], point[stages.x :], node.trace, 0, FRESH)
    for layer in range(last - 1, 0, -1):
        pull(network, layer, carried, pulled)
        bias = bias_of(network, stages.bias[k], layer - 1)
        for j in range(network.widths[layer]):
            low, high = work.lower[k, layer, j], work.upper[k, layer, j]
            slope, intercept = 1.0, 0.0
            if j < network.kinked[layer]:
                slope = 1.0 if low >= 0.0 else 0.0
                if low < 0.0 < high:
                    slope = high / (high - low) if pulled[j] > 0.0 else on[layer, j]
                    intercept = -slope * low if pulled[j] > 0.0 else 0.0
            elif j < network.curved[layer]:
                kind, pre = network.kinds[layer, j], node.trace.values[0, layer, j]
                slope, intercept = _touching_line(
                    kind, pre, on[layer, j], low, high, pulled[j] > 0.0
                )
            carried[j] = pulled[j] * slope
            level += carried[j] * bias[j] + pulled[j] * intercept
    pull(network, 0, carried, pulled)
    add_scaled(row[stages.x :], -1.0, pulled, inputs)
    if not dot(row, point, len(point)) - level > worthwhile:
        return False
    active_set.add_to_pool(qp, k, level, size)
    return True


@inner
def relax(
    network: PackedNetwork,
    stages: Stages,
    node: Node,
    start: Array,
    cutoff: float,
    tolerance: float,
    deadline: float,
) -> tuple[int, float]:
    """Solve the QP over the enclosed band. Return how it ended, and a sound lower bound.

    The bound is infinite if the box is proved to hold no plan.
    """
    lq, qp = node.lq, node.qp
    horizon = len(lq.offset)
    # Adding ridge·(ε² − 1) ≤ 0 makes the QP strictly convex, whatever Q and D are.
    count = horizon * (lq.width - stages.slack)
    ridge, factored = settings.NODE_RIDGE * tolerance / count, False
    qp.is_damped = True
    for _ in range(settings.NODE_RIDGE_TRIES):
        for j in range(stages.f, qp.point.shape[1]):
            qp.damping[j] = ridge
        active_set.set_hessians(stages, lq, qp, horizon)
        factored = riccati.factor(lq, horizon) > settings.NODE_LEAST_PIVOT
        if factored:
            break
        ridge *= settings.NODE_RIDGE_GROWTH
    copy(qp.free[0, : stages.u], start[: stages.u])
    active_set.follow_feedback(lq, qp)
    qp.pooled = 0
    base = active_set.begin(stages, lq, qp, stages.reference, 1.0) - ridge * count
    floor, ceiling = _cost_range(stages, qp.bound)
    if not (factored and np.isfinite(base)):
        return STALLED, floor
    proved, ending = floor, STALLED
    for cuts in range(settings.NODE_CUT_ROUNDS + 1):
        radius = min(cutoff, ceiling) - base
        ending, distance = active_set.solve(stages, lq, qp, radius, ANY_NUMBER, deadline)
        proved = max(proved, base + distance)
        if proved > ceiling:
            return BEYOND, np.inf
        if ending != SOLVED:
            break
        _gather_costate(stages, node)
        if cuts == settings.NODE_CUT_ROUNDS or proved >= cutoff - tolerance or expired(deadline):
            break
        worthwhile = settings.NODE_WORTH_CUTTING * min(cutoff - proved, proved - floor) / horizon
        added = False
        for k in range(horizon):
            added |= _cut(network, stages, node, k, worthwhile)
        if not added:
            break
    return ending, proved


@inner
def shrink(stages: Stages, node: Node, room: float, deadline: float) -> None:
    """Cut the box to the plans whose relaxed cost is within `room` of the solved QP's.

    With δ the step from the optimum, those have `|δ|² − λᵀMδ ≤ room` and `Mδ ≤ 0` on the active
    rows M. So for any t > 0 and π ≥ 0, `a·δ ≤ t·room + |a + Mᵀ(tλ − π)|² / 4t`.
    """
    qp, width = node.qp, stages.linear.shape[1]
    count, size, spare = qp.active, active_set.variables(qp), qp.spare
    normal, rates, left = qp.normal, qp.rates, qp.along
    for k in range(len(spare) - 1):
        if expired(deadline):
            return
        for i in range(stages.x if k > 0 else stages.u, stages.slack):
            clear(spare[k])
            spare[k, i] = 1.0
            active_set.condense(node.lq, qp, spare, k, True)
            length = np.sqrt(wide_dot(normal, normal, size))
            free = active_set.project(qp)
            for side in range(2):
                sign = 1.0 if side == 0 else -1.0
                place = i if side == 0 else width + i
                reach = length * np.sqrt(room)
                t = 0.5 * length / np.sqrt(room)
                for _ in range(settings.NODE_SHRINK_STEPS if length > 0.0 else 0):
                    clear(left)
                    for a in range(count):
                        excess = sign * rates[a] + 2.0 * t * qp.multipliers[a]
                        if excess < 0.0:
                            add_scaled(left, excess, qp.triangle[a], a + 1)
                    squared = free + dot(left, left, count)
                    reach = min(reach, t * room + squared / (4.0 * t))
                    t = 0.5 * (0.5 * t + 0.5 * np.sqrt(squared / room))
                edge = (
                    sign * qp.point[k, i]
                    + settings.NODE_SHRINK_MARGIN * reach
                    + TOLERANCE * stages.scale[i]
                )
                if edge < qp.bound[k, place]:
                    qp.bound[k, place] = edge


@inner
def choose_split(stages: Stages, node: Node, informed: bool) -> tuple[int, int, float]:
    """Return the stage, entry and branching score of the width that weakens the bound most.

    A score of 0 means that nothing is left to split. A state's score passes back to the inputs and
    bands that made it wide. `informed` says that the QP was solved, so that its multipliers can be
    used.
    """
    lq, work, score, bound = node.lq, node.enclosure, node.score, node.qp.bound
    horizon, states, width = len(lq.offset), stages.u, score.shape[1]
    clear(score)
    best_stage, best_entry, best = 0, 0, 0.0
    for k in range(horizon - 1, -1, -1):
        for i in range(states):
            total, row = 1e-300, lq.dynamics[k, i]
            for p in range(lq.width):
                j = entry_of(lq, p)
                if row[p] != 0.0:
                    total += abs(row[p]) * (bound[k, j] + bound[k, width + j])
            for p in range(lq.width):
                j = entry_of(lq, p)
                if row[p] != 0.0:
                    share = abs(row[p]) * (bound[k, j] + bound[k, width + j]) / total
                    score[k, j] += score[k + 1, i] * share
        for p in range(stages.slack, lq.width):
            j, worth = entry_of(lq, p), 0.0
            for i in range(states):
                worth += (
                    settings.NODE_SCORE_WITHOUT_QP * abs(lq.dynamics[k, i, p]) / stages.scale[i]
                )
            if informed and worth > 0.0:
                worth += (
                    abs(node.costate[k, j]) + settings.NODE_SCORE_OF_WIDTH / lq.gain[k, p, p] ** 2
                )
            worth = (worth + score[k, j]) / work.radius[k, j - stages.f]
            branching_score = work.branching_score[k, j - stages.f]
            add_scaled(score[k, stages.x :], worth, branching_score, len(branching_score))
        for i in range(stages.x if k >= stages.held else 0):  # split it where it is chosen
            score[k, i], score[k, states + i] = score[k, i] + score[k, states + i], 0.0
        for j in range(stages.x, stages.slack):
            wide = bound[k, j] + bound[k, width + j] > 10 * TOLERANCE * stages.scale[j]
            if wide and score[k, j] > best:
                best_stage, best_entry, best = k, j, score[k, j]
    return best_stage, best_entry, best
