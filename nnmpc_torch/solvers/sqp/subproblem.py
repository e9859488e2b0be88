"""The QP subproblem of SQP, on one linear region of the network.

A linear region fixes which ReLUs are on at each stage. Each smooth neuron is replaced by its
tangent.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, shared
from nnmpc_torch.compiled.lanes import LANES, load, total, where_above, zero
from nnmpc_torch.network.jacobians import Jacobians, allocate_jacobians, differentiate_stages
from nnmpc_torch.network.packed import (
    AFFINE,
    PackedNetwork,
    Trace,
    allocate_trace,
    differentiate,
    evaluate,
)
from nnmpc_torch.problem import HARD, ON_INPUTS
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import active_set, program, riccati
from nnmpc_torch.solvers.qp.active_set import ActiveSet
from nnmpc_torch.solvers.qp.program import DUAL_FIRST, DUAL_ONLY, QuadraticProgram, program_fields
from nnmpc_torch.support.checks import Array


class Subproblem(QuadraticProgram):
    """The QP of one linear region, whose lines are in `trace`.

    Pooled row i of the QP is the kink of the neuron `kinks[i]`, which is a (layer, index) pair.
    """

    trace: Trace
    jacobians: Jacobians
    constants: Array
    kinks: NDArray[np.int64]


def allocate_subproblem(network: PackedNetwork, stages: Stages) -> Subproblem:
    horizon = len(stages.bias)
    pooled = settings.SQP_KINKS_PER_VARIABLE * (horizon + 1) * int(network.widths[0])
    return Subproblem(
        **program_fields(stages, pooled),
        trace=allocate_trace(network, horizon),
        jacobians=allocate_jacobians(network, horizon),
        constants=np.zeros((horizon, network.widths[-1])),
        kinks=np.zeros((pooled, 2), np.int64),
    )


@shared
def linearise(
    network: PackedNetwork,
    stages: Stages,
    subproblem: Subproblem,
    plan: Array,
    trace: Trace,
    exact: bool,
) -> None:
    """State the QP of the lines in the plan's `trace`, from that plan's first state.

    Unless they must be `exact`, a large network's Jacobians are in single precision.
    """
    last, horizon, jacobians = len(network.widths) - 1, len(plan) - 1, subproblem.jacobians.values
    differentiate_stages(network, trace, subproblem.jacobians, exact)
    for k in range(horizon):
        for j in range(network.widths[last]):
            linear = dot(jacobians[k, j], plan[k, stages.x :], network.widths[0])
            subproblem.constants[k, j] = trace.values[k, last, j] - linear
    riccati.set_dynamics(stages, subproblem.lq, jacobians, subproblem.constants, 0, horizon)
    copy(subproblem.qp.centre, plan)
    subproblem.obeys_dynamics = subproblem.has_plain_factors = subproblem.qp.is_damped = False


@inlined
def _has_other_signs(values: Array, on: Array, count: int) -> bool:
    """Return whether any neuron in the lanes of the first `count` is on the other side of zero."""
    found = zero()
    for j in range(0, count, LANES):
        found += where_above((1.0 - 2.0 * load(on, j)) * load(values, j), 0.0, 1.0, 0.0)
    return total(found) > 0.0


@inlined
def _pool_crossed_kinks(network: PackedNetwork, stages: Stages, subproblem: Subproblem) -> int:
    """Add, for each stage, the row of the kink that the QP's point is furthest past.

    Return the number of stages that have crossed a kink.
    """
    qp, trace = subproblem.qp, subproblem.trace
    inputs, crossed = network.widths[0], 0
    for k in range(len(stages.bias)):
        z, values, on = qp.point[k, stages.x :], trace.values[k], trace.slopes[k]
        evaluate(network, stages.bias[k], z, trace, k, AFFINE)
        worst, layer, neuron = 2 * settings.SQP_KINK_TOLERANCE, 0, 0
        for row in range(1, len(network.widths) - 1):
            may_cross = _has_other_signs(values[row], on[row], network.kinked[row])
            for j in range(network.kinked[row] if may_cross else 0):
                past = (1.0 - 2.0 * on[row, j]) * values[row, j]
                if past > worst * abs(network.size[row - 1, j]):
                    worst, layer, neuron = past / abs(network.size[row - 1, j]), row, j
        if layer > 0:
            crossed += 1
        if layer > 0 and qp.pooled < len(qp.pool):
            pooled, sign = qp.pool[qp.pooled], 1.0 - 2.0 * on[layer, neuron]
            differentiate(network, on, layer, neuron, 1)
            gradient = network.jacobian[0]
            clear(pooled)
            for j in range(inputs):
                pooled[stages.x + j] = sign * gradient[j]
            bound = sign * (dot(gradient, z, inputs) - values[layer, neuron])
            size = abs(network.size[layer - 1, neuron]) * settings.SQP_KINK_TOLERANCE / TOLERANCE
            subproblem.kinks[qp.pooled, 0], subproblem.kinks[qp.pooled, 1] = layer, neuron
            active_set.add_to_pool(qp, k, bound, size)
    return crossed


@inlined
def solve_qp(stages: Stages, subproblem: Subproblem, allowed_loss: float, deadline: float) -> float:
    """Return the QP's optimal cost to within about `allowed_loss`, or infinity."""
    program.begin(stages, subproblem, DUAL_FIRST, allowed_loss)
    return program.solve(stages, subproblem, deadline)


@shared
def solve_in_region(
    network: PackedNetwork, stages: Stages, subproblem: Subproblem, method: int, deadline: float
) -> float:
    """Return the optimal cost, or infinity, of the QP whose plan stays in the linear region."""
    qp = subproblem.qp
    program.begin(stages, subproblem, method, 0.0)
    while True:
        cost = program.solve(stages, subproblem, deadline)
        if cost == np.inf:
            return cost
        full = qp.pooled == len(qp.pool)
        if _pool_crossed_kinks(network, stages, subproblem) == 0:
            return cost
        if full or expired(deadline):
            return np.inf


@inlined
def find_nearest(
    stages: Stages,
    subproblem: Subproblem,
    plan: Array,
    allowance: float,
    deadline: float,
) -> bool:
    """Find the point nearest to `plan` whose scaled violation is at most `allowance`.

    The inputs' own rows hold exactly. Return whether there is such a point.
    """
    qp = subproblem.qp
    for k in range(len(qp.bound)):
        for row in range(len(stages.kinds)):
            room = 0.0 if stages.kinds[row] == ON_INPUTS else allowance * stages.scale[row]
            qp.bound[k, row] = stages.bound[k, row] + room
    qp.pooled, subproblem.method = 0, DUAL_ONLY
    program.begin_dual(stages, subproblem, plan, 0.0)
    return program.solve(stages, subproblem, deadline) < np.inf


@inlined
def _relax_conflicting_rows(stages: Stages, qp: ActiveSet) -> bool:
    """Relax the conflicting hard rows to the least common scaled violation that they can meet.

    A row that is relaxed further already stays so. Return whether any row could be relaxed.
    """
    rows, level = len(stages.kinds), np.inf
    for _ in range(qp.conflicting):
        leverage, needed = 0.0, settings.SQP_RELAXATION_MARGIN * qp.shortfall
        for place in range(qp.conflicting):
            k, row = qp.ids[place] // rows, qp.ids[place] % rows
            relaxed_by, weight = qp.bound[k, row] - stages.bound[k, row], qp.rates[place]
            if (
                stages.kinds[row] != HARD
                or weight <= TOLERANCE
                or relaxed_by > level * stages.scale[row]
            ):
                qp.rates[place] = 0.0
            leverage += qp.rates[place] / qp.norms[place] * stages.scale[row]
            needed += qp.rates[place] / qp.norms[place] * relaxed_by
        level = needed / leverage + TOLERANCE
    for place in range(qp.conflicting):
        k, row = qp.ids[place] // rows, qp.ids[place] % rows
        if qp.rates[place] > 0.0:
            qp.bound[k, row] = stages.bound[k, row] + level * stages.scale[row]
    return level < np.inf


@inlined
def solve_relaxing_rows(stages: Stages, subproblem: Subproblem, deadline: float) -> bool:
    """Solve the QP, relaxing its hard rows on states by no more than they need.

    Return whether that gave a solution.
    """
    qp = subproblem.qp
    copy(qp.bound, stages.bound)
    qp.pooled, subproblem.method = 0, DUAL_ONLY
    for _ in range(settings.SQP_RELAXATIONS_PER_STAGE * len(qp.bound)):
        if not program.begin_dual(stages, subproblem, stages.reference, 1.0):
            return False
        if program.solve(stages, subproblem, deadline) < np.inf:
            return True
        if not _relax_conflicting_rows(stages, qp):
            return False
    return False
