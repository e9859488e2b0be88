"""Real-time iteration in CasADi, with DAQP for the condensed QP."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from benchmarks.peers.casadi_model import jacobians, linearise, product, sparse
from benchmarks.peers.generated import Generated
from benchmarks.peers.statement import Effort, Statement

_UNROLLED_UP_TO = 1000  # entries of the QP's rows; beyond, straight-line code takes long to compile


def casadi_rti(statement: Statement, effort: Effort) -> Generated:
    model, N = statement.model, statement.horizon
    condense = _condensing(statement, effort.damping)
    patterns = {"h": condense.sparsity_out(0), "a": condense.sparsity_out(2)}
    qp = casadi.conic("qp", "daqp", patterns, {"error_on_fail": False})

    def improve(states: Any, inputs: Any) -> tuple[Any, Any]:
        for _ in range(effort.iterations):
            linearised = linearise(statement, states[:, :-1], inputs)
            hessian, gradient, rows, free = condense(states[:, 1:], inputs, *linearised)
            step = qp(
                h=hessian,
                g=gradient,
                a=rows,
                lbx=np.tile(model.u_lower, N) - casadi.vec(inputs),
                ubx=np.tile(model.u_upper, N) - casadi.vec(inputs),
                lba=np.tile(model.x_lower, N) - free,
                uba=np.tile(model.x_upper, N) - free,
            )["x"]
            inputs = inputs + casadi.reshape(step, model.m, N)
            states = casadi.horzcat(states[:, 0], casadi.reshape(free + rows @ step, model.n, N))
        return states, inputs

    return Generated(statement, effort, improve)


def _condensing(statement: Statement, damping: float) -> Any:
    """A function to the QP in the inputs' steps. The states 1 … N are `free + rows @ step`."""
    model, N = statement.model, statement.horizon
    n, m = model.n, model.m
    unrolled = n * m * N**2 <= _UNROLLED_UP_TO
    shapes = (n, N), (m, N), (n, N), (n + m, model.s * N)
    arguments = [casadi.MX.sym("argument", *shape) for shape in shapes]
    states, inputs, following, slopes = arguments

    response, drift, rows, weighted, errors, free = casadi.MX(n, 0), casadi.MX(n, 1), [], [], [], []
    roots = np.linalg.cholesky(statement.state_weights)
    for k, jacobian in enumerate(jacobians(statement, slopes)):
        A, B, root = jacobian[:, :n], jacobian[:, n:], sparse(roots[k].T)
        response = casadi.horzcat(product(A, response), B)
        free.append(following[:, k] + A @ drift)
        drift, later = free[-1] - states[:, k], casadi.MX(n, (N - 1 - k) * m)
        later = later if unrolled else casadi.densify(later)
        rows.append(casadi.horzcat(response, later).T)
        weighted.append(casadi.horzcat(root @ response, later).T)
        errors.append(root @ (free[-1] - statement.x_target))
    columns, weight = casadi.horzcat(*weighted), sparse(np.kron(np.eye(N), statement.R))
    results = [
        product(columns, columns.T) + weight + sparse(damping * np.eye(N * m)),
        product(columns, casadi.vertcat(*errors))
        + weight @ (casadi.vec(inputs) - np.tile(statement.u_target, N)),
        casadi.horzcat(*rows).T,
        casadi.vertcat(*free),
    ]
    function = casadi.Function("condense", arguments, results)
    return function.expand() if unrolled else function
