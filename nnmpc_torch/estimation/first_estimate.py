"""Where an estimate starts when no state is given: the plant is taken to be at rest."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array

_STAGES = 6  # of the walk from the middle of the limits
_MOST_STEPS = 50  # of Newton's method
_HALVINGS = 20  # of one step
_SOLVED = 1e-12  # a residual, in typical sizes
_RANK = 1e-10  # singular values below this fraction of the largest count as zero


def usual_state(dynamics: Dynamics) -> Array:
    """The middle of the limits. A state that records another value equals it."""
    x, u = np.split(dynamics.centre, [dynamics.n])
    rows = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    is_record = (np.count_nonzero(rows, axis=1) == 1) & (rows.sum(axis=1) == 1)
    is_record &= ~dynamics.D.any(axis=1)
    for _ in range(is_record.sum()):
        x = np.where(is_record, rows @ np.r_[x, u, dynamics.exogenous], x)
    return x


def at_rest(dynamics: Dynamics, directions: Array, y: Array, u: Array) -> Array:
    """The [x, disturbances] at which the input `u` holds the output `y`.

    `directions` (n + p, p) turns the disturbances into offsets of [x⁺, y].
    """
    start = np.r_[usual_state(dynamics), np.zeros(len(y))]
    return _walk(dynamics, y, start, u, np.zeros((dynamics.m, len(y))), directions)


def holding_input(dynamics: Dynamics, y: Array) -> Array:
    """The input (m,) that holds `y` with no disturbance, or comes close within the limits."""
    n, m = dynamics.n, dynamics.m
    middle, inputs = dynamics.centre[n:], np.diag(dynamics.scale[n:])
    start = np.r_[usual_state(dynamics), np.zeros(m)]
    found = _walk(dynamics, y, start, middle, inputs, np.zeros((n + len(y), m)))
    return np.clip(middle + inputs @ found[n:], dynamics.u_lower, dynamics.u_upper)


def _walk(
    dynamics: Dynamics, y: Array, point: Array, u: Array, on_inputs: Array, offsets: Array
) -> Array:
    """Solve in stages from the middle: far from its data, a network has false steady states."""
    outputs = np.linspace(dynamics.C @ point[: dynamics.n], y, _STAGES)
    inputs = np.linspace(dynamics.centre[dynamics.n :], u, _STAGES)
    for stage_y, stage_u in zip(outputs, inputs, strict=True):
        point = _solve(dynamics, stage_y, point, stage_u, on_inputs, offsets)
    return point


def _solve(
    dynamics: Dynamics, y: Array, point: Array, u: Array, on_inputs: Array, offsets: Array
) -> Array:
    """Newton's method for a steady `point = [x, w]` with the output `y`.

    `on_inputs w` is added to `u`, and `offsets w` to [x⁺, y].
    """
    n, C = dynamics.n, dynamics.C
    rows = np.r_[dynamics.scale[:n], dynamics.output_scale]
    columns = np.r_[dynamics.scale[:n], np.ones(len(point) - n)]

    def residual(point: Array) -> Array:
        x, w = point[:n], point[n:]
        return (np.r_[dynamics.step(x, u + on_inputs @ w) - x, C @ x - y] + offsets @ w) / rows

    for _ in range(_MOST_STEPS):
        error = residual(point)
        if (size := np.linalg.norm(error)) < _SOLVED:
            break
        A, B = dynamics.linearise(point[:n], u + on_inputs @ point[n:])
        moved = offsets + np.vstack([B @ on_inputs, np.zeros((len(y), on_inputs.shape[1]))])
        slopes = np.hstack([np.vstack([A - np.eye(n), C]), moved]) * columns / rows[:, None]
        step = columns * np.linalg.lstsq(slopes, -error, rcond=_RANK)[0]
        trials = (point + step / 2**halving for halving in range(_HALVINGS))
        better = next((trial for trial in trials if np.linalg.norm(residual(trial)) < size), None)
        if better is None:
            break
        point = better
    return point
