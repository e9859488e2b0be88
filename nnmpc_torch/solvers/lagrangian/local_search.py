"""A local minimum of one stage's problem, by a trust-region method."""

from __future__ import annotations

from nnmpc_torch.compiled.dense import add_scaled, copy, dot
from nnmpc_torch.compiled.jit import inlined
from nnmpc_torch.compiled.lanes import LANES, load, store
from nnmpc_torch.network.packed import PackedNetwork, pull
from nnmpc_torch.problem.stages import Stages, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import box_qp
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems, straighten, true_value
from nnmpc_torch.support.checks import Array


@inlined
def _set_gradient(
    network: PackedNetwork, stages: Stages, problems: StageProblems, k: int, zeta: Array
) -> None:
    """Put the objective's gradient into the QP's linear part, after `true_value` at ζ."""
    qp, work, last = problems.qp, problems.lines, len(network.widths) - 2
    copy(problems.touching, problems.following)
    straighten(stages, problems, k, zeta, zeta)
    for i in range(stages.f):
        squares = dot(weight_at(stages, k)[i], qp.error, stages.f) + qp.extra[i] * qp.error[i]
        qp.linear[i] = problems.in_use[i] + 2.0 * squares
    if k < len(stages.bias):
        pull(network, last, problems.in_use[stages.f :], work.effect[last])
        for row in range(last, 0, -1):
            slopes = problems.trace.slopes[0, row]
            for j in range(0, network.widths[row], LANES):
                store(work.carried, j, load(work.effect[row], j) * load(slopes, j))
            pull(network, row - 1, work.carried, work.effect[row - 1])
        add_scaled(qp.linear[stages.x :], 1.0, work.effect[0], network.widths[0])


@inlined
def descend(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    k: int,
    curvature: Array,
    zeta: Array,
) -> None:
    """Move ζ downhill in stage k's box, and fill in its f.

    A step minimises a quadratic in a trust region. `curvature` adds to its weight's diagonal.
    """
    qp, trial, lower, upper = problems.qp, problems.zeta, problems.lower[k], problems.upper[k]
    radius, moved = settings.STAGE_FIRST_RADIUS, True
    for i in range(stages.f):
        zeta[i] = min(max(zeta[i], lower[i]), upper[i])
    value = true_value(network, stages, problems, k, zeta)
    for _ in range(settings.POOL_LOCAL_STEPS):
        if moved:
            _set_gradient(network, stages, problems, k, zeta)
            copy(qp.extra, curvature)
        for i in range(stages.f):
            reach = (upper[i] - lower[i]) * (radius if i < stages.slack else 1.0)
            qp.lower[i] = max(lower[i] - zeta[i], -reach)
            qp.upper[i], qp.point[i] = min(upper[i] - zeta[i], reach), 0.0
        box_qp.minimise(qp, weight_at(stages, k), problems.no_weight[0], problems.coupled[k])
        copy(trial, zeta)
        add_scaled(trial, 1.0, qp.point, stages.f)
        reached, taken = true_value(network, stages, problems, k, trial), 0.0
        moved = reached < value
        if moved:
            value = reached
            copy(zeta, trial)
        for i in range(stages.slack):
            taken = max(taken, abs(qp.point[i]) / (upper[i] - lower[i] + 1e-300))
        radius = taken * (
            settings.STAGE_RADIUS_AFTER_GAIN if moved else settings.STAGE_RADIUS_AFTER_LOSS
        )
        if not taken > settings.STAGE_LEAST_STEP:
            break
