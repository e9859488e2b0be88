"""Solve `(H + Gᵀ diag(weights) G) step = −gradient` for the linear relaxation.

Each stage's neurons are eliminated first. What is left of them is `f = J z + S ε + c` at the cost
|ε|², so the Riccati recursion sees a problem as small as the plant.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled import ragged
from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot, dots
from nnmpc_torch.compiled.jit import inlined, inner, vectorised
from nnmpc_torch.compiled.lanes import LANES, load_part, store_part
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork, push
from nnmpc_torch.problem.stages import Stages, add_row, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import riccati
from nnmpc_torch.solvers.qp.riccati import Riccati
from nnmpc_torch.solvers.relaxation import envelopes
from nnmpc_torch.solvers.relaxation.envelopes import Envelopes, of_line, span
from nnmpc_torch.support.checks import Array


class Newton(Struct):
    """The Newton system's factors, and the room to solve with them.

    `reduced[k]` is stage k's system over [f, z, η of all hidden layers but the last]. `lift[k]` is
    [J, S], as f's rows of the map from the Riccati vector to ζ.

    `f_gradient` is the last solve's gradient by f. Starting from it leaves only a correction to
    find, and so no cancellation for a nearly free neuron to amplify.
    """

    lq: Riccati
    reduced: Array
    eliminated: Array
    hessian: Array
    lift: Array
    sensitivity: Array
    packed: Array
    on_zeta: Array
    on_riccati: Array
    v: Array
    f_gradient: Array
    stiffness: Array
    compliance: Array
    root_curvature: Array
    band_weights: Array


def allocate(network: PackedNetwork, stages: Stages, work: Envelopes) -> Newton:
    count, width = stages.reference.shape
    widths = network.widths
    size = int(widths[-1] + widths[0] + network.curved[1:-2].sum())
    return Newton(
        lq=riccati.allocate(stages, with_outputs=True, with_slacks=True),
        reduced=np.zeros((count - 1, size, size)),
        eliminated=np.zeros((count, size)),
        hessian=np.zeros((count, width, width)),
        lift=np.zeros((count, int(widths[-1]), width)),
        sensitivity=np.zeros((size + 1, network.bias.shape[1])),
        packed=np.zeros((size + 1, network.bias.shape[1])),
        on_zeta=np.zeros((count, width)),
        on_riccati=np.zeros((count, width)),
        v=np.zeros(count * (width - stages.u)),
        f_gradient=np.zeros((count, int(widths[-1]))),
        stiffness=np.zeros_like(work.eta),
        compliance=np.zeros_like(work.eta),
        root_curvature=np.zeros_like(work.eta),
        band_weights=np.zeros_like(work.slopes),
    )


@inlined
def _inner_count(network: PackedNetwork, work: Envelopes, k: int) -> int:
    """Return the number of stage k's relaxed neurons before the last hidden layer."""
    last_hidden = len(network.widths) - 2
    return work.first[k, last_hidden] - work.first[k, 1] if last_hidden > 0 else 0


@vectorised
def _decouple(
    network: PackedNetwork, work: Envelopes, newton: Newton, weights: Array, floor: float
) -> None:
    """Pick each slope so that the neuron's rows weigh `stiffness·η² + curvature·pre²`."""
    summed, slopes = newton.band_weights, work.slopes
    for line in range(work.lines):
        own, into = of_line(work, weights, line), summed[line % 3]
        for q in range(work.relaxed):
            into[q] = own[q] + (into[q] if line >= 3 else 0.0)
    for q in range(work.relaxed):
        first, second, third = summed[0, q], summed[1, q], summed[2, q]
        a, b, c, total = slopes[0, q], slopes[1, q], slopes[2, q], first + second + third
        newton.stiffness[q] = total + floor / work.size[q] ** 2
        # As a sum of squares, it loses nothing when one weight dwarfs the others.
        pairs = first * second * (a - b) ** 2 + third * (
            first * (a - c) ** 2 + second * (b - c) ** 2
        )
        newton.compliance[q], total = 1.0 / newton.stiffness[q], 1.0 / total
        newton.root_curvature[q] = np.sqrt(pairs * total)
        work.eta[q] = (first * a + second * b + third * c) * total
    for k in range(len(work.first)):
        for layer in range(1, len(network.widths) - 1):
            for q in span(work, k, layer):
                work.slope[k, layer, work.neurons[q]] = work.eta[q]


@vectorised
def _eliminate_neurons(network: PackedNetwork, work: Envelopes, newton: Newton, k: int) -> None:
    """Leave Jᵀ and the curvature in z in the z rows of `reduced[k]`, and S in `lift[k]`."""
    last, inputs = len(network.widths) - 1, network.widths[0]
    outputs = network.widths[last]
    matrix, sensitivity, packed = newton.reduced[k], newton.sensitivity, newton.packed
    head = outputs + inputs
    size = head + _inner_count(network, work, k)
    pushed, diagonal = work.post, newton.eliminated[k]
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = 0.0
    known = fresh = head
    for layer in range(1, last + 1):
        width = network.widths[layer]
        for e in range(outputs, known):
            if layer == 1:
                source = ragged.matrix(network.transposed, 0)[e - outputs]
            elif e >= fresh:  # an η of the layer below moves its own neuron alone
                source = ragged.matrix(network.transposed, layer - 1)[
                    work.neurons[work.first[k, 1] + e - head]
                ]
            else:
                push(network, layer - 1, sensitivity[e], pushed)
                source = pushed
            if layer == last:
                add_scaled(matrix[e], 1.0, source, outputs)
                continue
            begin = work.first[k, layer]
            listed, root, into = work.neurons[begin:], newton.root_curvature[begin:], packed[e]
            for q in range(work.first[k, layer + 1] - begin):
                into[q] = source[listed[q]] * root[q]
            for j in range(width):
                sensitivity[e, j] = source[j] * work.slope[k, layer, j]
        if layer == last:
            break
        count = work.first[k, layer + 1] - work.first[k, layer]
        for e in range(outputs, known):
            dots(packed[e], packed[outputs:], e + 1 - outputs, count, 1.0, matrix[e, outputs:])
        fresh = known
        if layer < last - 1:
            for q in span(work, k, layer):
                matrix[known, known] = newton.stiffness[q]
                known += 1
    for p in range(head, size):
        diagonal[p] = matrix[p, p]
    _eliminate(matrix, diagonal, head, size)

    # S Sᵀ sums terms of wildly different sizes, so S is built by rotations, never from the sum.
    root = newton.lift[k]
    clear(root)
    for p in range(head, size):
        for a in range(outputs):
            pushed[a] = matrix[p, a]
        _absorb(root, pushed)
    if last > 1:
        squares = 0.0
        for q in span(work, k, last - 1):
            column = ragged.matrix(network.transposed, last - 1)[work.neurons[q]]
            if outputs == 1:
                squares += column[0] ** 2 * newton.compliance[q]
                continue
            for a in range(outputs):
                pushed[a] = column[a] * np.sqrt(newton.compliance[q])
            _absorb(root, pushed)
        clear(pushed)
        pushed[0] = np.sqrt(squares)
        _absorb(root, pushed)


@inner
def _absorb(lift: Array, vector: Array) -> None:
    """Add `vector vectorᵀ` to S Sᵀ, for the lower triangle S that ends `lift`."""
    outputs, width = lift.shape
    for a in range(outputs):
        if vector[a] != 0.0:
            column = width - outputs + a
            length = np.hypot(lift[a, column], vector[a])
            cosine, sine = lift[a, column] / length, vector[a] / length
            for b in range(a, outputs):
                old = lift[b, column]
                lift[b, column] = cosine * old + sine * vector[b]
                vector[b] = cosine * vector[b] - sine * old


@vectorised
def _eliminate(matrix: Array, diagonal: Array, head: int, size: int) -> None:
    """Factor by Cholesky from the last row up to `head`, four rows to each pass over the rest."""
    top = size
    while top > head:
        bottom = top - 4 if top - 4 >= head else top - 1
        for p in range(top - 1, bottom - 1, -1):
            pivot = matrix[p]
            inverse = pivot[p] = 1.0 / np.sqrt(max(pivot[p], settings.LEAST_PIVOT * diagonal[p]))
            for j in range(p):
                pivot[j] *= inverse
            for i in range(bottom if top - bottom == 4 else 0, p):
                add_scaled(matrix[i], -pivot[i], pivot, i + 1)
        if top - bottom == 4:
            a, b, c, d = matrix[bottom], matrix[bottom + 1], matrix[bottom + 2], matrix[bottom + 3]
            for i in range(bottom):
                row, ai, bi, ci, di = matrix[i], a[i], b[i], c[i], d[i]
                for j in range(i + 1):
                    row[j] -= ai * a[j] + bi * b[j] + ci * c[j] + di * d[j]
        top = bottom


@inlined
def _lift(stages: Stages, lift: Array, row: Array, out: Array) -> None:
    """Restate a row over ζ as a row over the Riccati vector."""
    width = lift.shape[1]
    for j in range(0, width, LANES):
        lanes = load_part(row, j, stages.f)
        for a in range(len(lift)):
            lanes += row[stages.f + a] * load_part(lift[a], j, width)
        store_part(out, j, width, lanes)


@inner
def factor(
    network: PackedNetwork,
    stages: Stages,
    work: Envelopes,
    newton: Newton,
    weights: Array,
    floor: float,
) -> None:
    """Factor the system for these weights on the rows.

    `floor` is added to the cost of moving any neuron by its size. A neuron that no row holds has
    next to no stiffness, and would otherwise magnify rounding without end.
    """
    lq, hessian = newton.lq, newton.hessian
    horizon, states, width = len(lq.offset), stages.u, lq.width
    inputs, outputs, half = network.widths[0], width - stages.f, lq.product
    _decouple(network, work, newton, weights, floor)
    for k in range(horizon + 1):
        copy(hessian[k], weight_at(stages, k))
    for place in range(work.own):
        k, row = work.live[place, 0], np.int64(work.live[place, 1])
        if row < 2 * width:
            entry = row if row < width else row - width
            hessian[k, entry, entry] += weights[place]
        else:
            coefficients = stages.rows[row - 2 * width]
            for i in range(width):
                if coefficients[i] != 0.0:
                    add_scaled(hessian[k, i], weights[place] * coefficients[i], coefficients, width)
    for k in range(horizon + 1):
        lift = newton.lift[k]
        if k < horizon:
            _eliminate_neurons(network, work, newton, k)
            matrix = newton.reduced[k]
            for i in range(inputs):
                for a in range(outputs):
                    lift[a, stages.x + i] = matrix[outputs + i, a]
                for j in range(inputs):
                    curvature = matrix[outputs + max(i, j), outputs + min(i, j)]
                    hessian[k, stages.x + i, stages.x + j] += curvature
            for i in range(states):
                _lift(stages, lift, stages.transition[i], lq.dynamics[k, i])
        for i in range(width):
            _lift(stages, lift, hessian[k, i], lq.hessian[k, i])
            for j in range(width):
                half[j, i] = lq.hessian[k, i, j]
        for i in range(width):
            _lift(stages, lift, half[i], lq.hessian[k, i])
        for j in range(stages.f, width):
            lq.hessian[k, j, j] += 1.0
    riccati.factor(lq, horizon)


@inner
def solve(
    network: PackedNetwork,
    stages: Stages,
    work: Envelopes,
    newton: Newton,
    gradient: Array,
    row_gradient: Array,
    defect: Array,
    step: Array,
    row_step: Array,
) -> None:
    """Fill `step` and `row_step` = G step, for the gradient `gradient + Gᵀ row_gradient`.

    The step also makes up `defect`, by which each state misses its dynamics.
    """
    lq, last = newton.lq, len(network.widths) - 1
    horizon, states, width = len(lq.offset), stages.u, lq.width
    inputs, outputs = network.widths[0], width - stages.f
    head, on_zeta, reduced = outputs + inputs, newton.on_zeta, newton.on_riccati
    copy(on_zeta, gradient)
    envelopes.weigh_lines(work, row_gradient)
    for place in range(work.own):
        row = np.int64(work.live[place, 1])
        add_row(stages.rows, row, row_gradient[place], on_zeta[work.live[place, 0]])
    for k in range(horizon):
        matrix, vector = newton.reduced[k], newton.eliminated[k]
        count = _inner_count(network, work, k)
        for j in range(head):
            vector[j] = 0.0
        envelopes.backward(network, work, k, newton.f_gradient[k], vector[outputs:])
        add_scaled(on_zeta[k, stages.f :], -1.0, newton.f_gradient[k], outputs)
        for e in range(count):
            vector[head + e] = work.eta_gradient[work.first[k, 1] + e]
        for p in range(head + count - 1, head - 1, -1):
            vector[p] *= matrix[p, p]
            add_scaled(vector, -vector[p], matrix[p], p)
        for a in range(outputs if last > 1 else 0):
            total, weight = 0.0, ragged.matrix(network.weight, last - 1)[a]
            for q in span(work, k, last - 1):
                total += weight[work.neurons[q]] * work.eta_gradient[q] * newton.compliance[q]
            vector[a] -= total
        add_scaled(on_zeta[k, stages.x :], 1.0, vector[outputs:], inputs)
        for i in range(width):
            on_zeta[k, i] += dot(newton.hessian[k, i, stages.f :], vector, outputs)
        for i in range(states):
            lq.offset[k, i] = defect[k, i] + dot(stages.transition[i, stages.f :], vector, outputs)

    clear(newton.v)
    clear(step)
    riccati.expand(lq, newton.v, True, step)
    for k in range(horizon + 1):
        _lift(stages, newton.lift[k], on_zeta[k], reduced[k])
        for j in range(width):
            reduced[k, j] = -reduced[k, j] - dot(lq.hessian[k, j], step[k], width)
    riccati.condense(lq, reduced, horizon, False, newton.v)
    riccati.expand(lq, newton.v, False, step)

    for k in range(horizon):
        matrix, vector, lift = newton.reduced[k], newton.eliminated[k], newton.lift[k]
        for a in range(outputs - 1, -1, -1):  # minus f's multiplier: −S⁻ᵀ ε
            total = -step[k, stages.f + a]
            for b in range(a + 1, outputs):
                total -= lift[b, stages.f + a] * vector[b]
            vector[a] = total / lift[a, stages.f + a] if lift[a, stages.f + a] > 0.0 else 0.0
        add_scaled(newton.f_gradient[k], 1.0, vector, outputs)
        for i in range(inputs):
            vector[outputs + i] = step[k, stages.x + i]
        for p in range(head, head + _inner_count(network, work, k)):
            vector[p] = -matrix[p, p] * (vector[p] + dot(matrix[p], vector, p))
            work.eta[work.first[k, 1] + p - head] = vector[p]
        if last > 1:
            for a in range(outputs):
                weight = ragged.matrix(network.weight, last - 1)[a]
                for q in span(work, k, last - 1):
                    work.eta_gradient[q] += weight[work.neurons[q]] * vector[a]
            for q in span(work, k, last - 1):
                work.eta[q] = -work.eta_gradient[q] * newton.compliance[q]
    for j in range(stages.f, width):
        step[horizon, j] = 0.0
    envelopes.forward(network, stages, work, step, 0.0, row_step)
