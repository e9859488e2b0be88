"""A local search along the model's steady states.

`control/kernels/steady.py` is the same search, compiled, for targets that move. This one serves a
controller's first target, which must not wait for a compiler, and the global searches.
"""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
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
MOST_WALKS = 8  # times that it is instead kept to one linear piece of the network
OVERSHOOT = 1e-8  # which it leaves by this much of a neuron's size, to see the next piece
SETTLED = 1e-6  # if a step so kept is this short and saves nothing, the optimum is on a kink
LEAST_GAIN = 1e-10  # the fraction of the cost that a step must save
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
        walks = 0
        for _ in range(MOST_DESCENTS):
            basis, _ = self._linearise(z, np.zeros(len(self._row_scale())))
            if len(basis) == len(z):
                break
            gradient = scaled.T @ (self.factor @ z - self.goal) / size
            step = self._step(z, hessian, gradient, basis, np.zeros(len(basis)))
            if step is None or self._reach(step) <= LEAST_STEP:
                break
            better = self._tried(z, step)
            if better is None and walks < MOST_WALKS:
                piece = self._piece(z)
                if (piece[0] @ (step / self.limits.scale) > piece[1] + OVERSHOOT).any():
                    walks += 1
                    kept = self._step(z, hessian, gradient, basis, np.zeros(len(basis)), piece)
                    better = None if kept is None else self._tried(z, kept)
                    if better is None and kept is not None and self._reach(kept) <= SETTLED:
                        break
            while better is None and self._reach(step := step / SHRINK) > LEAST_STEP:
                better = self._tried(z, step)
            if better is None:
                break
            z = better
        return z

    def _reach(self, step: Array) -> float:
        return float(np.abs(step / self.limits.scale).max())

    def _tried(self, z: Array, step: Array) -> Array | None:
        """Past a kink the step leaves the steady states, so it is brought back and then judged."""
        trial = self._restore(z + step)
        saves = trial is not None and self.cost(trial) < self.cost(z) * (1 - LEAST_GAIN)
        return trial if saves else None

    def _piece(self, z: Array) -> tuple[Array, Array]:
        """`rows step ≤ room` keeps each ReLU on its side of the kink, for a scaled step."""
        rows, room, slopes = [np.zeros((0, len(z)))], [np.zeros(0)], np.diag(self.limits.scale)
        for layer, sizes in zip(
            self.dynamics.chain.hidden, self.dynamics.neuron_scales, strict=False
        ):
            pre, slopes = layer.affine(z), layer.weight @ slopes
            sided = np.flatnonzero(pre[: layer.activations.kinked])
            side = np.sign(pre[sided]) / (sizes[sided] + 1e-300)
            rows.append(-side[:, None] * slopes[sided])
            room.append(side * pre[sided] + OVERSHOOT)
            z, slopes = layer.activations(pre), layer.activations.slopes(pre)[:, None] * slopes
        return np.vstack(rows), np.concatenate(room)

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
        self,
        z: Array,
        hessian: Array,
        gradient: Array,
        basis: Array,
        wanted: Array,
        piece: tuple[Array, Array] | None = None,
    ) -> Array | None:
        limits = self.limits
        rows = limits.H * limits.scale
        size = np.maximum(np.abs(rows).sum(axis=1), 1e-300)
        rows, room = rows / size[:, None], -limits.excess(z)
        if piece is not None:
            rows, room = np.vstack([rows, piece[0]]), np.r_[room, piece[1]]
        upper = np.concatenate([wanted, room])
        lower = np.concatenate([wanted, np.full(len(rows), -1e30)])
        sense = np.array([_EQUALITY] * len(wanted) + [0] * len(rows), dtype=np.intc)
        matrix = np.vstack([basis, rows])
        step, _, flag, _ = daqp.solve(
            hessian, gradient, matrix, upper, lower, sense, primal_tol=TOLERANCE / 10
        )
        return step * limits.scale if flag > 0 and np.isfinite(step).all() else None
