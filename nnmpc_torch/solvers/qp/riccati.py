"""Condensing by a Riccati recursion.

It gives a map `plan = free + T v` onto the plans of a linear model, with `Tᵀ H T = I`. A QP then
becomes a least-distance problem in v. T holds the LQR feedback, so it stays well conditioned on
unstable plants at any horizon, and applying it or its transpose is one sweep over the stages.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import copy_part, dot, weighted_rows
from nnmpc_torch.compiled.jit import inlined, shared
from nnmpc_torch.compiled.lanes import (
    LANES,
    aligned_zeros,
    load,
    load_part,
    padded,
    store,
    store_part,
    zero,
)
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.model.stage_function import chain_rule
from nnmpc_torch.problem.stages import Stages, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.support.checks import Array


class Riccati(Struct):
    """The factors: `state⁺ = dynamics[k] ζ + offset[k]`, and `ζ = gain[k] [state, v_k]`.

    From stage `held` on, the first `inputs` controls repeat the first states, and their v is idle.
    """

    held: int
    inputs: int
    dynamics: Array
    offset: Array
    hessian: Array
    gain: Array
    # The sweeps' matrices, with padded rows: `closed` is `dynamics gain`, and row j of `onward` is
    # what entry j of [state, v_k] adds to [ζ, state⁺].
    closed: Array
    onward: Array
    matrix: Array
    product: Array
    diagonal: Array
    carried: Array


def allocate(stages: Stages, width: int) -> Riccati:
    """Return a workspace over the first `width` entries of each stage."""
    horizon, states = stages.offset.shape
    return Riccati(
        held=stages.held,
        inputs=stages.slack - stages.u,
        dynamics=np.zeros((horizon, states, width)),
        offset=np.zeros((horizon, states)),
        hessian=np.zeros((horizon + 1, width, width)),
        gain=aligned_zeros(horizon + 1, width, padded(width)),
        closed=aligned_zeros(horizon + 1, states, padded(width)),
        onward=aligned_zeros(horizon + 1, width, padded(width + states)),
        **zeros((width, padded(width)), "matrix", "product"),
        diagonal=np.zeros(width),
        carried=aligned_zeros(2, padded(width + states)),
    )


@inlined
def set_dynamics(stages: Stages, lq: Riccati, k: int, jacobian: Array, constant: Array) -> None:
    """Set stage k's dynamics, where `f = jacobian [x, u] + constant`."""
    outputs = stages.transition.shape[1] - stages.f
    for i in range(stages.u):
        into = stages.transition[i, stages.f :]
        lq.offset[k, i] = stages.offset[k, i] + dot(into, constant, outputs)
        chain_rule(stages, jacobian, i, lq.dynamics[k, i])


@inlined
def set_hessians(stages: Stages, lq: Riccati) -> None:
    for k in range(len(lq.hessian)):
        weight = weight_at(stages, k)
        for i in range(lq.hessian.shape[1]):
            copy_part(lq.hessian[k, i], weight[i], lq.hessian.shape[1])


@inlined
def _add_cost_to_go(lq: Riccati, k: int) -> None:
    """Set `matrix = hessian + dynamicsᵀ P dynamics`. The next stage has left P in its corner."""
    horizon, states, width = lq.dynamics.shape
    matrix, dynamics = lq.matrix, lq.dynamics[min(k, horizon - 1)]
    carried = states if k < horizon else 0
    for i in range(carried):
        for j in range(0, width, LANES):
            lanes = zero()
            for a in range(states):  # only one triangle, or an unstable plant amplifies asymmetry
                lanes += matrix[max(i, a), min(i, a)] * load_part(dynamics[a], j, width)
            store(lq.product[i], j, lanes)
    for i in range(width):
        for j in range(0, i + 1, LANES):
            lanes = load_part(lq.hessian[k, i], j, width)
            for a in range(carried):
                lanes += dynamics[a, i] * load(lq.product[a], j)
            store(matrix[i], j, lanes)
        lq.diagonal[i] = matrix[i, i]


@inlined
def _set_sweeps(lq: Riccati, k: int) -> None:
    horizon, states, width = lq.dynamics.shape
    gain, closed, onward = lq.gain[k], lq.closed[k], lq.onward[k]
    for i in range(states if k < horizon else 0):
        row = lq.dynamics[k, i]
        for j in range(0, width, LANES):
            controlled = weighted_rows(row[states:], gain[states:], width - states, j)
            store(closed[i], j, load_part(row, j, states) + controlled)
    for j in range(width):
        for p in range(width):
            onward[j, p] = gain[p, j]
        for i in range(states):
            onward[j, width + i] = closed[i, j]


@shared
def factor(lq: Riccati) -> float:
    """Fill `gain`. Return the least ratio of a pivot to its diagonal, which shows the accuracy."""
    horizon, states, width = lq.dynamics.shape
    matrix, accuracy = lq.matrix, 1.0
    for k in range(horizon, -1, -1):
        _add_cost_to_go(lq, k)
        gain, free = lq.gain[k], states + (lq.inputs if lq.held <= k < horizon else 0)
        for p in range(width - 1, free - 1, -1):
            pivot, diagonal = matrix[p], lq.diagonal[p]
            accuracy = min(accuracy, pivot[p] / diagonal) if pivot[p] > 0.0 else 0.0
            inverse = lq.diagonal[p] = 1.0 / np.sqrt(max(pivot[p], settings.LEAST_PIVOT * diagonal))
            for j in range(0, p, LANES):
                store(pivot, j, load(pivot, j) * inverse)
            for i in range(p):
                for j in range(0, i + 1, LANES):
                    store(matrix[i], j, load(matrix[i], j) - pivot[i] * load(pivot, j))
        for p in range(states):
            gain[p, p] = 1.0
        for p in range(free - 1, states - 1, -1):  # a held input's cost is its predecessor's
            before = p - states
            gain[p, before] = 1.0
            matrix[before, before] += matrix[p, before] + matrix[p, p]
            for j in range(p):
                matrix[max(before, j), min(before, j)] += matrix[p, j]
        for p in range(free, width):
            for j in range(0, p, LANES):
                earlier = weighted_rows(matrix[p, states:], gain[states:], p - states, j)
                store(gain[p], j, (load_part(matrix[p], j, states) + earlier) * -lq.diagonal[p])
            gain[p, p] = lq.diagonal[p]
        _set_sweeps(lq, k)
    return accuracy


@shared
def expand(lq: Riccati, v: Array, affine: bool, plan: Array) -> None:
    """Set `plan = T v`. If `affine`, start from the state in `plan[0]` and add the offsets."""
    horizon, states, width = lq.dynamics.shape
    controls, state = width - states, lq.carried[1, width:]
    for i in range(states):
        state[i] = plan[0, i] if affine else 0.0
    for k in range(horizon + 1):
        onward, following = lq.onward[k], lq.carried[k % 2]
        for j in range(0, width + states, LANES):
            lanes = weighted_rows(state, onward, states, j)
            lanes += weighted_rows(v[k * controls :], onward[states:], controls, j)
            store(following, j, lanes)
            store_part(plan[k], j, width, lanes)
        state = following[width:]
        for i in range(states if affine and k < horizon else 0):
            state[i] += lq.offset[k, i]


@shared
def condense(lq: Riccati, gradient: Array, last: int, alone: bool, v: Array) -> None:
    """Set `v = Tᵀ gradient`. The gradient is zero after stage `last` and, if `alone`, before it."""
    horizon, states, width = lq.dynamics.shape
    controls = width - states
    for j in range((last + 1) * controls, (horizon + 1) * controls):
        v[j] = 0.0
    for k in range(last, -1, -1):
        costate, here = lq.carried[1 - k % 2], lq.carried[k % 2]
        for j in range(0, width, LANES):
            lanes = weighted_rows(costate, lq.closed[k], states if k < last else 0, j)
            if k == last or not alone:
                own = weighted_rows(gradient[k, states:], lq.gain[k, states:], controls, j)
                lanes += load_part(gradient[k], j, states) + own
            store(here, j, lanes)
        for j in range(controls):
            v[k * controls + j] = here[states + j]
