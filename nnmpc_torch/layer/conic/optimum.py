"""A scaled program's optimum: found by Clarabel, sharpened by Newton's method, and checked.

Clarabel returns plausible numbers for an infeasible program, so only our own residuals count.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np

from nnmpc_torch.layer.conic.cone_program import ConeProgram
from nnmpc_torch.layer.conic.newton import NewtonSystem
from nnmpc_torch.support.checks import Array

_SHARP = 1e-11  # an error at which no more work is done
_CLEAR = 1e-8  # beyond this error the active rows are in doubt, and there is no gradient
_SOLVED = 1e-7  # beyond this residual there is no plan
_ACCURATE = 1e-6  # beyond this residual of its solve, a gradient is withheld
_LEAK = 1e-5  # beyond this share of the curvature from half-active rows, it is withheld too
_CANCELLING = 1e-4  # terms that cancel may leave this share of a tolerance, times their size
_NEWTON_STEPS = 6
# Tried in turn. The first leaves the last digits to Newton's method, which has them for less.
_QUICK = {"iterative_refinement_enable": False, "equilibrate_enable": False}
_ATTEMPTS: tuple[tuple[float, Mapping[str, float]], ...] = (
    (1e-10, _QUICK),
    (1e-14, {"static_regularization_constant": 1e-11}),
    (1e-12, {"max_step_fraction": 0.9}),
)
_INFEASIBLE = clarabel.SolverStatus.PrimalInfeasible


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point (x, z), and how nearly optimal it is.

    `residual` is the worst of the primal residual, the dual residual and the duality gap.

    `error` counts `min(s, z)` in the gap's place, and so says if the active rows are clear.
    """

    x: Array
    z: Array
    residual: float
    error: float

    @classmethod
    def measured(cls, program: ConeProgram, x: Array, z: Array) -> Optimum:
        cones, s, least = program.cones, program.slack(x), program.least
        z = cones.onto_dual(z)
        terms = program.G.transposed().absolute().times(abs(z), len(x))
        terms += program.P.absolute().times(abs(x), len(x)) + abs(program.q)
        dual_residual = np.abs(program.dual_residual(x, z) / (least + _CANCELLING * terms)).max()
        worst = np.maximum(dual_residual, np.abs(cones.onto_dual(-s)).max())
        gap = abs(s @ z) / least
        relative = z / np.maximum(least, cones.largest(abs(z)))
        overlap = np.abs(relative - cones.onto_dual(relative - s))
        residual, error = np.nan_to_num(
            np.maximum(worst, [gap, overlap.max()]), nan=np.inf
        ).tolist()
        return cls(x, z, residual, error)

    def adjoint(self, program: ConeProgram, by_x: Array) -> tuple[Array, Array] | None:
        """Turn a gradient by x into gradients by q and b. Return None if they cannot be trusted."""
        if not by_x.any():
            return by_x, np.zeros(len(self.z))
        size = np.abs(by_x).max()
        by_x = by_x / size  # or its square could overflow or vanish
        if self.error <= _CLEAR:
            with suppress(RuntimeError):
                by_q, by_b, error = NewtonSystem(program, program.slack(self.x), self.z).adjoint(
                    by_x
                )
                if error <= _ACCURATE and _leak(program, by_x, by_q, by_b) <= _LEAK:
                    return size * by_q, size * by_b
        return None


def _leak(program: ConeProgram, by_x: Array, by_q: Array, by_b: Array) -> float:
    """Estimate the gradient's relative error from rows that are not quite active or inactive.

    In an exact derivative each linear row keeps either its value or its multiplier.
    """
    P, _, G, b, cones, _ = program
    leaks = (by_b * G.times(by_q, len(b)))[cones.zero : cones.linear]
    size = abs(by_x @ by_q) + by_x @ by_x / np.abs(P.values).max(initial=1.0)
    return float(np.abs(leaks).sum() / size)


def solve(program: ConeProgram) -> Optimum | None:
    """Return the optimum, or None if the program is infeasible or unbounded, or was not solved."""
    found: list[Optimum] = []
    for tolerance, options in _ATTEMPTS:
        solution = _by_clarabel(program, tolerance, options)
        if solution.status == _INFEASIBLE and options is not _QUICK:
            break
        if solution.status != _INFEASIBLE:
            points = _sharpened(program, *map(np.array, (solution.x, solution.s, solution.z)))
            found += [point for point in points if min(point.residual, point.error) <= _SOLVED]
        if any(point.error <= _CLEAR for point in found):
            break
    return min(found, key=lambda point: point.error, default=None)


def _by_clarabel(program: ConeProgram, tolerance: float, options: Mapping[str, float]) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    for name, value in options.items():
        setattr(settings, name, value)
    P, q, G, b, cones, _ = program
    upper = P.where(P.rows <= P.columns).compressed(len(q), len(q))
    A = G._replace(values=-G.values).compressed(len(b), len(q))
    return clarabel.DefaultSolver(upper, q, A, b, cones.for_clarabel(), settings).solve()


def _sharpened(program: ConeProgram, x: Array, s: Array, z: Array) -> list[Optimum]:
    """Return the point itself, and the iterates of Newton's method from it."""
    points = [Optimum.measured(program, x, z)]
    with suppress(RuntimeError):
        while len(points) <= _NEWTON_STEPS and _SHARP < points[-1].error < np.inf:
            x, z = NewtonSystem(program, s, points[-1].z).step(x, points[-1].z)
            points.append(Optimum.measured(program, x, z))
            s = program.slack(x)
    return points
