"""A local search along the model's steady states.

`control/kernels/steady.py` is the same search, compiled, for targets that move. This one serves a
controller's first target, which must not wait for a compiler, and the global searches.
"""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from nnmpc_torch.design.limits import Limits
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array

# Lengths are in typical sizes.
TOLERANCE = 1e-11  # of a steady state's residual, and of its limits
ROUNDING = 1e-14  # of the point's own size, which the residual may have besides
RANK = 1e-10  # a direction of the Jacobian that is this much weaker than the strongest is absent
RIDGE = 1e-8  # makes a Hessian of size 1 definite
MOST_NEWTON_STEPS, HALVINGS = 40, 8  # towards a steady state, and of each such step
DECREASE = 1e-3  # the least fraction of the squared residual that a whole Newton step removes
MOST_DESCENTS = 50  # steps along the steady states
SHRINK, LEAST_STEP = 3.0, 1e-7  # such a step is divided by the first while it exceeds the second
LEAST_GAIN = 1e-10  # the fraction of the cost that it must save
ALIKE, NEGLIGIBLE = 1e-9, 1e-18  # costs this close, relatively or absolutely, are equal
_EQUALITY = 5  # DAQP's code for a row that is always active


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    """Minimise `‖factor z − goal‖²` over steady states `z = [x, u]` within the limits.

    Where `reference` is given, the output must equal it.
    """

    dynamics: Dynamics
    limits: Limits
    factor: Array
    goal: Array
    reference: Array | None

    def cost(self, z: Array) -> float:
        return float(np.sum((self.factor @ z - self.goal) ** 2))

    def quadratic(self) -> tuple[Array, Array, float]:
        """Over `z / scale`: the factor, the Hessian divided by its size, and that size."""
        scaled = self.factor * self.limits.scale
        hessian = scaled.T @ scaled
        size = max(float(hessian.max()), 1e-300)
        return scaled, hessian / size + RIDGE * np.eye(len(hessian)), size

    def solve_from(self, guess: Array) -> Array | None:
        """A local optimum, or None if Newton's method reaches no steady state from `guess`."""
        z = self._restore(guess)
        if z is None:
            return None
        scaled, hessian, size = self.quadratic()
        for _ in range(MOST_DESCENTS):
            basis, _ = self._linearise(z, np.zeros(len(self._row_scale())))
            if len(basis) == len(z):
                break
            gradient = scaled.T @ (self.factor @ z - self.goal) / size
            step = self._step(z, hessian, gradient, basis, np.zeros(len(basis)))
            better = None if step is None else self._along(z, step)
            if better is None:
                break
            z = better
        return z

    def _along(self, z: Array, step: Array) -> Array | None:
        """Past a kink the step leaves the steady states, so each trial is brought back first."""
        while np.abs(step / self.limits.scale).max() > LEAST_STEP:
            trial = self._restore(z + step)
            if trial is not None and self.cost(trial) < self.cost(z) * (1 - LEAST_GAIN):
                return trial
            step = step / SHRINK
        return None

    def _restore(self, z: Array) -> Array | None:
        limits, identity = self.limits, np.eye(len(z))
        z = np.clip(z, limits.lower, limits.upper)
        residual = self._residual(z)
        for _ in range(MOST_NEWTON_STEPS):
            inside = limits.excess(z).max() <= TOLERANCE
            rounding = ROUNDING * np.abs(z / limits.scale).max()
            if inside and np.abs(residual).max() <= TOLERANCE + rounding:
                return z
            basis, wanted = self._linearise(z, residual)
            step = self._step(z, identity, np.zeros(len(z)), basis, wanted)
            if step is None:  # the limits forbid the Newton step: come as near as they allow
                nearest = basis.T @ basis + RIDGE * identity, -basis.T @ wanted
                step = self._step(z, *nearest, basis[:0], wanted[:0])
            if step is None:
                return None
            for length in 0.5 ** np.arange(HALVINGS):
                trial = np.clip(z + length * step, limits.lower, limits.upper)
                left = self._residual(trial)
                if not inside or left @ left < (1 - DECREASE * length) * (residual @ residual):
                    break
            else:
                return None
            z, residual = trial, left
        return None

    def _row_scale(self) -> Array:
        states = self.limits.scale[: self.dynamics.n]
        if self.reference is None:
            return states
        return np.concatenate([states, self.dynamics.output_scale])

    def _residual(self, z: Array) -> Array:
        model = self.dynamics
        x, u = z[: model.n], z[model.n :]
        parts = [model.step(x, u) - x]
        if self.reference is not None:
            parts.append(model.C @ x + model.output_offset - self.reference)
        return np.concatenate(parts) / self._row_scale()

    def _linearise(self, z: Array, residual: Array) -> tuple[Array, Array]:
        """Newton's equations on the scaled step, as independent orthonormal rows."""
        model = self.dynamics
        A, B = model.linearise(z[: model.n], z[model.n :])
        jacobian = np.hstack([A - np.eye(model.n), B])
        if self.reference is not None:
            outputs = np.hstack([model.C, np.zeros((len(model.C), model.m))])
            jacobian = np.vstack([jacobian, outputs])
        jacobian = jacobian * self.limits.scale / self._row_scale()[:, None]
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        kept = values > RANK * values[0]
        return right[kept], -(left.T @ residual)[kept] / values[kept]

    def _step(
        self, z: Array, hessian: Array, gradient: Array, basis: Array, wanted: Array
    ) -> Array | None:
        limits = self.limits
        rows = limits.H * limits.scale
        size = np.maximum(np.abs(rows).sum(axis=1), 1e-300)
        upper = np.concatenate([wanted, -limits.excess(z)])
        lower = np.concatenate([wanted, np.full(len(rows), -1e30)])
        sense = np.array([_EQUALITY] * len(wanted) + [0] * len(rows), dtype=np.intc)
        matrix = np.vstack([basis, rows / size[:, None]])
        step, _, flag, _ = daqp.solve(
            hessian, gradient, matrix, upper, lower, sense, primal_tol=TOLERANCE / 10
        )
        return step * limits.scale if flag > 0 and np.isfinite(step).all() else None
