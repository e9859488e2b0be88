"""The model and its Jacobians in CasADi, written as matrix products, which beat autodiff."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from benchmarks.peers.statement import Statement

_BLAS_FROM = 100  # multiplications in a product, from which OpenBLAS beats CasADi's own loops


def product(left: Any, right: Any) -> Any:
    is_large = left.numel() * right.size2() >= _BLAS_FROM and left.is_dense() and right.is_dense()
    return casadi.mtimes(left, right, "classic" if is_large else "reference")


def constant(matrix: Any) -> Any:
    return casadi.MX(casadi.DM(matrix))


def sparse(matrix: Any) -> Any:
    return casadi.sparsify(casadi.DM(matrix))


def linearise(statement: Statement, states: Any, inputs: Any) -> tuple[Any, Any]:
    """From states (n, N) and inputs (m, N), the next states (n, N) and f's slopes (n + m, s N).

    The slopes of output i at step k are column `i N + k`.
    """
    model, N = statement.model, statement.horizon
    value = casadi.vertcat(states, inputs)
    following, masks = sparse(np.c_[model.A, model.B]) @ value, []
    for layer in model.chain.hidden:
        before = product(constant(layer.weight), value) + np.tile(layer.bias[:, None], N)
        active = before > 0
        value = before * active  # fmax would be a library call for each neuron
        masks.append(casadi.repmat(active, 1, model.s))
    last = model.chain.layers[-1]
    f = product(constant(last.weight), value) + np.tile(last.bias[:, None], N)
    slopes = constant(last.weight.T.repeat(N, axis=1))
    for layer, mask in zip(model.chain.hidden[::-1], masks[::-1], strict=True):
        slopes = product(constant(layer.weight.T), slopes * mask)
    return following + sparse(model.D) @ f, slopes


def jacobians(statement: Statement, slopes: Any) -> list[Any]:
    """∂x⁺/∂[x, u] (n, n + m) at each step."""
    model, N = statement.model, statement.horizon
    linear, D = sparse(np.c_[model.A, model.B]), sparse(model.D)
    return [linear + D @ slopes[:, k::N].T for k in range(N)]
