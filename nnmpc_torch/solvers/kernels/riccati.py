"""Condensing by a Riccati recursion.

It gives a map `plan = free + T v` onto the plans of a linear model, with `Tᵀ H T = I`. A QP then
becomes a least-distance problem in v. T holds the LQR feedback, so it stays well conditioned on
unstable plants at any horizon, and applying it or its transpose is one sweep over the stages.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.solvers.kernels.stages import Stages, weight_at
from nnmpc_torch.support.checks import Array

_LEAST_PIVOT = 1e-15  # relative to its diagonal entry; a smaller one is rounding


class Riccati(Struct):
    """`state⁺ = dynamics[k] y + offset[k]`, and `y = gain[k] [state, v_k]`.

    From stage `held` on, the first `inputs` controls repeat the first states, and their v is idle.
    """

    held: int
    inputs: int
    dynamics: Array
    offset: Array
    hessian: Array
    gain: Array
    matrix: Array
    product: Array
    here: Array
    costate: Array


def allocate(stages: Stages, width: int) -> Riccati:
    """Over the first `width` entries of each stage."""
    horizon, states = stages.offset.shape
    return Riccati(
        held=stages.held,
        inputs=stages.slack - stages.u,
        dynamics=np.zeros((horizon, states, width)),
        offset=np.zeros((horizon, states)),
        hessian=np.zeros((horizon + 1, width, width)),
        gain=np.zeros((horizon + 1, width, width)),
        matrix=np.zeros((width, width)),
        product=np.zeros((width, width)),
        here=np.zeros(width),
        costate=np.zeros(width),
    )


@inlined
def set_dynamics(stages: Stages, lq: Riccati, k: int, jacobian: Array, constant: Array) -> None:
    """Stage k's dynamics where `f = jacobian [x, u] + constant`."""
    outputs = stages.transition.shape[1] - stages.f
    for i in range(stages.u):
        into = stages.transition[i, stages.f :]
        lq.offset[k, i] = stages.offset[k, i] + dot(into, constant, outputs)
        for j in range(stages.f):
            lq.dynamics[k, i, j] = stages.transition[i, j]
        for j in range(stages.slack - stages.x):
            for output in range(outputs):
                lq.dynamics[k, i, stages.x + j] += into[output] * jacobian[output, j]


@inlined
def set_hessians(stages: Stages, lq: Riccati) -> None:
    for k in range(len(lq.hessian)):
        weight = weight_at(stages, k)
        for i in range(lq.hessian.shape[1]):
            for j in range(lq.hessian.shape[1]):
                lq.hessian[k, i, j] = weight[i, j]


@inner
def factor(lq: Riccati) -> float:
    """Fill `gain`. Returns the smallest ratio of a pivot to its diagonal: the digits left."""
    horizon, states, width = lq.dynamics.shape
    matrix, product, diagonal = lq.matrix, lq.product, lq.here
    accuracy = 1.0
    for k in range(horizon, -1, -1):
        carried = states if k < horizon else 0
        for i in range(carried):  # the corner of `matrix` holds the next stage's cost-to-go
            for j in range(width):
                total = 0.0
                for a in range(states):
                    total += matrix[max(i, a), min(i, a)] * lq.dynamics[k, a, j]
                product[i, j] = total
        for i in range(width):
            for j in range(i + 1):
                total = lq.hessian[k, i, j]
                for a in range(carried):
                    total += lq.dynamics[k, a, i] * product[a, j]
                matrix[i, j] = total
            diagonal[i] = matrix[i, i]
        free = states + (lq.inputs if lq.held <= k < horizon else 0)
        for p in range(width - 1, free - 1, -1):
            ratio = matrix[p, p] / diagonal[p]
            accuracy = min(accuracy, ratio) if ratio > 0.0 else 0.0
            inverse = 1.0 / np.sqrt(max(matrix[p, p], _LEAST_PIVOT * diagonal[p]))
            matrix[p, p] = inverse
            for j in range(p):
                matrix[p, j] *= inverse
            for i in range(p):
                for j in range(i + 1):
                    matrix[i, j] -= matrix[p, i] * matrix[p, j]
        gain = lq.gain[k]
        for p in range(states):
            gain[p, p] = 1.0
        for p in range(free - 1, states - 1, -1):  # a held input's cost is its predecessor's
            before = p - states
            gain[p, before] = 1.0
            matrix[before, before] += matrix[p, before] + matrix[p, p]
            for j in range(p):
                matrix[max(before, j), min(before, j)] += matrix[p, j]
        for p in range(free, width):
            for j in range(p):
                total = matrix[p, j] if j < states else 0.0
                for a in range(max(j, states), p):
                    total += matrix[p, a] * gain[a, j]
                gain[p, j] = -total * matrix[p, p]
            gain[p, p] = matrix[p, p]
    return accuracy


@inner
def expand(lq: Riccati, v: Array, affine: bool, plan: Array) -> None:
    """plan = T v. If `affine`, it starts from the state in `plan[0]` and takes the offsets."""
    horizon, states, width = lq.dynamics.shape
    controls = width - states
    if not affine:
        for i in range(states):
            plan[0, i] = 0.0
    for k in range(horizon + 1):
        for p in range(states, width):
            total = 0.0
            for j in range(states):
                total += lq.gain[k, p, j] * plan[k, j]
            for j in range(p + 1 - states):
                total += lq.gain[k, p, states + j] * v[k * controls + j]
            plan[k, p] = total
        if k < horizon:
            for i in range(states):
                total = lq.offset[k, i] if affine else 0.0
                for j in range(width):
                    total += lq.dynamics[k, i, j] * plan[k, j]
                plan[k + 1, i] = total


@inner
def condense(lq: Riccati, gradient: Array, last: int, alone: bool, v: Array) -> None:
    """v = Tᵀ gradient, which is zero after stage `last` and, if `alone`, before it too."""
    horizon, states, width = lq.dynamics.shape
    controls = width - states
    here, costate = lq.here, lq.costate
    for j in range((last + 1) * controls, (horizon + 1) * controls):
        v[j] = 0.0
    for k in range(last, -1, -1):
        for j in range(width):
            total = gradient[k, j] if k == last or not alone else 0.0
            for i in range(states if k < last else 0):
                total += costate[i] * lq.dynamics[k, i, j]
            here[j] = total
        for j in range(width):
            total = here[j] if j < states else 0.0
            for p in range(max(j, states), width):
                total += lq.gain[k, p, j] * here[p]
            if j < states:
                costate[j] = total
            else:
                v[k * controls + j - states] = total
