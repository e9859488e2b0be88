"""The limits on a point `z = [x, u]`, in the forms that design needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.checks import Array
from nnmpc_torch.dynamics import Dynamics
from nnmpc_torch.sets import Polytope

# Searches need a finite box: an absent limit stands this many times the largest given one away.
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class Limits:
    """`H z ≤ h` with a name per row; a finite box around it; and each entry's typical size."""

    H: Array
    h: Array
    names: tuple[str, ...]
    lower: Array
    upper: Array
    scale: Array

    @classmethod
    def of(cls, dynamics: Dynamics, constraints: Polytope | None = None) -> Limits:
        lower = np.r_[dynamics.x_lower, dynamics.u_lower]
        upper = np.r_[dynamics.x_upper, dynamics.u_upper]
        H, h = np.vstack([np.eye(len(lower)), -np.eye(len(lower))]), np.r_[upper, -lower]
        names = [
            f"the {side} limit {value:g} of {name}"
            for side, values in (("upper", upper), ("lower", lower))
            for name, value in zip(dynamics.state_names + dynamics.input_names, values, strict=True)
        ]
        far = _FAR * max(1.0, np.abs(h[np.isfinite(h)]).max())
        if constraints is not None:
            H, h = np.vstack([H, constraints.H]), np.r_[h, constraints.h]
            names += [f"row {row} of the constraints" for row in range(len(constraints.h))]
        given = np.flatnonzero(np.isfinite(h))
        box = np.maximum(lower, -far), np.minimum(upper, far)
        return cls(H[given], h[given], tuple(names[row] for row in given), *box, dynamics.scale)

    def under_feedback(self, K: Array, x: Array, u: Array) -> tuple[Array, Array]:
        """The rows in terms of the error e, for the state x + e and the input u + K e."""
        return self.H @ np.vstack([np.eye(len(x)), K]), self.h - self.H @ np.r_[x, u]

    def excess(self, z: Array) -> Array:
        """Each row's violation, relative to its typical size."""
        return (self.H @ z - self.h) / np.maximum(np.abs(self.H) @ self.scale, 1e-300)
