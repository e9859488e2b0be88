"""An extended Kalman filter for the state and one constant disturbance per output."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.estimation import kalman
from nnmpc_torch.estimation.first_estimate import at_rest
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.point import Plant
from nnmpc_torch.support.checks import Array, to_numpy

_NOTHING = np.zeros(0)
# The parts of the filter that a file holds. The rest follows from the model and the noises.
_STORED = (
    *("directions", "mean", "covariance", "offsets"),
    *("recent", "memory", "suspect", "held_out", "believed"),
)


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
        shift_past_inputs: bool = False,
    ) -> None:
        self._n, outputs = dynamics.n, len(dynamics.C)
        past = _past_inputs(dynamics)
        self._filter = kalman.allocate(
            dynamics.m,
            disturbance_directions(dynamics, x, shift_past_inputs),
            np.r_[np.where(past, 0.0, process), np.full(outputs, drift)] ** 2,
            sensor**2,
            np.r_[dynamics.scale[: self._n], np.ones(outputs)],
            dynamics.output_scale,
        )
        self._sizes = plant.sizes
        self._plant: Plant | None = None
        self._turn_to(plant)
        self.restart(x)

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self), _plant=None, _update=None)

    @property
    def state(self) -> Array:
        return self._filter.mean[: self._n].copy()

    @property
    def offsets(self) -> Array:
        """What the disturbances add to [x⁺, y]."""
        return self._filter.offsets.copy()

    @property
    def ignored(self) -> np.ndarray:
        """Which of the last readings (p,) were missing or not credible."""
        return np.logical_not(self._filter.believed)

    def restart(self, x: Array) -> None:
        self._filter.restart(x)

    def restart_at_rest(self, dynamics: Dynamics, y: Array, u: Array) -> None:
        """With the state and the disturbances at which `u` holds `y`."""
        self._filter.restart(at_rest(dynamics, self._filter.directions, y, u))

    def to_content(self) -> dict[str, Array]:
        return {name: getattr(self._filter, name) for name in _STORED}

    def resume(self, content: dict[str, Any]) -> None:
        """From what `to_content` gave. The kernel trusts its shapes, so they are checked here."""
        for name in _STORED:
            own, stored = getattr(self._filter, name), to_numpy(content[name])
            if stored.shape != own.shape or not np.isfinite(stored).all():
                raise FileFormatError("This controller's estimate is damaged. Save it again.")
            own[:] = stored

    def update(self, plant: Plant, u: Array | None, signals: Array | None, y: Array) -> None:
        """Predict over a step with this input and these signals, if both are known; then read y."""
        if plant is not self._plant:
            self._turn_to(plant)
        if u is None or signals is None:
            u = signals = _NOTHING
        self._update(self._filter, plant, u, signals, y)

    def _turn_to(self, plant: Plant) -> None:
        if plant.sizes != self._sizes:
            raise InvalidInputError(
                f"The estimate is for a model with the sizes (n, m, p, q) = {self._sizes}, and "
                f"this one has {plant.sizes}. Build a new OffsetFreeMPC."
            )
        self._update = specialised(kalman.update, self._filter, plant, *[_NOTHING] * 3)
        self._plant = plant


def _past_inputs(dynamics: Dynamics) -> np.ndarray:
    """Which states (n,) only copy an input, an exogenous signal or such a state, in any unit."""
    rows = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    copies = (np.count_nonzero(rows, axis=1) == 1) & ~dynamics.D.any(axis=1)
    known = np.arange(rows.shape[1]) >= dynamics.n
    for _ in range(dynamics.n):
        known[: dynamics.n] = copies & known[np.abs(rows).argmax(axis=1)]
    return known[: dynamics.n]


def disturbance_directions(dynamics: Dynamics, x: Array, shift_past_inputs: bool = False) -> Array:
    """Columns over [x⁺, y] that the outputs can tell apart: on inputs first, then on outputs."""
    n, C, scale = dynamics.n, dynamics.C, dynamics.scale
    (A, B), past = dynamics.linearise(x, dynamics.centre[n:]), _past_inputs(dynamics)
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
    loads = B if shift_past_inputs else (B + A[:, past] @ held) * ~past[:, None]
    on_inputs = np.vstack([loads * scale[n:], np.zeros((len(C), dynamics.m))])
    chosen = at(1.0)
    for column in np.hstack([on_inputs, np.diag(sizes)[:, ::-1]]).T:
        if rank(np.c_[chosen, column]) > rank(chosen):
            chosen = np.c_[chosen, column]
    return chosen[:, n : n + len(C)]
