"""The linear-quadratic regulator."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from nnmpc_torch.errors import UnstabilisableError
from nnmpc_torch.support.checks import Array

_STABLE = 1 - 1e-9  # a mode counts as stable if its magnitude is below this


def lqr(A: Array, B: Array, Q: Array, R: Array, scale: Array, subject: str) -> tuple[Array, Array]:
    """Return the gain K of `u = K x`, and the matrix P of its cost.

    `scale` is the typical size of [x, u], and `subject` names (A, B) in an error.
    """
    x, u = scale[: len(A)], scale[len(A) :]
    Q, R = Q * x * x[:, None], R * u * u[:, None]
    unit = R.max() or Q.max() or 1.0
    K, P = _normalised_lqr(A * x / x[:, None], B * u / x[:, None], Q / unit, R / unit, subject)
    return K / x * u[:, None], unit * P / (x * x[:, None])


def _normalised_lqr(A: Array, B: Array, Q: Array, R: Array, subject: str) -> tuple[Array, Array]:
    if not Q.any() and spectral_radius(A) < _STABLE:  # exactly, and not the solver's rounding
        return np.zeros(B.T.shape), np.zeros(A.shape)
    try:
        P = linalg.solve_discrete_are(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if spectral_radius(A + B @ K) < _STABLE:
            return K, (P + P.T) / 2
    except (np.linalg.LinAlgError, ValueError):
        pass
    remedy = 'Give P as a matrix, with terminal="none"'
    if (mode := _immovable_mode(A, B)) is not None:
        raise UnstabilisableError(
            f"{subject} is not stabilisable: no input moves its mode of magnitude {mode:.4g}. "
            f"{remedy}."
        )
    raise UnstabilisableError(
        f"{subject} has no stabilising LQR: Q gives no weight to a mode on the unit circle, or "
        f"the model is barely stabilisable. {remedy}, or weight more states in Q."
    )


def is_stabilisable(A: Array, B: Array, scale: Array) -> bool:
    x, u = scale[: len(A)], scale[len(A) :]
    return _immovable_mode(A * x / x[:, None], B * u / x[:, None]) is None


def _immovable_mode(A: Array, B: Array) -> float | None:
    """Return the magnitude of a mode that is not stable and that no input moves, if any."""
    for mode in np.linalg.eigvals(A):
        if abs(mode) >= _STABLE:
            reach = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), B]), compute_uv=False)
            if reach[-1] <= 1e-7 * max(reach[0], 1.0):
                return float(abs(mode))
    return None


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
