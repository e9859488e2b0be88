"""The limits on a point `z = [x, u]`, in the forms that design needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

# Searches need a finite box: in it, an absent limit stands this many typical sizes away.
_FAR = 1e3
_UNREACHED = 1e15  # a limit this many typical sizes away gets no row


def rate_names(dynamics: Dynamics, rates: Array) -> tuple[str, ...]:
    """Name the limits `rates` (2, m) on the inputs' changes: the lower ones, then the upper."""
    return tuple(
        f"the {side} limit {value:g} of the rate of {name}"
        for side, values in zip(("lower", "upper"), rates, strict=True)
        for name, value in zip(dynamics.input_names, values, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Limits:
    """The rows `H z ≤ h` with a name for each, the box (finite or not), and the typical sizes.

    `places` says where each row stands among [upper limits, lower limits, constraints].
    """

    H: Array
    h: Array
    names: tuple[str, ...]
    lower: Array
    upper: Array
    scale: Array
    places: NDArray[np.int64]

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        constraints: Polytope | None = None,
        box: tuple[Array, Array] | None = None,
    ) -> Limits:
        """Collect the limits of a model and of `constraints`. `box` replaces the model's own."""
        lower, upper = box or (dynamics.lower, dynamics.upper)
        H, h = np.vstack([np.eye(len(lower)), -np.eye(len(lower))]), np.r_[upper, -lower]
        names = [
            f"the {side} limit {value:g} of {name}"
            for side, values in (("upper", upper), ("lower", lower))
            for name, value in zip(dynamics.state_names + dynamics.input_names, values, strict=True)
        ]
        if constraints is not None:
            H, h = np.vstack([H, constraints.H]), np.r_[h, constraints.h]
            names += [f"row {row} of the constraints" for row in range(len(constraints.h))]
        given = np.flatnonzero(np.abs(h) < _UNREACHED * (np.abs(H) @ dynamics.scale + 1e-300))
        given = np.union1d(given, np.flatnonzero(h < 0))
        kept = tuple(names[row] for row in given)
        return cls(H[given], h[given], kept, lower, upper, dynamics.scale, given)

    def normalised(self) -> Limits:
        """Return the limits on `z / scale`. Each row's value stays in its own units."""
        lower, upper = self.lower / self.scale, self.upper / self.scale
        ones = np.ones_like(self.scale)
        return replace(self, H=self.H * self.scale, lower=lower, upper=upper, scale=ones)

    def narrowed(self, fraction: float) -> Limits:
        """Return the limits with each row moved inwards by this fraction of its typical size."""
        return replace(self, h=self.h - fraction * np.abs(self.H) @ self.scale)

    def finite_box(self, *points: Array, reach: float = _FAR) -> tuple[Array, Array]:
        """Return the box, cut off `reach` typical sizes beyond the points."""
        inside, far = np.clip(points, self.lower, self.upper), reach * self.scale
        return (
            np.maximum(self.lower, inside.min(axis=0) - far),
            np.minimum(self.upper, inside.max(axis=0) + far),
        )

    def under_feedback(self, K: Array, x: Array, u: Array) -> tuple[Array, Array]:
        """Return the rows in terms of the error e, for the state x + e and the input u + K e."""
        return self.H @ np.vstack([np.eye(len(x)), K]), self.h - self.H @ np.r_[x, u]

    def scaled_violation(self, z: Array) -> Array:
        """Return each row's violation, relative to its typical size."""
        return (self.H @ z - self.h) / np.maximum(np.abs(self.H) @ self.scale, 1e-300)
