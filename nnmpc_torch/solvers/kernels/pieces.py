"""The QP on one linear piece of the network."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.problem import ON_INPUTS
from nnmpc_torch.solvers.kernels import active_set, riccati
from nnmpc_torch.solvers.kernels.active_set import (
    ACTIVE,
    BOUND,
    NORMAL,
    NORMS,
    ORTHOGONAL,
    POINT,
    POOLED,
    RATES,
    SIZE,
    SOLVED,
    STALLED,
    ActiveSet,
)
from nnmpc_torch.solvers.kernels.network import Network, evaluate, neuron_array, neuron_gradient
from nnmpc_torch.solvers.kernels.riccati import Riccati
from nnmpc_torch.solvers.kernels.stages import TOLERANCE, Stages
from nnmpc_torch.support.checks import Array

# Kinks are held more tightly than limits, so that a piece's plan replays to the same states.
KINK = 0.01 * TOLERANCE


class Piece(Struct):
    """`pattern` says which neurons are on at each stage."""

    lq: Riccati
    qp: ActiveSet
    pattern: Array
    values: Array
    jacobian: Array


def allocate(network: Network, stages: Stages) -> Piece:
    horizon, inputs, outputs = len(stages.bound) - 1, network.widths[0], network.widths[-1]
    lq = riccati.allocate(horizon, stages.u, stages.f)
    qp = active_set.allocate(stages, lq, pooled=8 * (horizon + 1) * int(inputs))
    pattern, values = neuron_array(network, horizon), neuron_array(network)
    return Piece(lq, qp, pattern, values, np.zeros((outputs + 1, max(inputs, outputs))))


@inner
def linearise(network: Network, stages: Stages, piece: Piece, plan: Array, frozen: bool) -> None:
    """Condense the piece that `plan` lies on or, if `frozen`, the one in `piece.pattern`."""
    last = len(network.widths) - 1
    constant = piece.jacobian[network.widths[last]]
    for k in range(len(plan) - 1):
        z = plan[k, stages.x :]
        evaluate(network, z, piece.values, piece.pattern[k], frozen)
        for j in range(network.widths[last]):
            neuron_gradient(network, piece.pattern[k], last, j, piece.jacobian[j])
            constant[j] = piece.values[last, j] - dot(piece.jacobian[j], z, network.widths[0])
        riccati.set_dynamics(stages, piece.lq, k, piece.jacobian, constant)
    riccati.set_hessians(stages, piece.lq)
    riccati.factor(piece.lq)


@inlined
def _pool_crossed_kinks(network: Network, stages: Stages, piece: Piece) -> int:
    """Add, for each stage, the row of the kink that the QP's point is furthest past."""
    qp, added = piece.qp, 0
    for k in range(len(piece.pattern)):
        z = qp.plans[POINT, k, stages.x :]
        evaluate(network, z, piece.values, piece.pattern[k], True)
        worst, layer, neuron = 2 * KINK, 0, 0
        for row in range(1, len(network.widths) - 1):
            for j in range(network.widths[row]):
                past = (1.0 - 2.0 * piece.pattern[k, row, j]) * piece.values[row, j]
                if past > worst * abs(network.size[row - 1, j]):
                    worst, layer, neuron = past / abs(network.size[row - 1, j]), row, j
        place = qp.counts[POOLED]
        added += layer > 0
        if layer > 0 and place < len(qp.pool):
            pooled, sign = qp.pool[place], 1.0 - 2.0 * piece.pattern[k, layer, neuron]
            clear(pooled)
            gradient = pooled[stages.x :]
            neuron_gradient(network, piece.pattern[k], layer, neuron, gradient)
            pooled[BOUND] = dot(gradient, z, network.widths[0]) - piece.values[layer, neuron]
            for j in range(len(pooled)):
                pooled[j] *= sign
            pooled[SIZE] = abs(network.size[layer - 1, neuron]) * KINK / TOLERANCE
            qp.pool_tags[place, 0], qp.pool_tags[place, 1] = k, layer
            qp.pool_tags[place, 2] = neuron
            qp.counts[POOLED] = place + 1
    return added


@inner
def solve_piece(
    network: Network,
    stages: Stages,
    piece: Piece,
    start: Array,
    reference: Array,
    allowance: float,
    confined: bool,
    deadline: float,
) -> float:
    """The QP's optimal cost, or infinity. `confined` keeps the plan on the piece itself.

    Every row but the inputs' own may be exceeded by `allowance` times its size.
    """
    qp = piece.qp
    copy(qp.bound, stages.bound)
    if allowance > 0.0:
        for row in range(len(stages.kinds)):
            if stages.kinds[row] != ON_INPUTS:
                for k in range(len(qp.bound)):
                    qp.bound[k, row] += allowance * stages.scale[row]
    cost = active_set.begin(stages, piece.lq, qp, start, reference, 0.0)
    ending, distance = STALLED, 0.0
    while np.isfinite(cost):
        ending, distance = active_set.solve(stages, piece.lq, qp, np.inf, deadline)
        if ending != SOLVED or not confined:
            break
        full = qp.counts[POOLED] == len(qp.pool)
        if _pool_crossed_kinks(network, stages, piece) == 0:
            break
        if full or expired(deadline):
            return np.inf
    return cost + distance if ending == SOLVED else np.inf


@kernel
def differentiate(
    network: Network,
    stages: Stages,
    piece: Piece,
    plan: Array,
    gradient: Array,
    direction: Array,
    row_duals: Array,
    kink_duals: Array,
) -> bool:
    """Solve the optimality conditions at a local optimum for the loss's `gradient`.

    Active kinks count as equalities. Fills the adjoint `direction`, and for rows and for kinks the
    multipliers, then their adjoints. Returns whether `plan` is its piece's optimum.
    """
    qp = piece.qp
    linearise(network, stages, piece, plan, False)
    if (
        not solve_piece(network, stages, piece, plan[0], stages.reference, 0.0, True, np.inf)
        < np.inf
    ):
        return False
    riccati.condense(piece.lq, gradient, len(plan) - 1, False, qp.vectors[NORMAL])
    active_set.project(qp)
    for j in range(qp.vectors.shape[1]):
        qp.vectors[ORTHOGONAL, j] *= -0.5
    riccati.expand(piece.lq, qp.vectors[ORTHOGONAL], False, direction)
    for place in range(qp.counts[ACTIVE]):
        found, k = qp.ids[place], active_set.stage_of(qp, qp.ids[place])
        duals = (
            active_set.multiplier(qp, place),
            -qp.vectors[RATES, place] / qp.vectors[NORMS, place],
        )
        for which in range(2):
            if found >= 0:
                row_duals[which, k, found % qp.bound.shape[1]] = duals[which]
            else:
                layer, neuron = qp.pool_tags[-1 - found, 1], qp.pool_tags[-1 - found, 2]
                sign = 1.0 - 2.0 * piece.pattern[k, layer, neuron]
                kink_duals[which, k, layer, neuron] = sign * duals[which]
    for k in range(len(plan)):
        for j in range(stages.u, stages.slack):
            if not abs(qp.plans[POINT, k, j] - plan[k, j]) <= 1e-5 * stages.scale[j]:
                return False
    return True
