"""An extended Kalman filter for the state and one constant disturbance per output."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.control.outliers import OutlierScreen
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array

_FIRST_DOUBT = 100.0  # the first estimate's variance, in steps of process noise
_MOST_DOUBT = 1e3  # the largest standard deviation, in typical sizes
_LOST = 1e12  # an estimate this many typical sizes away is not carried further


class Estimator:
    """The noises are standard deviations per step. The disturbances' is relative to their range."""

    def __init__(
        self, dynamics: Dynamics, x: Array, process: Array, sensor: Array, drift: float
    ) -> None:
        self.n, outputs = dynamics.n, len(dynamics.C)
        past = _past_inputs(dynamics)
        slopes = dynamics.linearise(x, dynamics.centre[self.n :])
        directions = _disturbance_directions(dynamics, *slopes, past)
        self._into_state, self._into_output = directions[: self.n], directions[self.n :]
        process = np.where(past, 0.0, process)
        self._process = np.diag(np.r_[process, np.full(outputs, drift)] ** 2)
        self._sensor, self._output_scale = sensor**2, dynamics.output_scale
        self._scale = np.r_[dynamics.scale[: self.n], np.ones(outputs)]
        self.restart(x)

    @property
    def state(self) -> Array:
        return self._mean[: self.n].copy()

    @property
    def offsets(self) -> tuple[Array, Array]:
        """What the disturbances add to x⁺ and to y."""
        return self._into_state @ self._mean[self.n :], self._into_output @ self._mean[self.n :]

    def restart(self, x: Array) -> None:
        self._mean = np.r_[x, np.zeros(len(self._sensor))]
        self._covariance = _FIRST_DOUBT * self._process
        self._screen = OutlierScreen(self._output_scale)

    def predict(self, dynamics: Dynamics, u: Array) -> None:
        slope = np.eye(len(self._mean))
        slope[: self.n] = np.hstack([dynamics.linearise(self.state, u)[0], self._into_state])
        # Without readings an unstable plant's estimate and its variance would overflow.
        following = dynamics.step(self.state, u) + self.offsets[0]
        if (np.abs(following) < _LOST * self._scale[: self.n]).all():
            self._mean[: self.n] = following
        covariance = slope @ self._covariance @ slope.T
        excess = np.maximum(np.sqrt(np.abs(covariance.diagonal())) / self._scale / _MOST_DOUBT, 1)
        self._covariance = covariance / excess / excess[:, None] + self._process

    def correct(self, dynamics: Dynamics, y: Array) -> np.ndarray:
        """Take in the readings that are there and credible; return which (p,) those were."""
        seen = np.hstack([dynamics.C, self._into_output])
        spread = np.sqrt(np.abs(((seen @ self._covariance) * seen).sum(axis=1)) + self._sensor)
        believed = self._screen.believes(y - seen @ self._mean, spread)
        for row, reading, noise in zip(
            seen[believed], y[believed], self._sensor[believed], strict=True
        ):
            gain = self._covariance @ row / (row @ self._covariance @ row + noise)
            self._mean += gain * (reading - row @ self._mean)
            kept = np.eye(len(gain)) - np.outer(gain, row)
            # Joseph's form stays positive definite under rounding.
            self._covariance = kept @ self._covariance @ kept.T + noise * np.outer(gain, gain)
        return believed


def _past_inputs(dynamics: Dynamics) -> np.ndarray:
    """Which states (n,) only copy an input, an exogenous signal or such a state, in any unit."""
    rows = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    copies = (np.count_nonzero(rows, axis=1) == 1) & ~dynamics.D.any(axis=1)
    known = np.arange(rows.shape[1]) >= dynamics.n
    for _ in range(dynamics.n):
        known[: dynamics.n] = copies & known[np.abs(rows).argmax(axis=1)]
    return known[: dynamics.n]


def _disturbance_directions(dynamics: Dynamics, A: Array, B: Array, past: np.ndarray) -> Array:
    """Columns over [x⁺, y] that the outputs can tell apart: on inputs first, then on outputs."""
    n, C, scale = dynamics.n, dynamics.C, dynamics.scale
    sizes = np.r_[scale[:n], dynamics.output_scale]

    def rank(matrix: Array) -> int:
        return int(np.linalg.matrix_rank(matrix / sizes[:, None], tol=1e-7))

    def at(mode: complex) -> Array:
        return np.vstack([A - mode * np.eye(n), C]) * scale[:n]

    for mode in np.linalg.eigvals(A):
        if abs(mode) >= 1 - 1e-9 and rank(at(mode)) < n:
            raise InvalidInputError(
                f"The outputs do not reveal a mode of magnitude {abs(mode):.4g}, so the state "
                "cannot be estimated. Measure more outputs in C."
            )
    # A record of a past input stays true. What a load would do through it goes to its readers.
    held = np.linalg.solve(np.eye(past.sum()) - A[np.ix_(past, past)], B[past])
    loads = (B + A[:, past] @ held) * ~past[:, None]
    on_inputs = np.vstack([loads * scale[n:], np.zeros((len(C), dynamics.m))])
    chosen = at(1.0)
    for column in np.hstack([on_inputs, np.diag(sizes)[:, ::-1]]).T:
        if rank(np.c_[chosen, column]) > rank(chosen):
            chosen = np.c_[chosen, column]
    return chosen[:, n : n + len(C)]
