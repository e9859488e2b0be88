"""The problem as a sparse program, for outside solvers."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.checks import Array
from nnmpc_torch.dynamics import Dynamics
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.program import Expression, Program, stack
from nnmpc_torch.solvers.kernels.stages import TOLERANCE, Stages
from nnmpc_torch.solvers.stage_bounds import StageBounds


def can_formulate(start: Array) -> bool:
    """From a huge state, outside solvers call feasible problems infeasible."""
    return bool(np.abs(start).max() < 1e10)


def formulate(
    dynamics: Dynamics, stages: Stages, start: Array, bounds: StageBounds, unit: float, exact: bool
) -> tuple[Program, list[Expression]]:
    """The program, whose objective is the cost divided by `unit`, and each stage's y in it."""
    program, plan = Program(), []
    horizon, width = len(stages.bound) - 1, len(stages.linear)
    every_row = np.vstack([np.eye(width), -np.eye(width), stages.rows])

    def variables(k: int, begin: int, end: int) -> Expression:
        return program.variables(-stages.bound[k, width:][begin:end], stages.bound[k, begin:end])

    state = Expression.of(start)
    for k in range(horizon + 1):
        slacks = variables(k, stages.slack, stages.f)
        if k < horizon:
            u = variables(k, stages.u, stages.slack)
            sides = [
                (bounds.lower[k, row, : len(bias)], bounds.upper[k, row, : len(bias)])
                for row, (_, bias) in enumerate(dynamics.layers, start=1)
            ]
            z = stack([state[stages.x :], u])
            y = stack(
                [state, u, slacks, add_network(program, dynamics.layers, z, sides, exact=exact)]
            )
            state = variables(k + 1, 0, stages.u)
            program.require(stages.transition @ y + stages.offset - state, 0.0, 0.0)
        else:
            y = stack([state, np.zeros(dynamics.m), slacks, np.zeros(dynamics.s)])
        plan.append(y)
        # The limits of x, u and the slacks are their variables' bounds already.
        rows = np.isfinite(stages.bound[k])
        rows[: stages.f] = rows[width : width + stages.f] = False
        limit = stages.bound[k] + TOLERANCE * stages.scale
        program.require(every_row[rows] @ y, upper=limit[rows])
        values, vectors = np.linalg.eigh(stages.weight[int(k == horizon)])
        kept = values > 1e-15 * values[-1]
        root = (vectors[:, kept] * np.sqrt(values[kept] / unit)).T
        program.minimise_squares(root @ (y - stages.reference[k]))
        program.linear = program.linear + (stages.linear[None] / unit) @ y
    return program, plan
