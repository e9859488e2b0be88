"""The derivative of the triangle relaxation's solution.

For a loss with gradient g by the plan, the direction d and the rows' adjoints a solve

    g + H d + Gᵀ a = 0 along the dynamics,    dual · (G d) = slack · a.

The interior point's slacks and multipliers stand for the active set, so rows may be degenerate
and hidden values not unique. Their ratios span forty decades, which no factorisation survives. So
the factors are those of a tamer system, and iterative refinement makes up the difference.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import add_scaled, clear, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.solvers.kernels import newton, triangles
from nnmpc_torch.solvers.kernels.interior import (
    DEFECT,
    DUAL,
    DUAL_STEP,
    EXCESS,
    GRADIENT,
    PUSH,
    ROW_STEP,
    SCALE,
    SLACK,
    SLACK_STEP,
    STEP,
    TARGET,
    WEIGHT,
    Interior,
    cost_scale,
)
from nnmpc_torch.solvers.kernels.network import Network
from nnmpc_torch.solvers.kernels.stages import Stages, add_row
from nnmpc_torch.solvers.kernels.triangles import ETA, ETA_GRADIENT, OWN, UNSTABLE, span
from nnmpc_torch.support.checks import Array

# Entries of `Interior.rows`, as they are used here: a, G d, and 1 / (slack + compliance · dual).
_ADJOINT, _CHANGE, _INVERSE = DUAL_STEP, SLACK_STEP, TARGET
_ROUNDS = 20  # of refinement, at most
_SETTLED = 1e-7  # the relative correction that ends the refinement
_NEGLIGIBLE = 1e-3  # of the direction that the stiffest weight alone would give


@inner
def _extent(stages: Stages, work: Interior, direction: Array, change: Array) -> float:
    """The largest relative move of a state, an input or a row."""
    largest, counts = 0.0, work.triangles.counts
    for k in range(len(direction)):
        for j in range(stages.slack):
            largest = max(largest, abs(direction[k, j]) / stages.scale[j])
    for i in range(counts[OWN] + 3 * counts[UNSTABLE]):
        largest = max(largest, abs(change[i]) / work.rows[SCALE, i])
    return largest


@inner
def _plan_residuals(stages: Stages, work: Interior, gradient: Array, direction: Array) -> None:
    """GRADIENT = g + H d, and DEFECT = what d misses the dynamics by."""
    last, width = len(direction) - 1, direction.shape[1]
    for k in range(last + 1):
        weight = stages.weight[int(k == last)]
        for i in range(width):
            work.plans[GRADIENT, k, i] = gradient[k, i] + dot(weight[i], direction[k], width)
        for i in range(stages.u if k < last else 0):
            following = dot(stages.transition[i], direction[k], width)
            work.plans[DEFECT, k, i] = following - direction[k + 1, i]


@inlined
def _row_residual(rows: Array, i: int) -> float:
    return rows[DUAL, i] * rows[_CHANGE, i] - rows[SLACK, i] * rows[_ADJOINT, i]


@inlined
def _residuals(
    network: Network, stages: Stages, work: Interior, gradient: Array, direction: Array
) -> tuple[float, float]:
    """How far the untamed conditions are from holding: (in cost, as a relative move).

    All is worked out afresh from d's states, inputs and activations, and none of it by the factors.
    """
    tri, rows, slopes = work.triangles, work.rows, work.plans[GRADIENT]
    own, unstable = tri.counts[OWN], tri.counts[UNSTABLE]
    last, width = len(direction) - 1, direction.shape[1]
    for k in range(last):
        for layer in range(1, len(network.widths) - 1):
            for q in span(tri, k, layer):  # with no slope, η is the activation itself
                tri.slope[k, layer, tri.neurons[q]] = 0.0
                tri.numbers[ETA, q] = -rows[_CHANGE, own + q]
    triangles.forward(network, stages, tri, direction, 0.0, rows[_CHANGE])
    _plan_residuals(stages, work, gradient, direction)
    unbalanced, moved, scale = 0.0, 0.0, cost_scale(stages)
    for i in range(own + 3 * unstable):
        size = rows[DUAL, i] * rows[SCALE, i] + rows[SLACK, i] * scale / rows[SCALE, i]
        moved = max(moved, abs(_row_residual(rows, i)) / size)
    for i in range(own):
        add_row(stages.rows, np.int64(tri.live[i, 1]), rows[_ADJOINT, i], slopes[tri.live[i, 0]])
    for k in range(last, -1, -1):
        here = slopes[k]
        if k < last:
            for i in range(stages.u):
                add_scaled(here, slopes[k + 1, i], stages.transition[i], width)
                moved = max(moved, abs(work.plans[DEFECT, k, i]) / stages.scale[i])
            triangles.backward(network, tri, k, here[stages.f :], rows[_ADJOINT], here[stages.x :])
        for j in range(stages.u, stages.f):
            unbalanced += abs(here[j]) * stages.scale[j]
            # Any costate will do. With the feedback, an unstable plant amplifies no rounding.
            for i in range(stages.u):
                shift = here[j] * work.newton.lq.gain[k, j, i]
                here[i] += shift
                unbalanced += abs(shift) * stages.scale[i]
    for q in range(unstable):
        unbalanced += abs(tri.numbers[ETA_GRADIENT, q]) * rows[SCALE, own + q]
    return unbalanced, moved


@kernel
def differentiate(
    network: Network,
    stages: Stages,
    work: Interior,
    compliance: float,
    floor: float,
    gradient: Array,
    direction: Array,
    row_duals: Array,
    neuron_terms: Array,
) -> tuple[float, float]:
    """Solve the conditions at the solution in `work.rows`.

    Returns their relative residual, and the share of the answer that comes from rows which are
    neither active nor idle. In the factors, each row's relative weight lies between `floor` and 1 / `compliance`. Fills
    the adjoint `direction`; the rows' multipliers, then their adjoints; and
    `neuron_terms[kind, 0 or 1]` likewise for the activation, the multiplier of `pre ≤ h`, and that
    of the chord.
    """
    tri, rows, step = work.triangles, work.rows, work.plans[STEP]
    count = triangles.index_rows(network, stages, tri, rows[SCALE])
    own, unstable, scale = tri.counts[OWN], tri.counts[UNSTABLE], cost_scale(stages)
    adjoint, change, push, row_step = rows[_ADJOINT], rows[_CHANGE], rows[PUSH], rows[ROW_STEP]
    for i in range(count):
        typical = scale / rows[SCALE, i] ** 2
        rows[_INVERSE, i] = 1.0 / (rows[SLACK, i] + compliance / typical * rows[DUAL, i])
        rows[WEIGHT, i] = rows[DUAL, i] * rows[_INVERSE, i]
    newton.factor(network, stages, tri, work.newton, rows[WEIGHT], floor * scale)
    clear(adjoint)
    clear(change)
    clear(direction)
    clear(work.newton.price)
    load = 0.0
    for k in range(len(gradient)):
        for j in range(gradient.shape[1]):
            load += abs(gradient[k, j]) * stages.scale[j]
    least = _NEGLIGIBLE * load / scale
    for _ in range(_ROUNDS):
        _plan_residuals(stages, work, gradient, direction)
        for i in range(count):
            push[i] = adjoint[i] + _row_residual(rows, i) * rows[_INVERSE, i]
        slopes, defect = work.plans[GRADIENT], work.plans[DEFECT]
        newton.solve(network, stages, tri, work.newton, slopes, push, defect, step, row_step)
        for i in range(count):
            adjoint[i] = push[i] + rows[DUAL, i] * rows[_INVERSE, i] * row_step[i]
        add_scaled(change, 1.0, row_step, count)
        for k in range(len(direction)):
            add_scaled(direction[k], 1.0, step[k], direction.shape[1])
        size = _extent(stages, work, direction, change) + least
        if _extent(stages, work, step, row_step) <= _SETTLED * size:
            break
    unbalanced, moved = _residuals(network, stages, work, gradient, direction)
    residual = unbalanced / load + moved / (_extent(stages, work, direction, change) + least)
    energy = least * load
    for k in range(len(direction)):
        energy -= dot(gradient[k], direction[k], direction.shape[1])
    blur = dot(adjoint, change, count) / energy

    for k in range(len(direction)):
        for j in range(direction.shape[1]):
            direction[k, j] *= 0.5
    for i in range(own):
        row_duals[0, tri.live[i, 0], tri.live[i, 1]] = 2.0 * rows[DUAL, i]
        row_duals[1, tri.live[i, 0], tri.live[i, 1]] = adjoint[i]
    for k in range(len(tri.first)):
        for layer in range(1, len(network.widths) - 1):
            for q in range(tri.first[k, layer], tri.first[k, layer + 1]):
                j = tri.neurons[q]
                neuron_terms[0, 0, k, layer, j] = -rows[EXCESS, own + q]
                neuron_terms[0, 1, k, layer, j] = -0.5 * change[own + q]
                for kind in range(1, 3):
                    neuron_terms[kind, 0, k, layer, j] = 2.0 * rows[DUAL, own + kind * unstable + q]
                    neuron_terms[kind, 1, k, layer, j] = adjoint[own + kind * unstable + q]
    return residual, blur
