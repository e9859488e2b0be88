"""An extended Kalman filter for the state and one constant disturbance per output."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.control.kernels import kalman
from nnmpc_torch.control.kernels.plant import Plant, linearise
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array


class Estimator:
    """The noises are standard deviations per step. The disturbances' is relative to their range."""

    def __init__(
        self,
        dynamics: Dynamics,
        plant: Plant,
        x: Array,
        process: Array,
        sensor: Array,
        drift: float,
    ) -> None:
        self._n, outputs = dynamics.n, len(dynamics.C)
        past = _past_inputs(dynamics)
        slopes = dynamics.linearise(x, dynamics.centre[self._n :])
        self._filter = kalman.allocate(
            _disturbance_directions(dynamics, *slopes, past),
            np.r_[np.where(past, 0.0, process), np.full(outputs, drift)] ** 2,
            sensor**2,
            np.r_[dynamics.scale[: self._n], np.ones(outputs)],
            dynamics.output_scale,
        )
        self._kernels: tuple[Any, Any] | None = self._compiled(plant)
        self.restart(x)

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self), _kernels=None)

    @property
    def state(self) -> Array:
        return self._filter.mean[: self._n].copy()

    @property
    def offsets(self) -> tuple[Array, Array]:
        """What the disturbances add to x⁺ and to y."""
        offsets = self._filter.offsets.copy()
        return offsets[: self._n], offsets[self._n :]

    @property
    def ignored(self) -> np.ndarray:
        """Which of the last readings (p,) were missing or not credible."""
        return np.logical_not(self._filter.believed)

    def restart(self, x: Array) -> None:
        self._filter.restart(x)

    def update(self, plant: Plant, u: Array | None, signals: Array | None, y: Array) -> None:
        """Predict over a step with this input and these signals, if both are known; then read y."""
        self._kernels = step, correct = self._kernels or self._compiled(plant)
        own, predicting = self._filter, u is not None and signals is not None
        if predicting:
            step(plant, np.concatenate((own.mean[: self._n], u)), signals, own.offsets)
        correct(own, plant, predicting, y)

    def _compiled(self, plant: Plant) -> tuple[Any, Any]:
        row = np.zeros(1)
        step = specialised(linearise, plant, row, row, row)
        return step, specialised(kalman.update, self._filter, plant, True, row)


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
