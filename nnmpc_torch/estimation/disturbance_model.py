"""The disturbance model: one constant disturbance for each output, and the filter for it."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.estimation.kalman import KalmanFilter, allocate_filter
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array


def design_filter(
    dynamics: Dynamics, directions: Array, process: Array, sensor: Array, drift: float
) -> KalmanFilter:
    """The noises are standard deviations per step. `drift` is relative to a disturbance's range."""
    outputs = len(dynamics.C)
    state_noise = np.where(_past_inputs(dynamics), 0.0, process)
    return allocate_filter(
        directions,
        process=np.r_[state_noise, np.full(outputs, drift)] ** 2,
        sensor=sensor**2,
        scale=np.r_[dynamics.scale[: dynamics.n], np.ones(outputs)],
        output_scale=dynamics.output_scale,
    )


def _past_inputs(dynamics: Dynamics) -> np.ndarray:
    """Mark the states (n,) that only copy an input, a signal or such a state, in any unit."""
    rows = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    copies = (np.count_nonzero(rows, axis=1) == 1) & ~dynamics.D.any(axis=1)
    known = np.arange(rows.shape[1]) >= dynamics.n
    for _ in range(dynamics.n):
        known[: dynamics.n] = copies & known[np.abs(rows).argmax(axis=1)]
    return known[: dynamics.n]


def disturbance_directions(dynamics: Dynamics, x: Array, shift_past_inputs: bool = False) -> Array:
    """Choose columns over [x⁺, y] that the outputs tell apart: on inputs first, then outputs."""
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
