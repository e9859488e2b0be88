"""eLR in plain cvxpy, as cvxpylayers needs it."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from benchmarks.problems import PHI, Problem


def relaxed_problem(problem: Problem) -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
    """eLR as a parametrised cvxpy problem, on the same bounds: (problem, x0, inputs)."""
    mpc, Q, R = problem.controller(), problem.Q, problem.R
    model, target, P = mpc.model, mpc.target, mpc.P
    assert target is not None and P is not None
    numbers, bounds = model.snapshot(), model.network.bounds(model.box)
    x0, u = cp.Parameter(model.n), cp.Variable((mpc.horizon, model.m))
    x = cp.Variable((mpc.horizon + 1, model.n))
    constraints, errors = [x[0] == x0, x[-1] >= numbers.x_lower, x[-1] <= numbers.x_upper], []
    for k in range(mpc.horizon):
        f = model.network.encode(cp.hstack([x[k], u[k]]), bounds, "triangle")
        constraints += f.constraints
        constraints.append(x[k + 1] == numbers.A @ x[k] + numbers.B @ u[k] + numbers.D @ f.output)
        errors += [np.sqrt(Q) @ (x[k] - target.x), np.sqrt(R) @ (u[k] - target.u)]
        errors.append(np.sqrt(PHI) * (f.output - numbers.network(target.x, target.u)))
    errors.append(np.linalg.cholesky(P).T @ (x[-1] - target.x))
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack(errors))), constraints), x0, u
