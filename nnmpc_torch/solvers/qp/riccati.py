"""Condensing by a Riccati recursion.

It gives a map `plan = free + T v` onto the plans of a linear model, with `Tᵀ H T = I`. A QP then
becomes a least-distance problem in v. T holds the LQR feedback, so it stays well conditioned on
unstable plants at any horizon, and applying it or its transpose is one sweep over the stages.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import clear, dot, list_nonzero, padded_dot, weighted_rows
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.lanes import LANES, aligned_zeros, load, load_part, padded, store, zero
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.support.checks import Array

_TILE = 4  # rows of a product that are summed together, in registers


class Riccati(Struct):
    """The factors: `state⁺ = dynamics[k] z + offset[k]`, and `z = gain[k] [state, v_k]`.

    z has `width` entries. They are the first of ζ, but for the `skipped` slacks from `slack` on.
    From stage `held` on, the first `inputs` controls repeat the first states, and their v is idle.
    `cost_to_go[k]` is the Hessian of the cost from stage k on. The rows of all matrices are padded.
    """

    width: int
    slack: int
    skipped: int
    held: int
    inputs: int
    dynamics: Array
    offset: Array
    hessian: Array
    gain: Array
    cost_to_go: Array
    # Scratch space. `matrix` is a stage's Hessian with the cost to go, and then its factor.
    matrix: Array
    product: Array
    nothing: Array
    diagonal: Array
    carried: Array
    listed: NDArray[np.uint32]


def allocate(stages: Stages, with_outputs: bool = False, with_slacks: bool = False) -> Riccati:
    """Return a workspace over the states and the inputs, and on request the slacks and f."""
    horizon, states = stages.offset.shape
    outputs = stages.linear.shape[1] - stages.f
    skipped = 0 if with_slacks else stages.f - stages.slack
    width = stages.f - skipped + (outputs if with_outputs else 0)
    wide = padded(width)
    carried = states + (stages.slack - stages.u if stages.held < horizon else 0)
    return Riccati(
        width=width,
        slack=stages.slack,
        skipped=skipped,
        held=stages.held,
        inputs=stages.slack - stages.u,
        dynamics=aligned_zeros(horizon, states, padded(stages.x + padded(width - stages.x))),
        offset=np.zeros((horizon, states)),
        **zeros((horizon + 1, -(-width // _TILE) * _TILE, wide), "hessian", "gain"),
        cost_to_go=aligned_zeros(horizon + 1, padded(carried), padded(carried)),
        **zeros((wide, wide), "matrix", "product", "nothing"),
        diagonal=np.zeros(width),
        carried=aligned_zeros(2, wide),
        listed=np.zeros(outputs + 1, np.uint32),
    )


@inlined
def entry_of(lq: Riccati, p: int) -> int:
    """Return where entry p of z stands in ζ."""
    return p if p < lq.slack else p + lq.skipped


@shared
def set_dynamics(
    stages: Stages, lq: Riccati, jacobians: Array, constants: Array, first: int, end: int
) -> None:
    """Set the stages `first ≤ k < end`, where `f = jacobians[k] [x, u] + constants[k]`."""
    x, inputs = stages.x, stages.slack - stages.x
    for i in range(stages.u):
        row, by_output = stages.transition[i], stages.transition[i, stages.f :]
        # A state mostly reads one output of the network, or none.
        outputs = lq.listed[: list_nonzero(by_output, len(by_output), lq.listed)]
        for k in range(first, end):
            out, offset = lq.dynamics[k, i], stages.offset[k, i]
            for j in range(0, inputs, LANES):
                lanes = load_part(row[x:], j, inputs)
                for output in outputs:
                    lanes += by_output[output] * load_part(jacobians[k, output], j, inputs)
                store(out, x + j, lanes)
            for output in outputs:
                offset += by_output[output] * constants[k, output]
            lq.offset[k, i] = offset


@inner
def _add_product(
    base: Array, sign: float, left: Array, right: Array, rows: int, columns: int, out: Array
) -> None:
    """Set `out = base + sign · leftᵀ right`. With no `columns`, set only its lower triangle."""
    for j in range(0, columns if columns else rows, LANES):
        for i in range(0 if columns else j, rows, _TILE):
            a, b, c, d = zero(), zero(), zero(), zero()
            for p in range(len(left)):
                factors, lanes = left[p, i:], load(right[p], j)
                a, b = a + factors[0] * lanes, b + factors[1] * lanes
                c, d = c + factors[2] * lanes, d + factors[3] * lanes
            store(out[i], j, load(base[i], j) + sign * a)
            store(out[i + 1], j, load(base[i + 1], j) + sign * b)
            store(out[i + 2], j, load(base[i + 2], j) + sign * c)
            store(out[i + 3], j, load(base[i + 3], j) + sign * d)


@inlined
def _eliminate(lq: Riccati, free: int) -> float:
    """Turn the rows of `matrix` from `free` on into Cholesky's, from the last one up.

    Leave each pivot's inverse in `diagonal`, and return the least ratio of a pivot to its diagonal.
    """
    matrix, accuracy = lq.matrix, 1.0
    for p in range(lq.width - 1, free - 1, -1):
        row, diagonal = matrix[p], matrix[p, p]
        pivot = diagonal
        for q in range(p + 1, lq.width):
            pivot -= matrix[q, p] * matrix[q, p]
        accuracy = min(accuracy, pivot / diagonal) if pivot > 0.0 else 0.0
        inverse = lq.diagonal[p] = 1.0 / np.sqrt(max(pivot, settings.LEAST_PIVOT * diagonal))
        for j in range(0, p, LANES):
            lanes = load(row, j)
            for q in range(p + 1, lq.width):
                lanes -= matrix[q, p] * load(matrix[q], j)
            store(row, j, lanes * inverse)
    return accuracy


@inlined
def _set_gain(lq: Riccati, k: int, free: int) -> None:
    """Solve for the controls, and give each held input's cost to its predecessor."""
    states, matrix, gain, cost = lq.offset.shape[1], lq.matrix, lq.gain[k], lq.cost_to_go[k]
    for p in range(free - 1, states - 1, -1):
        before = p - states
        gain[p, before] = 1.0
        cost[before, before] += cost[p, before] + cost[p, p]
        for j in range(p):
            cost[max(before, j), min(before, j)] += cost[p, j]
    for p in range(free, lq.width):
        for j in range(0, p, LANES):
            earlier = weighted_rows(matrix[p, states:], gain[states:], p - states, j)
            store(gain[p], j, (load_part(matrix[p], j, states) + earlier) * -lq.diagonal[p])
        gain[p, p] = lq.diagonal[p]


@shared
def factor(lq: Riccati, last: int) -> float:
    """Fill `gain` as far as stage `last`. The later stages must not have changed.

    Return the least ratio of a pivot to its diagonal, which shows the accuracy.
    """
    horizon, states = lq.offset.shape
    matrix, width, accuracy = lq.matrix, lq.width, 1.0
    for k in range(last, -1, -1):
        dynamics = lq.dynamics[min(k, horizon - 1), : states if k < horizon else 0]
        cost = lq.cost_to_go[k]
        if k < horizon:
            later = lq.cost_to_go[k + 1, :states]
            _add_product(lq.nothing, 1.0, later, dynamics, states, width, lq.product)
        _add_product(lq.hessian[k], 1.0, dynamics, lq.product, width, 0, matrix)
        free = states + (lq.inputs if lq.held <= k < horizon else 0)
        accuracy = min(accuracy, _eliminate(lq, free))
        _add_product(matrix, -1.0, matrix[free:width], matrix[free:width], free, 0, cost)
        _set_gain(lq, k, free)
        for i in range(states):  # one triangle decides, or an unstable plant amplifies asymmetry
            for j in range(i):
                cost[j, i] = cost[i, j]
    return accuracy


@inlined
def _row_times(row: Array, vector: Array, count: int) -> float:
    return dot(row, vector, count) if count < LANES else padded_dot(row, vector, count)


@shared
def expand(lq: Riccati, v: Array, affine: bool, plan: Array) -> None:
    """Add `T v` to the plan. If `affine`, add the response to its start and to the offsets too."""
    horizon, states = lq.offset.shape
    width, controls = lq.width, lq.width - states
    given, z = lq.carried[0], lq.carried[1]
    clear(lq.carried)
    for i in range(states if affine else 0):
        given[i], plan[0, i] = plan[0, i], 0.0
    for k in range(horizon + 1):
        for j in range(controls):
            given[states + j] = v[k * controls + j]
        for i in range(states):
            z[i] = given[i]
            plan[k, i] += given[i]
        for p in range(states, width):
            z[p] = value = _row_times(lq.gain[k, p], given, width)
            plan[k, entry_of(lq, p)] += value
        for i in range(states if k < horizon else 0):
            given[i] = _row_times(lq.dynamics[k, i], z, width) + (
                lq.offset[k, i] if affine else 0.0
            )


@shared
def condense(lq: Riccati, gradient: Array, last: int, alone: bool, v: Array) -> None:
    """Set `v = Tᵀ gradient`. The gradient is zero after stage `last` and, if `alone`, before it."""
    horizon, states = lq.offset.shape
    width, controls = lq.width, lq.width - states
    costate, here = lq.carried[0], lq.carried[1]
    for j in range((last + 1) * controls, (horizon + 1) * controls):
        v[j] = 0.0
    for k in range(last, -1, -1):
        has_gradient, dynamics = k == last or not alone, lq.dynamics[min(k, horizon - 1)]
        for j in range(0, width, LANES):
            lanes = weighted_rows(costate, dynamics, states if k < last else 0, j)
            store(here, j, lanes + load_part(gradient[k], j, lq.slack if has_gradient else 0))
        for p in range(lq.slack, width if has_gradient else 0):
            here[p] += gradient[k, p + lq.skipped]
        for j in range(0, width, LANES):
            controlled = weighted_rows(here[states:], lq.gain[k, states:], controls, j)
            store(costate, j, load_part(here, j, states) + controlled)
        for j in range(controls):
            v[k * controls + j] = costate[states + j]
