"""The problem as a sparse program, for outside solvers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import Chain
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.program import Expression, Program, stack
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.stage_bounds import StageBounds
from nnmpc_torch.support.checks import Array


def can_formulate(stages: Stages, start: Array) -> bool:
    """Return whether the start is near enough for outside solvers to be trusted."""
    return bool(
        (np.abs(start) < settings.PROGRAM_FURTHEST_STATE * stages.scale[: len(start)]).all()
    )


def formulate(
    dynamics: Dynamics, stages: Stages, start: Array, bounds: StageBounds, unit: float, exact: bool
) -> tuple[Program, list[Expression]]:
    """Return the program, whose objective is the cost over `unit`, and each stage's ζ in it."""
    program, plan = Program(), []
    horizon, width = len(stages.bound) - 1, stages.linear.shape[1]
    every_row = np.vstack([np.eye(width), -np.eye(width), stages.rows])

    def variables(k: int, begin: int, end: int) -> Expression:
        lower, upper = -stages.bound[k, width:][begin:end], stages.bound[k, begin:end]
        size = stages.scale[begin:end]
        if (upper - lower <= settings.PROGRAM_WIDEST_RANGE * size).all():
            return program.variables(lower, upper)
        return program.variables_around(stages.reference[k, begin:end], size, lower, upper)

    state = Expression.of(start)
    first, *rest = dynamics.chain
    for k in range(horizon + 1):
        slacks = variables(k, stages.slack, stages.f)
        if k < horizon:
            u = variables(k, stages.u, stages.slack)
            if k >= stages.held:
                program.require(u - state[: stages.x], 0.0, 0.0)
            sides = [
                (bounds.lower[k, row, :size], bounds.upper[k, row, :size])
                for row, size in enumerate(dynamics.chain.widths[1:], start=1)
            ]
            chain = Chain((replace(first, bias=stages.bias[k, : len(first.bias)]), *rest))
            f = add_network(program, chain, stack([state[stages.x :], u]), sides, exact=exact)
            zeta = stack([state, u, slacks, f])
            state = variables(k + 1, 0, stages.u)
            program.require(stages.transition @ zeta + stages.offset[k] - state, 0.0, 0.0)
        else:
            zeta = stack([state, np.zeros(dynamics.m), slacks, np.zeros(dynamics.s)])
        plan.append(zeta)
        # The limits of x, u and the slacks are their variables' bounds already.
        rows = np.isfinite(stages.bound[k])
        rows[: stages.f] = rows[width : width + stages.f] = False
        limit = stages.bound[k] + TOLERANCE * stages.scale
        program.require(every_row[rows] @ zeta, upper=limit[rows])
        root = _square_root(
            stages.weight[-1 if k == horizon else min(k, len(stages.weight) - 2)] / unit
        )
        program.minimise_squares(root @ (zeta - stages.reference[k]))
        program.linear = program.linear + (stages.linear[k : k + 1] / unit) @ zeta
    return program, plan


def _square_root(weight: Array) -> Array:
    """Return independent rows L with `Lᵀ L = weight`.

    The weight is scaled to a unit diagonal first, which keeps small entries accurate.
    """
    size = np.sqrt(np.abs(weight.diagonal()))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(weight / size / size[:, None])
    kept = values > 1e-14 * values[-1]
    root = (vectors[:, kept] * np.sqrt(values[kept])).T * size
    return root * (weight.diagonal() != 0)
