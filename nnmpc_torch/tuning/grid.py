"""Try a grid of rate weights and drifts on wrong copies of a model, and pick one pair.

Away from its limits the loop is linear: a steady Kalman filter, a target, and the first move of an
unconstrained plan. So all pairs are simulated at once. Everything here is in half ranges.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from nnmpc_torch.support.checks import Array
from nnmpc_torch.tuning.response import StepResponse

_GAINS = (0.65, 1.5)  # of the wrong copies: wider than the errors that the run is judged by
_MOST_MOVE = 0.008  # the RMS change of an input in one sample that noise may cause
_MOST_WANDER = 0.024  # the standard deviation of an input that noise may cause
_MOST_TRAVEL = 5.0  # an input's path after a step, over its largest value; more is ringing
_AT_REST = 0.02  # of its largest move: what an input may still move in the run's last quarter
_SETTLED = 0.03  # of a step
_NEARLY_AS_GOOD = 1.15  # among pairs within this factor of the least error, the quietest wins
_HORIZONS, _SAMPLES = 12, (200, 700)  # a simulation's length, and its limits
_EXACT = 1e6  # the weight of being steady, in a target that cannot meet every reference


@dataclass(frozen=True, eq=False, kw_only=True)
class TuningGrid:
    """The candidate rate weights and drifts, and the tuning that they share.

    Attributes:
        rates, R, P: the candidate rate weights (r, m, m), and the weights that go with each.
        drifts: the candidate drifts (d,).
        directions: (n + p, p), from the disturbances to the offsets of [x⁺, y].
        process, sensor: standard deviations (p,) of the present outputs' change and reading.
        delay_error: the error in the wrong copies' dead time, in samples.
    """

    horizon: int
    control_horizon: int
    Q: Array
    rates: Array
    R: Array
    P: Array
    drifts: Array
    directions: Array
    process: Array
    sensor: Array
    delay_error: int


class GridPoint(NamedTuple):
    """Indices into a grid, and the samples that the pair takes to settle after a step."""

    rate: int
    drift: int
    settling: int


class _Scores(NamedTuple):
    """The worst scores of each pair, (rates, drifts). `ringing` and `noise` pass up to 1."""

    tracking: Array
    rejection: Array
    ringing: Array
    noise: Array
    settling: Array


def best_point(grid: TuningGrid, responses: list[StepResponse]) -> GridPoint:
    """Return the pair with the least error of those that neither ring nor pass on noise.

    If there is none, those that come nearest to it are compared.
    """
    with np.errstate(all="ignore"):  # an unstable loop overflows, and scores worst
        each = np.array([_score(grid, response) for response in responses])
        scores = _Scores(*np.where(np.isnan(each), np.inf, each).max(axis=0))
        fault = np.maximum(np.maximum(scores.ringing, scores.noise), 1.0)
        passes = fault <= fault.min()
        error = sum(part / part[passes].min() for part in (scores.tracking, scores.rejection))
        passes &= ~(error > _NEARLY_AS_GOOD * np.asarray(error)[passes].min())
    rate, drift = np.argwhere(passes)[scores.noise[passes].argmin()]
    return GridPoint(int(rate), int(drift), int(scores.settling[rate, drift]))


def _score(grid: TuningGrid, response: StepResponse) -> _Scores:
    p = response.narx.p
    errors, inputs = _simulate(grid, response)
    # With more outputs than inputs, only the part of an error that they can reach counts.
    reach = np.linalg.svd(response.steps[-1], full_matrices=False)[0]
    errors = np.abs(reach.T @ errors[..., : 2 * p]).max(axis=-2)
    moves, samples = np.diff(inputs, axis=0, prepend=0.0), len(inputs)

    def worst(values: Array) -> Array:
        return values.reshape(*values.shape[:2], -1).max(axis=-1)

    def spread(impulses: Array) -> Array:
        return worst(np.sqrt(np.sum((impulses[..., 2 * p :] * grid.sensor) ** 2, axis=(0, -1))))

    stepped = np.abs(moves[..., : 2 * p]).max(axis=-2)
    largest = np.abs(inputs[..., : 2 * p]).max(axis=(0, -2)) + 1e-12
    travel = stepped.sum(axis=0) / largest / _MOST_TRAVEL
    unrest = stepped[-samples // 4 :].max(axis=0) / (stepped.max(axis=0) + 1e-12) / _AT_REST
    is_off = ~(errors[..., :p] <= _SETTLED)
    return _Scores(
        tracking=worst(errors[..., :p].sum(axis=(0, -1))),
        rejection=worst(errors[..., p:].sum(axis=(0, -1))),
        ringing=worst(np.maximum(travel, unrest)),
        noise=np.maximum(spread(moves) / _MOST_MOVE, spread(inputs) / _MOST_WANDER),
        settling=worst(samples - is_off[::-1].argmax(axis=0)),
    )


def _simulate(grid: TuningGrid, response: StepResponse) -> tuple[Array, Array]:
    """Return the errors and the inputs, each (samples, rates, drifts, copies, p or m, 3 p).

    The last axis is a step of each reference, a step of each load, and one wrong reading of each
    output. Histories hold the newest value first.
    """
    narx = response.narx
    p, m, recorded, n = narx.p, narx.m, narx.recorded, len(response.A)
    on_outputs = response.A[:recorded, :recorded]
    on_inputs = np.hstack([response.B[:p], response.A[:p, recorded:]])
    loads, offsets = grid.directions[:recorded], grid.directions[n:]
    copies = _wrong_copies(on_inputs, m, grid.delay_error, response.dead_time)
    feedback = _feedback(grid, response)[:, None, None]
    filters = np.array([_filter(grid, response, drift) for drift in grid.drifts])[:, None]
    targets = _targets(grid, response)
    # The plan acts on [x, previous input] less their targets, and adds the target input.
    held = np.vstack([np.tile(targets[:p], (narx.a, 1)), np.tile(targets[p:], (narx.b + 1, 1))])
    forward = targets[p:] - feedback @ held

    reference, load, glitch = np.split(np.eye(3 * p), 3)
    batch = len(grid.rates), len(grid.drifts), len(copies)
    true, estimate, disturbance, past = (
        np.zeros((*batch, rows, 3 * p)) for rows in (recorded, recorded, p, copies.shape[-1])
    )
    wanted, errors, inputs = forward[..., :p] @ reference, [], []
    for sample in range(int(np.clip(_HORIZONS * grid.horizon, *_SAMPLES))):
        y = true[..., :p, :] + offsets @ load
        reading = y + glitch if sample == 0 else y
        innovation = reading - estimate[..., :p, :] - offsets @ disturbance
        correction = filters @ innovation
        estimate += correction[..., :recorded, :]
        disturbance += correction[..., recorded:, :]
        u = wanted + forward[..., p:] @ disturbance + feedback[..., :recorded] @ estimate
        u += feedback[..., recorded:n] @ past[..., : n - recorded, :]
        u += feedback[..., n:] @ past[..., :m, :]
        past = np.concatenate([u, past[..., :-m, :]], axis=-2)
        true = on_outputs @ true + loads @ load
        true[..., :p, :] += copies @ past
        estimate = on_outputs @ estimate + loads @ disturbance
        estimate[..., :p, :] += on_inputs @ past[..., : on_inputs.shape[1], :]
        errors.append(y - reference)
        inputs.append(u)
    return np.array(errors), np.array(inputs)


def _wrong_copies(on_inputs: Array, m: int, delay_error: int, dead_time: int) -> Array:
    """Return the inputs' effects (copies, p, lags · m), scaled and shifted for each copy."""
    p, lags = len(on_inputs), on_inputs.shape[1] // m
    low, high = _GAINS
    early = -min(delay_error, dead_time)
    errors = [(np.full(m, gain), shift) for gain in _GAINS for shift in (early, delay_error)]
    if m > 1:
        errors += [(np.sqrt(np.resize(pair, m)), 0) for pair in ((low, high), (high, low))]
    copies = np.zeros((len(errors), p, lags + delay_error, m))
    for copy, (gains, shift) in zip(copies, errors, strict=True):
        for lag in range(lags):
            copy[:, max(lag + shift, 0)] += on_inputs[:, lag * m : (lag + 1) * m] * gains
    return copies.reshape(len(errors), p, -1)


def _feedback(grid: TuningGrid, response: StepResponse) -> Array:
    """Return the gain (rates, m, n + m) from [x, previous input] to the best plan's first input."""
    n, m = response.B.shape
    free = grid.control_horizon * m
    size = free + n + m  # the cost is a quadratic form in [free inputs, x, previous input]
    x, previous = np.eye(n, size, free), np.eye(m, size, free + n)
    cost = np.zeros((len(grid.rates), size, size))
    for step in range(grid.horizon):
        u = np.eye(m, size, m * min(step, grid.control_horizon - 1))
        change = u - previous
        cost += x.T @ grid.Q @ x + u.T @ grid.R @ u + change.T @ grid.rates @ change
        x, previous = response.A @ x + response.B @ u, u
    cost += x.T @ grid.P @ x
    return -(np.linalg.pinv(cost[:, :free, :free], hermitian=True) @ cost[:, :free, free:])[:, :m]


def _filter(grid: TuningGrid, response: StepResponse, drift: float) -> Array:
    """Return the steady Kalman gain of [past outputs, disturbances], or NaN if there is none."""
    p, recorded = response.narx.p, response.narx.recorded
    A = np.eye(recorded + p)
    A[:recorded] = np.hstack([response.A[:recorded, :recorded], grid.directions[:recorded]])
    C = np.hstack([np.eye(p, recorded), grid.directions[-p:]])
    unit = grid.sensor.mean()
    process = np.diag(np.r_[grid.process, np.zeros(recorded - p), np.full(p, drift)] / unit) ** 2
    sensor = np.diag(grid.sensor / unit) ** 2
    try:
        covariance = solve_discrete_are(A.T, C.T, process, sensor)
    except (np.linalg.LinAlgError, ValueError):
        return np.full(C.T.shape, np.nan)
    return np.linalg.solve(C @ covariance @ C.T + sensor, C @ covariance).T


def _targets(grid: TuningGrid, response: StepResponse) -> Array:
    """Return the matrix (p + m, 2 p) from [reference, disturbances] to the steady [y, u]."""
    narx = response.narx
    p, m, recorded = narx.p, narx.m, narx.recorded
    own = response.A[:p, :recorded].reshape(p, narx.a, p).sum(axis=1)
    driven = response.B[:p] + response.A[:p, recorded:].reshape(p, narx.b, m).sum(axis=1)
    steady = np.vstack([_EXACT * np.hstack([np.eye(p) - own, -driven]), np.eye(p, p + m)])
    given = np.block(
        [[np.zeros((p, p)), _EXACT * grid.directions[:p]], [np.eye(p), -grid.directions[-p:]]]
    )
    return np.linalg.lstsq(steady, given, rcond=None)[0]
