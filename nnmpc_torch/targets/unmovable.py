"""Find the combinations of states that no input can move, and that do not settle by themselves.

A load or a parameter that is written as a state is one: `x⁺ = x`. Every value of it is steady, so
the steady-state equations leave it free. A target must take the value that the plant has.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array

_SAMPLES = 32  # points at which the slopes are compared
_NO_SLOPE = 1e-7  # in typical sizes for each step: about the rounding of a model in float32


def unmovable_directions(dynamics: Dynamics) -> Array:
    """Return orthonormal rows w (count, n) such that the change of `w · x / scale` is fixed.

    It may depend on the exogenous signals, on a load, and on the other rows, as a ramp's does.
    """
    n, found = dynamics.n, np.zeros((0, dynamics.n))
    slopes = _slopes_of_change(dynamics, np.r_[dynamics.centre, dynamics.exogenous][None])
    if not len(_left_null_space(slopes[0])):  # as for most models
        return found
    slopes = _slopes_of_change(dynamics, sample_points(dynamics))
    while True:
        others = np.eye(slopes.shape[-1])
        others[:n, :n] -= found.T @ found
        more = _left_null_space(np.hstack(list(slopes @ others)) / np.sqrt(len(slopes)))
        if len(more) <= len(found):
            return found
        found = more


def _slopes_of_change(dynamics: Dynamics, points: Array) -> Array:
    """Return ∂(x⁺ − x)/∂[x, u] in typical sizes, (count, n, n + m), at points [x, u, d]."""
    n, scale = dynamics.n, dynamics.scale
    linear = np.hstack([dynamics.A - np.eye(n), dynamics.B])
    slopes = linear + dynamics.D @ dynamics.whole.jacobian(points)[..., : len(scale)]
    return np.broadcast_to(slopes * scale / scale[:n, None], (len(points), n, len(scale)))


def sample_points(dynamics: Dynamics) -> Array:
    """Return the points [x, u, d] at which the slopes are compared. The first is the centre."""
    signals = dynamics.exogenous_upper / 2 - dynamics.exogenous_lower / 2
    centre = np.r_[dynamics.centre, dynamics.exogenous]
    reach = np.r_[dynamics.scale, np.where(np.isfinite(signals), signals, 1.0)]
    draws = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(centre)))
    return np.vstack([centre, centre + reach * draws])


def _left_null_space(matrix: Array) -> Array:
    """The matrix must have at least as many columns as rows."""
    if not np.isfinite(matrix).all():
        return np.zeros((0, len(matrix)))
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.ascontiguousarray(left[:, values <= _NO_SLOPE].T)
