"""Real-time iteration in NumPy, with DAQP for the condensed QP."""

from __future__ import annotations

import daqp
import numpy as np

from benchmarks.peers.statement import Effort, Statement
from nnmpc_torch.support.checks import Array


class NumpyRti:
    """Multiple shooting. The whole horizon's Jacobians take one matrix product for each layer."""

    def __init__(self, statement: Statement, effort: Effort) -> None:
        model, N = statement.model, statement.horizon
        n, m = model.n, model.m
        self._statement, self._effort, self._n = statement, effort, n
        self._hidden = [(x.weight, x.weight.T.copy(), x.bias) for x in model.chain.hidden]
        last = model.chain.layers[-1]
        self._last, self._D = last.weight, model.D
        self._output, self._offset = (model.D @ last.weight).T.copy(), model.D @ last.bias
        self._linear = np.c_[model.A, model.B]
        self._roots = np.linalg.cholesky(statement.state_weights).transpose(0, 2, 1).copy()
        self._input_weight = np.kron(np.eye(N), statement.R)
        self._damped = self._input_weight + effort.damping * np.eye(N * m)
        self._lower = np.r_[np.tile(model.u_lower, N), np.tile(model.x_lower, N)]
        self._upper = np.r_[np.tile(model.u_upper, N), np.tile(model.x_upper, N)]
        self._guess = np.zeros((N + 1, n + m))  # a row [x, u] for each step
        # Each state's step, as a map of [1, the inputs' steps]. Its zeros are never overwritten.
        self._response = np.zeros((N, n, 1 + N * m))
        self._own_columns = np.lib.stride_tricks.as_strided(
            self._response[0, :, 1:],
            (N, n, m),
            (self._response.strides[0] + 8 * m, *self._response.strides[1:]),
        )
        self._earlier = [
            (self._response[k - 1, :, : 1 + k * m], self._response[k, :, : 1 + k * m])
            for k in range(1, N)
        ]
        self._warm = False

    def reset(self) -> None:
        self._warm = False

    def __call__(self, x: Array) -> Array:
        guess, n, statement = self._guess, self._n, self._statement
        if self._warm:
            guess[:-1] = guess[1:]
            guess[-2, n:] = guess[-3, n:]
        else:
            guess[:, :n] = x if self._effort.cold == "present" else statement.x_target
            guess[:, n:] = statement.u_target
        guess[0, :n], self._warm = x, True
        for _ in range(self._effort.iterations):
            self._improve()
        return guess[0, n:].copy()

    def plan(self) -> Array:
        return self._guess[:-1, self._n :]

    def _linearise(self) -> tuple[Array, Array]:
        """The next states (N, n) and their Jacobians (N, n, n + m)."""
        value = z = self._guess[:-1]
        masks = []
        for _, transposed, bias in self._hidden:
            value = np.maximum(value @ transposed + bias, 0.0)
            masks.append(np.sign(value)[:, None])
        rows, shape = self._last, (len(z), len(self._last), -1)
        for (weight, _, _), mask in zip(self._hidden[::-1], masks[::-1], strict=True):
            rows = ((rows * mask).reshape(-1, len(weight)) @ weight).reshape(shape)
        following = z @ self._linear.T + value @ self._output + self._offset
        return following, self._linear + self._D @ rows

    def _improve(self) -> None:
        n, statement, response = self._n, self._statement, self._response
        states, inputs = self._guess[1:, :n], self._guess[:-1, n:]
        following, jacobians = self._linearise()
        defects = following - states
        self._own_columns[:], response[0, :, 0] = jacobians[:, :, n:], defects[0]
        stages = zip(jacobians[1:, :, :n], defects[1:], self._earlier, strict=False)
        for A, defect, (before, after) in stages:
            np.matmul(A, before, out=after)
            after[:, 0] += defect
        free = states + response[:, :, 0]
        response[:, :, 0] = free - statement.x_target
        weighted = (self._roots @ response).reshape(states.size, -1)
        square = weighted.T @ weighted
        gradient = square[0, 1:] + self._input_weight @ (inputs - statement.u_target).ravel()
        rows = np.ascontiguousarray(response[:, :, 1:]).reshape(states.size, -1)
        present = np.concatenate([inputs.ravel(), free.ravel()])
        limits = self._upper - present, self._lower - present
        step, _, flag, _ = daqp.solve(square[1:, 1:] + self._damped, gradient, rows, *limits)
        if flag > 0:  # otherwise the shifted plan stands
            inputs += step.reshape(inputs.shape)
            states[:] = free + (rows @ step).reshape(states.shape)
