"""The derivative of the linear relaxation's solution.

For a loss with gradient g by the plan, the direction d and the rows' adjoints a solve

    g + H d + Gᵀ a = 0 along the dynamics,    dual · (G d) = slack · a.

The interior point's slacks and multipliers stand for the active set, so rows may be degenerate
and hidden values not unique. Their ratios span forty decades, which no factorisation survives. So
the factors are those of a regularised system, and iterative refinement makes up the difference.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.network.scalar import NARROW, derivatives
from nnmpc_torch.problem.stages import Stages, add_row, is_held, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.relaxation import envelopes, newton
from nnmpc_torch.solvers.relaxation.envelopes import (
    CHORD,
    SIGNS,
    Envelopes,
    of_line,
    row_count,
    span,
)
from nnmpc_torch.solvers.relaxation.interior_point import InteriorPoint, Iterate, cost_scale
from nnmpc_torch.solvers.sensitivity import sweeps
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients, Sweep
from nnmpc_torch.support.checks import Array


class Adjoint(Struct):
    """The workspace. d is `adjoint.plan` with `hidden`, `rows` is a, and `change` is G d."""

    solution: Sweep
    adjoint: Sweep
    hidden: Array
    rows: Array
    change: Array
    inverse: Array


def allocate(network: PackedNetwork, stages: Stages, work: InteriorPoint) -> Adjoint:
    return Adjoint(
        solution=sweeps.allocate(network, stages),
        adjoint=sweeps.allocate(network, stages),
        hidden=np.zeros_like(work.now.hidden),
        **{name: np.zeros_like(work.excess) for name in ("rows", "change", "inverse")},
    )


@inner
def _extent(stages: Stages, work: InteriorPoint, direction: Array, change: Array) -> float:
    """Return the largest relative move of a state, an input or a row."""
    largest = 0.0
    for k in range(len(direction)):
        for j in range(stages.slack):
            largest = max(largest, abs(direction[k, j]) / stages.scale[j])
    for i in range(row_count(work.envelopes)):
        largest = max(largest, abs(change[i]) / work.scale[i])
    return largest


@inner
def _plan_residuals(stages: Stages, work: InteriorPoint, gradient: Array, direction: Array) -> None:
    """Set `work.gradient` to g + H d, and `work.defect` to what d misses the dynamics by."""
    last, width = len(direction) - 1, direction.shape[1]
    for k in range(last + 1):
        weight = weight_at(stages, k)
        for i in range(width):
            work.gradient[k, i] = gradient[k, i] + dot(weight[i], direction[k], width)
        for i in range(stages.u if k < last else 0):
            work.defect[k, i] = dot(stages.transition[i], direction[k], width) - direction[k + 1, i]


@inlined
def _row_residual(at: Iterate, found: Adjoint, i: int) -> float:
    return at.dual[i] * found.change[i] - at.slack[i] * found.rows[i]


@inlined
def _residuals(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    at: Iterate,
    found: Adjoint,
    gradient: Array,
) -> tuple[float, float]:
    """Return how far the exact conditions are from holding: in cost, and as a relative move.

    All is worked out afresh from d's states, inputs and activations, and none of it by the factors.
    """
    lines, direction, slopes = work.envelopes, found.adjoint.plan, work.gradient
    last, width = len(direction) - 1, direction.shape[1]
    envelopes.zero_slopes(network, lines)
    copy(lines.eta, found.hidden)
    envelopes.forward(network, stages, lines, direction, 0.0, found.change)
    _plan_residuals(stages, work, gradient, direction)
    unbalanced = moved = 0.0
    for i in range(row_count(lines)):
        size = at.dual[i] * work.scale[i] + at.slack[i] * work.cost_scale / work.scale[i]
        moved = max(moved, abs(_row_residual(at, found, i)) / size)
    for i in range(lines.own):
        add_row(stages.rows, np.int64(lines.live[i, 1]), found.rows[i], slopes[lines.live[i, 0]])
    envelopes.weigh_lines(lines, found.rows)
    for k in range(last, -1, -1):
        here = slopes[k]
        if k < last:
            for i in range(stages.u):
                add_scaled(here, slopes[k + 1, i], stages.transition[i], width)
                moved = max(moved, abs(work.defect[k, i]) / stages.scale[i])
            envelopes.backward(network, lines, k, here[stages.f :], here[stages.x :])
        for j in range(stages.u, stages.f):
            counts = j >= stages.slack or not is_held(stages, k)
            unbalanced += counts * abs(here[j]) * stages.scale[j]
            # Any costate will do. With the feedback, an unstable plant amplifies no rounding.
            for i in range(stages.u):
                shift = here[j] * work.newton.lq.gain[k, j, i]
                here[i] += shift
                unbalanced += counts * abs(shift) * stages.scale[i]
    for q in range(lines.relaxed):
        unbalanced += abs(lines.eta_gradient[q]) * lines.size[q]
    return unbalanced, moved


@inlined
def _refine(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    at: Iterate,
    found: Adjoint,
    gradient: Array,
    compliance: float,
    floor: float,
    least: float,
) -> None:
    """Solve for d and a by iterative refinement, on factors that are regularised so."""
    lines = work.envelopes
    count = row_count(work.envelopes)
    direction = found.adjoint.plan
    step, row_step, push = work.step.plan, work.excess_step, work.push
    for i in range(count):
        typical = work.cost_scale / work.scale[i] ** 2
        found.inverse[i] = 1.0 / (at.slack[i] + compliance / typical * at.dual[i])
        work.weight[i] = at.dual[i] * found.inverse[i]
    newton.factor(network, stages, lines, work.newton, work.weight, floor * work.cost_scale)
    clear(found.rows)
    clear(found.change)
    clear(found.hidden)
    clear(direction)
    clear(work.newton.f_gradient)
    for _ in range(settings.ADJOINT_MOST_REFINEMENTS):
        _plan_residuals(stages, work, gradient, direction)
        for i in range(count):
            push[i] = found.rows[i] + _row_residual(at, found, i) * found.inverse[i]
        newton.solve(
            network, stages, lines, work.newton, work.gradient, push, work.defect, step, row_step
        )
        for i in range(count):
            found.rows[i] = push[i] + work.weight[i] * row_step[i]
        add_scaled(found.change, 1.0, row_step, count)
        add_scaled(found.hidden, 1.0, lines.hidden, lines.relaxed)
        for k in range(len(direction)):
            add_scaled(direction[k], 1.0, step[k], direction.shape[1])
        size = _extent(stages, work, direction, found.change) + least
        if _extent(stages, work, step, row_step) <= settings.ADJOINT_TOLERANCE * size:
            return


@inner
def _sweep(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    sweep: Sweep,
    rows: Array,
    hidden: Array,
    gradient: Array,
    affine: float,
) -> None:
    """Sweep a solution or its adjoint, in the units of the full cost.

    The method works on half the cost, so a solution's multipliers are doubled, and an adjoint's
    moves are halved.
    """
    lines, on_rows, on_moves = work.envelopes, 1.0 + affine, 0.5 + 0.5 * affine
    sweeps.reset(sweep)
    for i in range(lines.own):
        sweep.rows[lines.live[i, 0], lines.live[i, 1]] = on_rows * rows[i]
    envelopes.weigh_lines(lines, rows)
    for k in range(len(sweep.plan)):
        for j in range(sweep.plan.shape[1]):
            sweep.plan[k, j] *= on_moves
        for row in range(1, len(network.widths) - 1 if k < len(lines.first) else 0):
            for q in span(lines, k, row):
                sweep.free[k, row, lines.neurons[q]] = on_moves * hidden[q]
                sweep.pre_multipliers[k, row, lines.neurons[q]] = on_rows * lines.pre_gradient[q]
    sweeps.push_forward(network, stages, lines.slope, sweep, affine)
    sweeps.pull_back(network, stages, lines.slope, work.newton.lq.gain, sweep, gradient, affine)


@inlined
def _add_sides(
    network: PackedNetwork, lines: Envelopes, at: Iterate, found: Adjoint, out: Array
) -> None:
    """Add the gradient by each neuron's bounds.

    A line turns about the point where it touches σ. If that point is a bound, the line also moves
    with it.
    """
    for k in range(len(lines.first)):
        for row in range(1, len(network.widths) - 1):
            for q in span(lines, k, row):
                j = lines.neurons[q]
                kind = network.kinds[row, j]
                low, high = lines.lower[k, row, j], lines.upper[k, row, j]
                _, low_slope, low_bend = derivatives(kind, low)
                _, high_slope, high_bend = derivatives(kind, high)
                pre, change = found.solution.pre[k, row, j], found.adjoint.pre[k, row, j]
                for line in range(lines.lines):
                    slope, touch = lines.slopes[line % 3, q], lines.touches[line, q]
                    on_level = -SIGNS[line] * of_line(lines, found.rows, line)[q]
                    multiplier = -2.0 * SIGNS[line] * of_line(lines, at.dual, line)[q]
                    on_slope = on_level * (pre - touch) + multiplier * change
                    by_low = low_bend if line % 3 == 0 else 0.0
                    by_high = high_bend if line % 3 == 1 else 0.0
                    if line % 3 == CHORD and (high - low > NARROW or j < network.kinked[row]):
                        by_low = (slope - low_slope) / (high - low)
                        by_high = (high_slope - slope) / (high - low)
                    elif line % 3 == CHORD:
                        by_low, by_high = 0.5 * low_bend, 0.5 * high_bend
                    out[0, k, row, j] += on_slope * by_low
                    out[1, k, row, j] += on_slope * by_high
                    if touch == low:
                        out[0, k, row, j] += on_level * (low_slope - slope)
                    elif touch == high:
                        out[1, k, row, j] += on_level * (high_slope - slope)


@inner
def differentiate(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    found: Adjoint,
    gradient: Array,
    out: Gradients,
    sample: int,
) -> bool:
    """Add to `out` for the loss's `gradient` by the plan, at the solution `work.best`.

    Returns false, and adds nothing, if the answer fails its checks.
    """
    at, direction = work.best, found.adjoint.plan
    count = envelopes.index_rows(network, stages, work.envelopes, work.scale)
    work.cost_scale = cost_scale(stages)
    load, residual = 0.0, np.inf
    for k in range(len(gradient)):
        for j in range(gradient.shape[1]):
            load += abs(gradient[k, j]) * stages.scale[j]
    least = settings.ADJOINT_NEGLIGIBLE_MOVE * load / work.cost_scale
    for compliance, floor in settings.ADJOINT_REGULARISATIONS:
        _refine(network, stages, work, at, found, gradient, compliance, floor, least)
        unbalanced, moved = _residuals(network, stages, work, at, found, gradient)
        residual = unbalanced / load + moved / (
            _extent(stages, work, direction, found.change) + least
        )
        if residual <= settings.ADJOINT_ACCEPTABLE_RESIDUAL:
            break
    energy = least * load
    for k in range(len(direction)):
        energy -= dot(gradient[k], direction[k], direction.shape[1])
    if not (
        residual <= settings.ADJOINT_ACCEPTABLE_RESIDUAL
        and dot(found.rows, found.change, count) <= settings.ADJOINT_MOST_BLUR * energy
    ):
        return False
    copy(found.solution.plan, at.plan)
    _sweep(network, stages, work, found.solution, at.dual, at.hidden, gradient, 1.0)
    _sweep(network, stages, work, found.adjoint, found.rows, found.hidden, gradient, 0.0)
    sweeps.accumulate(network, stages, found.solution, found.adjoint, out, sample)
    if len(out.sides):
        _add_sides(network, work.envelopes, at, found, sweeps.own(out.sides, sample))
    return True
