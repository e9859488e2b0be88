"""Mehrotra's interior-point method for the linear relaxation.

Row i is `excess_i ≤ 0`, with a slack and a multiplier. Each iteration takes a Newton step towards
`excess + slack = 0` and `slack·dual = target`. It works on half the cost, so its multipliers are
half the problem's.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel, vectorised
from nnmpc_torch.compiled.lanes import LANES, load, load_part, padded, store, where_above, zero
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import (
    TOLERANCE,
    Stages,
    add_row,
    cost_gradient,
    is_held,
    plan_cost,
    price_range,
)
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.iteration_log import (
    IterationLog,
    allocate_log,
    claim_row,
    show,
    table_lines,
)
from nnmpc_torch.solvers.relaxation import envelopes, newton
from nnmpc_torch.solvers.relaxation.envelopes import CHORD, Envelopes, row_count
from nnmpc_torch.solvers.relaxation.newton import Newton
from nnmpc_torch.support.checks import Array

_LOG_HEADER = ("iter", "objective", "residual", "gap", "step")


class Iterate(Struct):
    """A point of the method, which is all that its derivative needs.

    `hidden` holds the relaxed neurons' activations.
    """

    plan: Array
    slack: Array
    dual: Array
    hidden: Array


class InteriorPoint(Struct):
    """The workspace. `now` is the iterate, `step` its direction, and `best` the best proved one.

    `defect` is what each state misses its dynamics by.
    """

    envelopes: Envelopes
    newton: Newton
    now: Iterate
    step: Iterate
    best: Iterate
    gradient: Array
    defect: Array
    log: IterationLog
    # One entry for each row.
    excess: Array
    excess_step: Array
    scale: Array
    weight: Array
    target: Array
    push: Array
    per_slack: Array
    per_dual: Array
    cost_scale: float = variable(default=1.0)
    far_loss: float = variable(default=0.0)  # what the last bound loses beyond its reach


def allocate(network: PackedNetwork, stages: Stages) -> InteriorPoint:
    work = envelopes.allocate(network, stages)
    rows, shape = padded(len(work.live) + work.lines * len(work.neurons)), stages.reference.shape

    def blank() -> Iterate:
        return Iterate(np.zeros(shape), np.zeros(rows), np.zeros(rows), np.zeros_like(work.eta))

    return InteriorPoint(
        envelopes=work,
        newton=newton.allocate(network, stages, work),
        now=blank(),
        step=blank(),
        best=blank(),
        gradient=np.zeros(shape),
        defect=np.zeros(shape),
        log=allocate_log(len(_LOG_HEADER)),
        **zeros(rows, "excess", "excess_step", "scale", "weight"),
        **zeros(rows, "target", "push", "per_slack", "per_dual"),
    )


@inner
def cost_scale(stages: Stages) -> float:
    """Return the cost of a typical error in the entry that is weighted or priced most."""
    largest, last = 0.0, len(stages.weight) - 1
    for k in range(last + 1):
        for i in range(stages.u if k == last else stages.slack):
            largest = max(largest, stages.weight[k, i, i] * stages.scale[i] ** 2)
    for k in range(len(stages.linear)):
        for i in range(stages.slack):
            largest = max(largest, abs(stages.linear[k, i]) * stages.scale[i])
    return largest


@inlined
def _first_point(network: PackedNetwork, stages: Stages, work: InteriorPoint, start: Array) -> None:
    now = work.now
    lines = work.envelopes
    count = row_count(work.envelopes)
    plan, width = now.plan, now.plan.shape[1]
    for k in range(len(plan)):
        for j in range(stages.f):
            margin = settings.INTERIOR_START_IN_LIMITS * stages.scale[j]
            lower, upper = margin - stages.bound[k, width + j], stages.bound[k, j] - margin
            plan[k, j] = min(max(stages.reference[k, j], lower), upper)
        for j in range(stages.x if is_held(stages, k) else 0):
            plan[k, stages.u + j] = plan[k, j]
    copy(plan[0, : stages.u], start)
    for q in range(lines.relaxed):
        floor = lines.floors[q]
        lines.eta[q] = floor + settings.INTERIOR_START_IN_ENVELOPE * min(
            lines.levels[CHORD, q] - floor, lines.size[q]
        )
    envelopes.forward(network, stages, lines, plan, 1.0, work.excess)
    copy(now.hidden[: lines.relaxed], lines.hidden[: lines.relaxed])
    size = (
        plan_cost(stages, plan, stages.reference, 0.0, width) + price_range(stages, stages.bound)[2]
    )
    product = (size + settings.INTERIOR_FIRST_GAP * work.cost_scale) / count
    for i in range(count):
        now.slack[i] = max(abs(work.excess[i]), settings.INTERIOR_FIRST_SLACK * work.scale[i])
        now.dual[i] = product / now.slack[i]


@vectorised
def _infeasibility(stages: Stages, work: InteriorPoint) -> float:
    """Fill `defect`, and return the worst relative excess of a row or of the dynamics."""
    plan, worst = work.now.plan, 0.0
    for k in range(len(plan) - 1):
        for i in range(stages.u):
            following = stages.offset[k, i] + dot(stages.transition[i], plan[k], plan.shape[1])
            work.defect[k, i] = following - plan[k + 1, i]
            worst = max(worst, abs(work.defect[k, i]) / stages.scale[i])
    broken = 0.0
    for i in range(row_count(work.envelopes)):
        broken += max(work.excess[i] / work.scale[i] - TOLERANCE, 0.0)
    return worst + broken


@inlined
def _change_within_reach(work: InteriorPoint, slope: float, distance: float, size: float) -> float:
    """Return `slope · distance` with the distance cut short, and add the rest to `far_loss`."""
    near = min(max(distance, -settings.INTERIOR_REACH * size), settings.INTERIOR_REACH * size)
    work.far_loss -= 2.0 * slope * (distance - near)
    return slope * near


@inner
def _dual_bound(
    network: PackedNetwork, stages: Stages, work: InteriorPoint, with_cost: bool
) -> float:
    """Return a lower bound on the Lagrangian over the boxes of the inputs and the neurons.

    Less `work.far_loss`, it bounds the optimum; or without the cost, it proves infeasibility if
    it is positive.
    """
    lines, plan, gradient, duals = work.envelopes, work.now.plan, work.gradient, work.push
    count = row_count(lines)
    width = plan.shape[1]
    last = len(plan) - 1
    total = size = work.far_loss = 0.0
    copy(duals[:count], work.now.dual[:count])
    clear(gradient)
    if with_cost:
        cost_gradient(stages, plan, stages.reference, 1.0, width, gradient)
        total = 0.5 * plan_cost(stages, plan, stages.reference, 1.0, width)
    for i in range(lines.own):
        row = np.int64(lines.live[i, 1])
        if not with_cost and (stages.kinds[row] >= 0 or stages.slack <= row - width < stages.f):
            duals[i] = 0.0  # a soft row can always be met
        add_row(stages.rows, row, duals[i], gradient[lines.live[i, 0]])
    for i in range(count):
        total += duals[i] * work.excess[i]
        size += duals[i] * (abs(work.excess[i]) + work.scale[i])
    envelopes.zero_slopes(network, lines)
    envelopes.weigh_lines(lines, duals)
    for k in range(last, -1, -1):
        here = gradient[k]
        if k < last:
            for i in range(stages.u):
                add_scaled(here, gradient[k + 1, i], stages.transition[i], width)
                total += gradient[k + 1, i] * work.defect[k, i]
            envelopes.backward(network, lines, k, here[stages.f :], here[stages.x :])
            for j in range(stages.u, stages.slack):
                if is_held(stages, k):
                    here[j - stages.u] += here[j]
                    total += here[j] * (plan[k, j - stages.u] - plan[k, j])
                else:
                    side = -stages.bound[k, width + j] if here[j] > 0.0 else stages.bound[k, j]
                    total += _change_within_reach(work, here[j], side - plan[k, j], stages.scale[j])
        for j in range(stages.slack, stages.f if with_cost else 0):
            total -= 0.5 * here[j] ** 2 / stages.weight[0, j, j]
    for q in range(lines.relaxed):
        slope = lines.eta_gradient[q]
        side = lines.least[q] if slope > 0.0 else lines.most[q]
        total += _change_within_reach(work, slope, side - work.now.hidden[q], lines.size[q])
    return 2.0 * (total - (settings.INTERIOR_ROUNDING if with_cost else TOLERANCE) * size)


@inner
def _direction(network: PackedNetwork, stages: Stages, work: InteriorPoint) -> float:
    """Find Newton's step towards slack·dual = `target`, and return how far it can go."""
    slack, dual, step, push = work.now.slack, work.now.dual, work.step, work.push
    count = row_count(work.envelopes)
    for i in range(0, count, LANES):
        aimed = load(work.excess, i) + load(work.target, i) * load(work.per_dual, i)
        change = load(work.weight, i) * aimed
        store(step.dual, i, change)
        store(push, i, load(dual, i) + change)
    newton.solve(
        network,
        stages,
        work.envelopes,
        work.newton,
        work.gradient,
        push,
        work.defect,
        step.plan,
        work.excess_step,
    )
    shrinking = zero() - TOLERANCE
    for i in range(0, count, LANES):
        change = load(step.dual, i) + load(work.weight, i) * load(work.excess_step, i)
        per_dual, own = load_part(work.per_dual, i, count), load(slack, i)
        moved = (load(work.target, i) - own * change) * per_dual - own
        store(step.dual, i, change)
        store(step.slack, i, moved)
        for rate in (moved * load_part(work.per_slack, i, count), change * per_dual):
            shrinking = where_above(shrinking, rate, rate, shrinking)
    store(push, 0, shrinking)
    fastest = push[0]
    for i in range(LANES):
        fastest = min(fastest, push[i])
    return -1.0 / fastest


@vectorised
def _advance(
    network: PackedNetwork, stages: Stages, work: InteriorPoint, size: float, gap: float
) -> float:
    """Take a predictor and a corrector step, for a cost of this size. Return the length."""
    now = work.now
    step = work.step
    lines = work.envelopes
    count = row_count(work.envelopes)
    width, proximal = now.plan.shape[1], settings.INTERIOR_PROXIMAL / max(work.cost_scale, size)
    cost_gradient(stages, now.plan, stages.reference, 1.0, width, work.gradient)
    for i in range(count):
        work.weight[i] = now.dual[i] / (now.slack[i] + proximal * work.scale[i] ** 2 * now.dual[i])
    for i in range(count):
        work.per_slack[i] = 1.0 / now.slack[i]
    for i in range(count):
        work.per_dual[i] = 1.0 / now.dual[i]
    newton.factor(
        network, stages, lines, work.newton, work.weight, settings.INTERIOR_LEAST_STIFFNESS * size
    )
    clear(work.target[:count])
    length = min(1.0, _direction(network, stages, work))
    reached = 0.0
    for i in range(count):
        reached += (now.slack[i] + length * step.slack[i]) * (now.dual[i] + length * step.dual[i])
    centre = gap / count * max(min(reached / gap, 1.0), settings.INTERIOR_LEAST_CENTRING) ** 3
    trust = 1.0 if length > settings.INTERIOR_TRUSTED_STEP else length
    for i in range(count):
        work.target[i] = centre - trust * step.slack[i] * step.dual[i]
    damping = (
        settings.INTERIOR_TO_BOUNDARY_LONG
        if length > settings.INTERIOR_LONG_STEP
        else settings.INTERIOR_TO_BOUNDARY
    )
    length = min(1.0, damping * _direction(network, stages, work))
    add_scaled(now.slack, length, step.slack, count)
    add_scaled(now.dual, length, step.dual, count)
    add_scaled(now.hidden, length, lines.hidden, lines.relaxed)
    add_scaled(work.excess, length, work.excess_step, count)
    for k in range(len(now.plan)):
        add_scaled(now.plan[k], length, step.plan[k], width)
    return length


@inlined
def _keep(work: InteriorPoint) -> None:
    now, best = work.now, work.best
    count, relaxed = row_count(work.envelopes), work.envelopes.relaxed
    copy(best.plan, now.plan)
    copy(best.slack[:count], now.slack[:count])
    copy(best.dual[:count], now.dual[:count])
    copy(best.hidden[:relaxed], now.hidden[:relaxed])


@inner
def _log_iterate(
    log: IterationLog, cost: float, residual: float, gap: float, length: float
) -> None:
    """Add a row to the log. `length` is that of the step which led to this iterate."""
    iteration = log.count
    row = log.rows[claim_row(log)]
    row[0], row[1], row[2], row[3] = iteration, cost, residual, gap
    row[4] = length if iteration > 0 else np.nan


def iteration_table(log: IterationLog) -> list[str]:
    """Return the lines of a table of the logged iterates."""
    styles = (".0f", ".9g", ".1e", ".1e", ".3g")
    cells = [list(map(show, row, styles)) for row in log.kept_rows()]
    return table_lines(_LOG_HEADER, cells, log.lost)


@inner
def iterate(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    start: Array,
    accuracy: float,
    deadline: float,
) -> tuple[int, int, float, float]:
    """Solve into `best`. Return why it stopped, the iterations, the objective and its bound."""
    now = work.now
    count = envelopes.index_rows(network, stages, work.envelopes, work.scale)
    work.cost_scale = cost_scale(stages)
    _first_point(network, stages, work, start)
    clear(work.newton.f_gradient)
    work.log.count = 0
    floor, _, price_size = price_range(stages, stages.bound)
    best_error, best_cost, best_bound = np.inf, np.inf, floor - TOLERANCE * price_size
    length, stop = 1.0, stops.MAX_ITERATIONS
    iteration = fruitless = 0
    for iteration in range(settings.INTERIOR_MOST_ITERATIONS):
        cost = plan_cost(stages, now.plan, stages.reference, 1.0, now.plan.shape[1])
        infeasibility, gap = _infeasibility(stages, work), dot(now.slack, now.dual, count)
        _log_iterate(work.log, cost, infeasibility, 2.0 * gap, length)
        if not np.isfinite(cost + gap + infeasibility) or expired(deadline):
            stop = stops.TIME_LIMIT if expired(deadline) else stops.NO_PROGRESS
            break
        size = abs(cost) + price_size + settings.INTERIOR_NEGLIGIBLE_COST * work.cost_scale
        if best_error <= settings.INTERIOR_ACCEPTABLE_GAP:
            fruitless += 1
        if infeasibility <= TOLERANCE and 2.0 * gap <= settings.INTERIOR_WORTH_PROVING * size:
            # Rounding can spoil the last digits, so the iterate with the best proof is kept.
            bound = max(_dual_bound(network, stages, work, True), floor - TOLERANCE * price_size)
            error = max(cost - bound, 2.0 * gap) / size
            if error < best_error:
                if error <= settings.INTERIOR_STALLED_STEP * best_error:
                    fruitless = 0
                best_error, best_cost = error, cost
                best_bound = max(bound - work.far_loss, floor - TOLERANCE * price_size)
                _keep(work)
        elif infeasibility > TOLERANCE and iteration >= settings.INTERIOR_FIRST_INFEASIBILITY_TEST:
            looks_infeasible = (
                length < settings.INTERIOR_SHORT_STEP
                or iteration >= settings.INTERIOR_ALWAYS_TEST_FROM
            )
            if looks_infeasible and _dual_bound(network, stages, work, False) > work.far_loss:
                return stops.INFEASIBLE, iteration, np.inf, np.inf
        if best_error <= accuracy or fruitless >= settings.INTERIOR_PATIENCE:
            break
        length = _advance(network, stages, work, size, gap)
    if best_error <= settings.INTERIOR_ACCEPTABLE_GAP:
        stop = stops.CONVERGED
    return stop, iteration, best_cost, best_bound


@kernel
def solve_relaxation(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    start: Array,
    accuracy: float,
    deadline: float,
) -> tuple[int, int, float, float]:
    """Call `iterate` from Python."""
    return iterate(network, stages, work, start, accuracy, deadline)
