"""Mehrotra's interior-point method for the triangle relaxation.

It works on half the cost, so its multipliers are half the problem's.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.solvers.kernels import newton, triangles
from nnmpc_torch.solvers.kernels.network import Network
from nnmpc_torch.solvers.kernels.newton import Newton
from nnmpc_torch.solvers.kernels.stages import TOLERANCE, Stages, add_row, cost_gradient, plan_cost
from nnmpc_torch.solvers.kernels.triangles import (
    ETA,
    ETA_GRADIENT,
    HEIGHT,
    INTERCEPT,
    OWN,
    SIZE,
    UNSTABLE,
    Triangles,
    span,
)
from nnmpc_torch.support.checks import Array

CONVERGED, INFEASIBLE, GAVE_UP = range(3)
PLAN, GRADIENT, STEP, DEFECT, SOLUTION = range(5)  # entries of `plans`
# Entries of `rows`. The first three are all that a solution's derivative needs.
SLACK, DUAL, EXCESS, SCALE, WEIGHT, TARGET, PUSH, ROW_STEP, SLACK_STEP, DUAL_STEP = range(10)
# A proximal term on the multipliers caps each row's weight, and keeps the factors accurate.
_PROXIMAL = 1e-10
_ACCEPTABLE = 1e-6  # the largest proved relative gap that counts as solved
_FLOOR = 1e-12  # of the cost: the least that moving a neuron by its size counts in the factors


class Interior(Struct):
    """`kept` is the first entries of `rows`, at the solution."""

    triangles: Triangles
    newton: Newton
    plans: Array
    rows: Array
    kept: Array


def allocate(network: Network, stages: Stages) -> Interior:
    work = triangles.allocate(network, stages)
    rows = np.zeros((10, len(work.live) + 3 * len(work.neurons)))
    plans = np.zeros((5, *stages.reference.shape))
    return Interior(work, newton.allocate(network, stages), plans, rows, rows[:SCALE].copy())


@inlined
def cost_scale(stages: Stages) -> float:
    """The cost of a typical error in the entry that is weighted most."""
    largest = 0.0
    for i in range(stages.slack):
        weight = max(stages.weight[0, i, i], stages.weight[1, i, i] if i < stages.u else 0.0)
        largest = max(largest, weight * stages.scale[i] ** 2)
    return largest


@inlined
def set_weights(rows: Array, count: int, proximal: float) -> None:
    for i in range(count):
        cap = proximal * rows[SCALE, i] ** 2
        rows[WEIGHT, i] = rows[DUAL, i] / (rows[SLACK, i] + cap * rows[DUAL, i])


@inlined
def _first_point(
    network: Network, stages: Stages, work: Interior, start: Array, count: int
) -> None:
    plan, rows, numbers = work.plans[PLAN], work.rows, work.triangles.numbers
    width = plan.shape[1]
    for k in range(len(plan)):
        for j in range(stages.f):
            margin = 0.2 * stages.scale[j]
            lower, upper = margin - stages.bound[k, width + j], stages.bound[k, j] - margin
            plan[k, j] = min(max(stages.reference[k, j], lower), upper)
    add_scaled(plan[0], -1.0, plan[0], stages.u)
    add_scaled(plan[0], 1.0, start, stages.u)
    for q in range(work.triangles.counts[UNSTABLE]):
        numbers[ETA, q] = 0.6 * min(numbers[INTERCEPT, q], numbers[SIZE, q])
    triangles.forward(network, stages, work.triangles, plan, 1.0, rows[EXCESS])
    cost = plan_cost(stages, plan, stages.reference, width)
    product = (cost + 0.01 * cost_scale(stages)) / count
    for i in range(count):
        rows[SLACK, i] = max(abs(rows[EXCESS, i]), 0.1 * rows[SCALE, i])
        rows[DUAL, i] = product / rows[SLACK, i]


@inlined
def _infeasibility(stages: Stages, work: Interior, count: int) -> float:
    """Fill DEFECT, and return the worst relative excess of a row or of the dynamics."""
    plan, defect, worst = work.plans[PLAN], work.plans[DEFECT], 0.0
    for k in range(len(plan) - 1):
        for i in range(stages.u):
            following = stages.offset[i] + dot(stages.transition[i], plan[k], plan.shape[1])
            defect[k, i] = following - plan[k + 1, i]
            worst = max(worst, abs(defect[k, i]) / stages.scale[i])
    broken = 0.0
    for i in range(count):
        broken += max(work.rows[EXCESS, i] / work.rows[SCALE, i] - TOLERANCE, 0.0)
    return worst + broken


@inner
def _dual_bound(network: Network, stages: Stages, work: Interior, with_cost: bool) -> float:
    """A lower bound on the Lagrangian over the boxes of the inputs and the neurons.

    With the cost, this bounds the optimum. Without, a positive value proves infeasibility.
    """
    tri, plan, gradient, rows = work.triangles, work.plans[PLAN], work.plans[GRADIENT], work.rows
    own, unstable, width, last = tri.counts[OWN], tri.counts[UNSTABLE], plan.shape[1], len(plan) - 1
    duals, total, size = rows[PUSH], 0.0, 0.0
    copy(duals, rows[DUAL])
    clear(gradient)
    if with_cost:
        cost_gradient(stages, plan, stages.reference, width, gradient)
        total = 0.5 * plan_cost(stages, plan, stages.reference, width)
    for i in range(own):
        row = np.int64(tri.live[i, 1])
        if not with_cost and (stages.kinds[row] >= 0 or stages.slack <= row - width < stages.f):
            duals[i] = 0.0  # a soft row can always be met
        add_row(stages.rows, row, duals[i], gradient[tri.live[i, 0]])
    for i in range(own + 3 * unstable):
        total += duals[i] * rows[EXCESS, i]
        size += duals[i] * (abs(rows[EXCESS, i]) + rows[SCALE, i])
    for k in range(last, -1, -1):
        here = gradient[k]
        if k < last:
            for i in range(stages.u):
                add_scaled(here, gradient[k + 1, i], stages.transition[i], width)
                total += gradient[k + 1, i] * work.plans[DEFECT, k, i]
            for layer in range(1, len(network.widths) - 1):
                for q in span(tri, k, layer):
                    tri.slope[k, layer, tri.neurons[q]] = 0.0
            triangles.backward(network, tri, k, here[stages.f :], duals, here[stages.x :])
            for j in range(stages.u, stages.slack):
                side = -stages.bound[k, width + j] if here[j] > 0.0 else stages.bound[k, j]
                total += here[j] * (side - plan[k, j])
        for j in range(stages.slack, stages.f if with_cost else 0):
            total -= 0.5 * here[j] ** 2 / stages.weight[0, j, j]
    for q in range(unstable):
        slope = tri.numbers[ETA_GRADIENT, q]
        total += slope * ((0.0 if slope > 0.0 else tri.numbers[HEIGHT, q]) + rows[EXCESS, own + q])
    return 2.0 * (total - (1e-16 if with_cost else TOLERANCE) * size)


@inner
def _direction(network: Network, stages: Stages, work: Interior, count: int) -> float:
    """Newton's step towards slack·dual = TARGET; returns how far it can go."""
    rows, plans = work.rows, work.plans
    slack, dual, push, row_step = rows[SLACK], rows[DUAL], rows[PUSH], rows[ROW_STEP]
    slack_step, dual_step, weight, target = (
        rows[SLACK_STEP],
        rows[DUAL_STEP],
        rows[WEIGHT],
        rows[TARGET],
    )
    for i in range(count):
        dual_step[i] = weight[i] * (rows[EXCESS, i] + target[i] / dual[i])
    for i in range(count):
        push[i] = dual[i] + dual_step[i]
    newton.solve(
        network,
        stages,
        work.triangles,
        work.newton,
        plans[GRADIENT],
        push,
        plans[DEFECT],
        plans[STEP],
        row_step,
    )
    for i in range(count):
        dual_step[i] += weight[i] * row_step[i]
    for i in range(count):
        slack_step[i] = (target[i] - slack[i] * dual_step[i]) / dual[i] - slack[i]
    for i in range(count):
        push[i] = min(slack_step[i] / slack[i], dual_step[i] / dual[i])
    fastest = -1e-9
    for i in range(count):
        fastest = push[i] if push[i] < fastest else fastest
    return -1.0 / fastest


@kernel
def solve_relaxation(
    network: Network, stages: Stages, work: Interior, start: Array, accuracy: float, deadline: float
) -> tuple[int, float, float]:
    """(ending, objective, a proved lower bound). The plan is in SOLUTION."""
    rows, plans = work.rows, work.plans
    plan, slack, dual = plans[PLAN], rows[SLACK], rows[DUAL]
    slack_step, dual_step, target = rows[SLACK_STEP], rows[DUAL_STEP], rows[TARGET]
    count = triangles.index_rows(network, stages, work.triangles, rows[SCALE])
    _first_point(network, stages, work, start, count)
    clear(work.newton.price)
    scale, width = cost_scale(stages), plan.shape[1]
    length, best_error, best_cost, best_bound, fruitless = 1.0, np.inf, np.inf, 0.0, 0
    for iteration in range(80):
        cost = plan_cost(stages, plan, stages.reference, width)
        infeasibility, gap = _infeasibility(stages, work, count), dot(slack, dual, count)
        if not np.isfinite(cost + gap + infeasibility) or expired(deadline):
            break
        size, fruitless = abs(cost) + 1e-8 * scale, fruitless + (best_error <= _ACCEPTABLE)
        if infeasibility <= TOLERANCE and 2.0 * gap <= 1e-8 * size:
            # Rounding can spoil the last digits, so the iterate with the best proof is kept.
            bound = _dual_bound(network, stages, work, True)
            error = max(cost - max(bound, 0.0), 2.0 * gap) / size
            if error < best_error:
                fruitless *= error > 0.3 * best_error
                best_error, best_cost, best_bound = error, cost, bound
                copy(plans[SOLUTION], plan)
                for which in range(SCALE):
                    copy(work.kept[which, :count], rows[which, :count])
        elif infeasibility > TOLERANCE and iteration > 3 and (length < 0.7 or iteration > 12):
            if _dual_bound(network, stages, work, False) > 0.0:
                return INFEASIBLE, np.inf, np.inf
        if best_error <= accuracy or fruitless >= 2:
            break

        cost_gradient(stages, plan, stages.reference, width, plans[GRADIENT])
        set_weights(rows, count, _PROXIMAL / max(scale, cost))
        newton.factor(network, stages, work.triangles, work.newton, rows[WEIGHT], _FLOOR * size)
        clear(target)
        length = min(1.0, _direction(network, stages, work, count))
        reached = 0.0
        for i in range(count):
            reached += (slack[i] + length * slack_step[i]) * (dual[i] + length * dual_step[i])
        centre = gap / count * max(min(reached / gap, 1.0), 0.01) ** 3
        trust = 1.0 if length > 0.3 else length
        for i in range(count):
            target[i] = centre - trust * slack_step[i] * dual_step[i]
        damping = 0.9995 if length > 0.9 else 0.99
        length = min(1.0, damping * _direction(network, stages, work, count))
        add_scaled(slack, length, slack_step, count)
        add_scaled(dual, length, dual_step, count)
        add_scaled(rows[EXCESS], length, rows[ROW_STEP], count)
        for k in range(len(plan)):
            add_scaled(plan[k], length, plans[STEP, k], width)
    return CONVERGED if best_error <= _ACCEPTABLE else GAVE_UP, best_cost, best_bound
