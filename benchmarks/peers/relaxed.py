"""eLR as one sparse QP, which PIQP and OSQP set up once and solve again for each state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import osqp
import piqp
from scipy import sparse

from benchmarks.peers.statement import Statement
from benchmarks.problems import PHI, Problem
from nnmpc_torch.support.checks import Array

_PIQP_TOLERANCE, _OSQP_TOLERANCE = 1e-6, 1e-5
_COST_SCALE = 1e-3  # both solvers need fewer iterations for it
_OSQP_ITERATIONS = 4000


@dataclass(frozen=True, eq=False)
class _Rows:
    """`lower ≤ matrix @ variables ≤ upper`."""

    matrix: Any
    lower: Array
    upper: Array


class RelaxedProgram:
    """The QP `½ vᵀ H v + gᵀ v` on the same CROWN bounds as ours. Its first n equations fix x₀.

    A stage's variables are x, u, each layer's values, and f. Deeper layers have their
    pre-activations as variables too, so that a dense matrix stands in the rows only once.
    """

    def __init__(self, problem: Problem) -> None:
        statement = Statement.of(problem).on_relus()
        model, N = statement.model, statement.horizon
        n, m, s = model.n, model.m, model.s
        ranges = [box.numpy() for box in problem.model.network.bounds(problem.model.box).layers]
        widths = model.chain.widths[1:-1]
        width = n + m + 2 * sum(widths) - widths[0] + s
        pick = np.eye(width)
        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        lower[: n + m], upper[: n + m] = model.lower, model.upper

        equations, sides, triangles, limits = [], [], [], []
        value, used = pick[: n + m], n + m
        for layer, (low, high) in zip(model.chain.hidden, ranges, strict=True):
            before, bias, size = layer.weight @ value, layer.bias, len(layer.bias)
            if used > n + m:
                equations.append(pick[used : used + size] - before)
                sides.append(bias)
                before, bias, used = pick[used : used + size], np.zeros(size), used + size
            value, on, off = pick[used : used + size], low >= 0, high <= 0
            either = ~on & ~off
            slope = high[either] / (high - low)[either]
            equations += [(value - before)[on], value[off & ~on]]
            sides += [bias[on], np.zeros((off & ~on).sum())]
            triangles += [(before - value)[either], value[either] - slope[:, None] * before[either]]
            limits += [-bias[either], slope * (bias - low)[either]]
            lower[used : used + size][either], used = 0.0, used + size
        last = model.chain.layers[-1]
        equations.append(pick[-s:] - last.weight @ value)
        sides.append(last.bias)

        count = N * width + n

        def each_stage(block: Array) -> Any:
            return sparse.kron(sparse.eye(N, N + 1), sparse.csr_matrix(block), "csc")[:, :count]

        following = np.c_[model.A, model.B] @ pick[: n + m] + model.D @ pick[-s:]
        states = sparse.kron(sparse.eye(N + 1), sparse.csr_matrix(pick[:n]), "csr")[:, :count]
        rows = [states[:n], states[n:] - each_stage(following), each_stage(np.vstack(equations))]
        side = np.r_[np.zeros((N + 1) * n), np.tile(np.concatenate(sides), N)]
        self.equations = _Rows(sparse.vstack(rows, "csc"), side, side)
        limit = np.tile(np.concatenate(limits), N)
        self.triangles = _Rows(each_stage(np.vstack(triangles)), limit - np.inf, limit)
        self.lower, self.upper = (np.tile(end, N + 1)[:count] for end in (lower, upper))
        self.lower[:n], self.upper[:n] = -np.inf, np.inf

        unweighted = sparse.csc_matrix((width - n - m - s,) * 2)
        stage = [statement.Q, statement.R, unweighted, PHI * np.eye(s)]
        self.hessian = _COST_SCALE * sparse.block_diag([*stage * N, statement.P], "csc")
        self.hessian.eliminate_zeros()
        target = np.zeros(width)
        target[: n + m] = np.r_[statement.x_target, statement.u_target]
        target[-s:] = model.chain(target[: n + m])
        self.gradient = -self.hessian @ np.tile(target, N + 1)[:count]
        self.n, self.inputs = n, width * np.arange(N)[:, None] + n + np.arange(m)


class Piqp:
    """An interior-point method, which has no warm start."""

    def __init__(self, program: RelaxedProgram) -> None:
        self._program, self._side = program, program.equations.upper.copy()
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.kkt_solver = piqp.KKTSolver.sparse_ldlt
        settings.eps_abs = settings.eps_rel = _PIQP_TOLERANCE
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _PIQP_TOLERANCE
        self._solver.setup(
            program.hessian,
            program.gradient,
            program.equations.matrix,
            self._side,
            program.triangles.matrix,
            program.triangles.lower,
            program.triangles.upper,
            program.lower,
            program.upper,
        )

    def reset(self) -> None:
        """There is nothing to forget."""

    def __call__(self, x: Array) -> Array:
        self._side[: self._program.n] = x
        self._solver.update(b=self._side)
        self._solver.solve()
        return self._solver.result.x[self._program.inputs[0]]

    def plan(self) -> Array:
        return self._solver.result.x[self._program.inputs]


class Osqp:
    """Each solve starts from the last one's variables and multipliers."""

    def __init__(self, program: RelaxedProgram) -> None:
        limited = np.isfinite(program.lower) | np.isfinite(program.upper)
        identity = sparse.eye(len(limited), format="csr")
        box = _Rows(identity[limited], program.lower[limited], program.upper[limited])
        parts = program.equations, program.triangles, box
        self._program, self._rows = program, sparse.vstack([p.matrix for p in parts], "csc")
        self._lower = np.concatenate([part.lower for part in parts])
        self._upper = np.concatenate([part.upper for part in parts])
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.triu(self._program.hessian, format="csc"),
            self._program.gradient,
            self._rows,
            self._lower,
            self._upper,
            eps_abs=_OSQP_TOLERANCE,
            eps_rel=_OSQP_TOLERANCE,
            max_iter=_OSQP_ITERATIONS,
            verbose=False,
        )

    def reset(self) -> None:
        """The step size that it has adapted stays, as tuning for this problem."""
        self._solver.warm_start(x=np.zeros(self._rows.shape[1]), y=np.zeros(self._rows.shape[0]))

    def __call__(self, x: Array) -> Array:
        self._lower[: self._program.n] = self._upper[: self._program.n] = x
        self._solver.update(l=self._lower, u=self._upper)
        self._variables = self._solver.solve(raise_error=False).x
        return self._variables[self._program.inputs[0]]

    def plan(self) -> Array:
        return self._variables[self._program.inputs]
