"""The derivative of a local optimum, and the Newton steps that make one exact.

On the plans `point + T w` that keep the QP's active rows and kinks, the Lagrangian's Hessian in w
is `2 I + Tᵀ C T`. C is the network's curvature weighted by the multipliers, which Gauss–Newton
leaves out. It is zero for ReLUs. Otherwise conjugate gradients need only its products with a
vector: one pass forward through the network and one back.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import FRESH, KEEP_KINKS, PackedNetwork, evaluate, neuron_array
from nnmpc_torch.network.scalar import derivatives
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp import active_set
from nnmpc_torch.solvers.qp.program import DUAL_ONLY
from nnmpc_torch.solvers.sensitivity import sweeps
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients, Sweep
from nnmpc_torch.solvers.sqp.subproblem import Subproblem, linearise, solve_in_region
from nnmpc_torch.solvers.sqp.trials import try_plan
from nnmpc_torch.solvers.sqp.workspace import Sqp
from nnmpc_torch.support.checks import Array


class Curvature(Struct):
    """The workspace. `bends` is each neuron's σ″ times L's gradient by its output.

    `w`, `residual` and `direction` are vectors over the QP's variables.
    """

    solution: Sweep
    adjoint: Sweep
    bends: Array
    load: Array
    w: Array
    residual: Array
    direction: Array


def allocate(network: PackedNetwork, stages: Stages, subproblem: Subproblem) -> Curvature:
    return Curvature(
        solution=sweeps.allocate(network, stages),
        adjoint=sweeps.allocate(network, stages),
        bends=neuron_array(network, len(stages.bias)),
        load=np.zeros_like(stages.reference),
        **{name: np.zeros_like(subproblem.qp.v) for name in ("w", "residual", "direction")},
    )


@inner
def _spread_multipliers(subproblem: Subproblem, values: Array, factor: float, sweep: Sweep) -> None:
    """Give the sweep the multipliers `factor · values` of the QP's active unit normals."""
    qp = subproblem.qp
    for place in range(qp.active):
        found, value = qp.ids[place], factor * values[place] / qp.norms[place]
        k = active_set.stage_of(qp, found)
        if found >= 0:
            sweep.rows[k, found % qp.bound.shape[1]] = value
        else:
            row, j = subproblem.kinks[-1 - found, 0], subproblem.kinks[-1 - found, 1]
            sweep.pre_multipliers[k, row, j] += (
                1.0 - 2.0 * subproblem.trace.slopes[k, row, j]
            ) * value


@inner
def _expand_at(
    network: PackedNetwork,
    stages: Stages,
    subproblem: Subproblem,
    work: Curvature,
    plan: Array,
    keep: int,
) -> float:
    """Solve the QP at `plan`, and sweep its multipliers. Return how far its optimum lies."""
    qp, solution, slopes = subproblem.qp, work.solution, subproblem.trace.slopes
    for k in range(len(stages.bias)):
        evaluate(network, stages.bias[k], plan[k, stages.x :], subproblem.trace, k, keep)
    linearise(network, stages, subproblem, plan, subproblem.trace, True)
    # The response needs the dual method's basis of the active rows.
    if not solve_in_region(network, stages, subproblem, DUAL_ONLY, np.inf) < np.inf:
        return np.inf
    sweeps.reset(solution)
    copy(solution.plan, qp.point)
    copy(solution.free, subproblem.trace.intercepts)
    _spread_multipliers(subproblem, qp.multipliers, 2.0, solution)
    sweeps.push_forward(network, stages, slopes, solution, 1.0)
    sweeps.pull_back(network, stages, slopes, subproblem.lq.gain, solution, work.load, 1.0)
    distance = 0.0
    for k in range(len(stages.bias)):
        for j in range(stages.x, stages.slack):
            distance = max(distance, abs(qp.point[k, j] - plan[k, j]) / stages.scale[j])
        for row in range(1, len(network.widths) - 1):
            for j in range(network.kinked[row], network.curved[row]):
                curvature = derivatives(network.kinds[row, j], solution.pre[k, row, j])[2]
                work.bends[k, row, j] = curvature * solution.on_post[k, row, j]
    return distance


@inner
def _bend(network: PackedNetwork, stages: Stages, subproblem: Subproblem, work: Curvature) -> None:
    """Set `adjoint.on_plan` to C `adjoint.plan`, and leave the neurons' parts in the adjoint."""
    adjoint = work.adjoint
    sweeps.push_forward(network, stages, subproblem.trace.slopes, adjoint, 0.0)
    clear(adjoint.on_plan)
    for k in range(len(stages.bias) if network.smooth_neurons else 0):
        for row in range(1, len(network.widths) - 1):
            for j in range(network.kinked[row], network.curved[row]):
                adjoint.pre_multipliers[k, row, j] = work.bends[k, row, j] * adjoint.pre[k, row, j]
        sweeps.pull_through_network(network, stages, subproblem.trace.slopes, adjoint, k)


@inner
def _project(subproblem: Subproblem, gradient: Array) -> None:
    active_set.condense(subproblem.lq, subproblem.qp, gradient, len(gradient) - 1, False)
    active_set.project(subproblem.qp)


@inner
def _respond(
    network: PackedNetwork, stages: Stages, subproblem: Subproblem, work: Curvature, load: Array
) -> bool:
    """Set `adjoint.plan` to how the optimum moves when `load` is added to the cost's gradient.

    Return false if the Hessian is not positive definite, so that it is no strict minimum.
    """
    qp, w, residual, direction = subproblem.qp, work.w, work.residual, work.direction
    size = len(w)
    _project(subproblem, load)
    clear(w)
    clear(residual)
    add_scaled(residual if network.smooth_neurons else w, -0.5, qp.orthogonal, size)
    copy(direction, residual)
    first = left = dot(residual, residual, size)
    for _ in range(2 * size):
        if left <= settings.CG_TOLERANCE**2 * first:
            break
        clear(work.adjoint.plan)
        active_set.expand(subproblem.lq, qp, direction, work.adjoint.plan)
        _bend(network, stages, subproblem, work)
        _project(subproblem, work.adjoint.on_plan)
        curvature = dot(direction, direction, size) + 0.5 * dot(direction, qp.orthogonal, size)
        if not curvature > 0.0:
            return False
        add_scaled(w, left / curvature, direction, size)
        add_scaled(residual, -left / curvature, direction, size)
        add_scaled(residual, -0.5 * left / curvature, qp.orthogonal, size)
        before, left = left, dot(residual, residual, size)
        for j in range(size):
            direction[j] = residual[j] + left / before * direction[j]
    clear(work.adjoint.plan)
    active_set.expand(subproblem.lq, qp, w, work.adjoint.plan)
    return left <= settings.CG_ACCEPTABLE_RESIDUAL**2 * first and np.isfinite(dot(w, w, size))


@inlined
def _combine(first: Array, sign: float, second: Array, out: Array) -> None:
    for k in range(len(out)):
        for j in range(out.shape[1]):
            out[k, j] = first[k, j] + sign * second[k, j]


@kernel
def polish(network: PackedNetwork, stages: Stages, sqp: Sqp, work: Curvature, start: Array) -> None:
    """Take `sqp.best` to the stationary point beside it, if that holds and is as cheap."""
    subproblem, plan, adjoint, before = sqp.subproblem, sqp.guide, work.adjoint, np.inf
    copy(plan, sqp.best)
    sweeps.reset(adjoint)
    for step in range(settings.POLISH_MOST_STEPS):
        distance = _expand_at(
            network, stages, subproblem, work, plan, KEEP_KINKS if step else FRESH
        )
        if distance == np.inf:
            return
        if distance <= settings.POLISH_TOLERANCE or before <= distance <= TOLERANCE:
            break
        _combine(subproblem.qp.point, -1.0, plan, adjoint.plan)
        _bend(network, stages, subproblem, work)
        copy(work.load, adjoint.on_plan)
        if not _respond(network, stages, subproblem, work, work.load):
            return
        _combine(subproblem.qp.point, 1.0, adjoint.plan, plan)
        before = distance
    sqp.best_cost += settings.POLISH_SAME_COST * (abs(sqp.best_cost) + sqp.price_size)
    try_plan(network, stages, sqp, start, plan, subproblem.lq.gain, 0)


@inner
def differentiate(
    network: PackedNetwork,
    stages: Stages,
    subproblem: Subproblem,
    work: Curvature,
    plan: Array,
    gradient: Array,
    out: Gradients,
    sample: int,
) -> bool:
    """Add to `out` for the loss's `gradient` by the plan, if that is a strict local optimum."""
    adjoint = work.adjoint
    sweeps.reset(adjoint)
    if (
        not _expand_at(network, stages, subproblem, work, plan, FRESH)
        <= settings.STATIONARY_DISTANCE
    ):
        return False
    if not _respond(network, stages, subproblem, work, gradient):
        return False
    _bend(network, stages, subproblem, work)
    _combine(gradient, 1.0, adjoint.on_plan, work.load)
    _project(subproblem, work.load)
    _spread_multipliers(subproblem, subproblem.qp.rates, -1.0, adjoint)
    sweeps.pull_back(
        network, stages, subproblem.trace.slopes, subproblem.lq.gain, adjoint, gradient, 0.0
    )
    sweeps.accumulate(network, stages, work.solution, adjoint, out, sample)
    return True
