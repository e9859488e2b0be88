"""Levenberg–Marquardt damping, for a solve that has too few iterations to undo a bad step.

Gauss–Newton leaves out the network's curvature times the costate, which is large far from the
target. Its full steps then overshoot into a worse basin. The damping stands in for that term. It
takes the curvature from how far past rollouts strayed from their linearisations, and the costate
from the terminal weight. So it vanishes at the target, and on a linear model.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import clear, wide_dot
from nnmpc_torch.compiled.jit import inlined, shared
from nnmpc_torch.compiled.lanes import LANES, load_part, total, zero
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.problem.stages import Stages, weight_at
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.sqp.subproblem import Subproblem
from nnmpc_torch.support.checks import Array


class Strays(Struct):
    """Fading sums over rollouts, of each output's `errors` and the squared scaled `distance`."""

    errors: Array
    costate: Array  # scratch space
    distance: float = variable(default=0.0)


def allocate_strays(stages: Stages) -> Strays:
    return Strays(np.zeros(stages.linear.shape[1] - stages.f), np.zeros(stages.u))


@inlined
def forget(strays: Strays) -> None:
    clear(strays.errors)
    strays.distance = 0.0


@shared
def observe(stages: Stages, subproblem: Subproblem, strays: Strays, rollout: Array) -> None:
    """Compare a rollout with the present linearisation."""
    centre, inputs = subproblem.qp.centre, stages.slack - stages.x
    strays.distance *= settings.DAMPING_MEMORY
    for j in range(len(strays.errors)):
        strays.errors[j] *= settings.DAMPING_MEMORY
    for k in range(len(rollout) - 1):
        zeta, squares = rollout[k], zero()
        for j in range(stages.x, stages.slack, LANES):
            away = load_part(zeta, j, stages.slack) - load_part(centre[k], j, stages.slack)
            away = away / (load_part(stages.scale, j, stages.slack) + 1e-300)
            squares += away * away
        distance = total(squares)
        if not distance <= settings.DAMPING_FARTHEST * inputs:
            return
        if distance < settings.DAMPING_NEAREST * strays.distance:
            continue
        strays.distance += distance
        for j in range(len(strays.errors)):
            line = wide_dot(subproblem.jacobians.values[k, j], zeta[stages.x :], inputs)
            strays.errors[j] += abs(zeta[stages.f + j] - subproblem.constants[k, j] - line)


@shared
def damp(stages: Stages, subproblem: Subproblem, strays: Strays) -> None:
    """Give the QP its damping, unless that is negligible."""
    qp, terminal, first = subproblem.qp, weight_at(stages, len(stages.bias)), weight_at(stages, 0)
    curvature = size = 0.0
    for i in range(stages.x, stages.u):
        strays.costate[i] = 0.0
        for j in range(stages.x, stages.u):
            strays.costate[i] += terminal[i, j] * (qp.centre[0, j] - stages.reference[0, j])
    for j in range(len(strays.errors)):
        on_output = 0.0
        for i in range(stages.x, stages.u):
            on_output += strays.costate[i] * stages.transition[i, stages.f + j]
        curvature += abs(on_output) * strays.errors[j]
    damping = settings.DAMPING_SHARE * curvature / strays.distance
    for j in range(stages.x, stages.slack):
        qp.damping[j] = damping / stages.scale[j] ** 2
        size += first[j, j] * stages.scale[j] ** 2
    qp.is_damped = settings.DAMPING_NEGLIGIBLE * size < damping < np.inf
