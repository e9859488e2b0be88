"""Choose the horizon, the weights and the estimator of a controller for a model with lags."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Final, Literal, TypeAlias

import numpy as np

from nnmpc_torch.design.lqr import lqr
from nnmpc_torch.errors import NNMPCError
from nnmpc_torch.estimation.disturbance_model import disturbance_directions
from nnmpc_torch.estimation.first_estimate import usual_state
from nnmpc_torch.model import Model
from nnmpc_torch.problem.per_step import as_weights
from nnmpc_torch.support.checks import Array, Numbers, check_count, check_positive
from nnmpc_torch.support.sets import Box
from nnmpc_torch.tuning.grid import TuningGrid, best_point
from nnmpc_torch.tuning.response import NarxDynamics, StepResponse

Auto: TypeAlias = Literal["auto"]
AUTO: Final = "auto"

_LEVELS = (0.5, 0.25, 0.75)  # fractions of the outputs' range where the model is linearised
_SMALL = 0.1  # a gain, an effect or a noise below this fraction of the largest counts as small
_AFTER_TURNING = (10, 40)  # the least and the most samples of horizon after dead time or a dip
_LONGEST = 100  # samples of horizon, unless the dead time needs more
_MOST_GROWTH = 10.0  # of an unstable mode over the horizon
_MOVES = (3, 8)  # the limits of the control horizon, which is a quarter of the horizon
_RATES = np.logspace(-3, 1.5, 7)  # rate weights, over the cost of the response to one move
_DRIFTS = np.logspace(-3, 1, 9)  # a step of drift as the outputs feel it, over their noise
_INPUT_WEIGHT = 1e-3  # R, over the rate weight
_SOFT = 10.0  # the cost of exceeding a limit by half the range, where such an error costs 1
_FAR = 10.0  # ranges beyond a present value's limits, where those of its past values go
_LEAST_NOISE = 1e-3  # in half ranges: what the estimator assumes of a cleaner log
_UNKNOWN_NOISE = 5e-3  # in half ranges: what it assumes if the model does not know its log's noise
_NEGLIGIBLE = 1e-9  # in half ranges: the process noise of a state that only records another
_DELAY_ERROR = 0.2  # as a fraction of the dead time; it is at least one sample
_STEPS = (200, 1500)  # the limits of a trial's length, which is twice the settling time


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedController:
    """All that `OffsetFreeMPC(MPC(model, **options), **estimator)` needs, and how to test it.

    Attributes:
        model: the controller's model. It is a copy if its limits on past values were widened.
        response: the step response that the weights were scaled by.
        delay_errors: the errors in dead time to try, in samples: one late, and one early or 0.
        steps: the number of samples that a step of the reference takes to judge.
    """

    model: Model
    options: dict[str, Numbers]
    estimator: dict[str, Numbers]
    response: StepResponse
    delay_errors: tuple[int, int]
    steps: int


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def remember_errors(model: Model, noise: Array, residual: Array) -> None:
    """Keep a log's noise and its fit's residual, each (p,), in the model's file for `tune`."""
    for name, values in (("measurement_noise", noise), ("residual", residual)):
        if np.isfinite(values).all():
            model.scaling[name] = np.asarray(values).tolist()


def tune(
    model: Model,
    *,
    method: str = "local",
    terminal: str = "none",
    horizon: int | Auto = AUTO,
    control_horizon: int | Auto | None = AUTO,
    Q: Numbers = AUTO,
    R: Numbers = AUTO,
    P: Numbers = AUTO,
    rate_weight: Numbers = AUTO,
    soft: Numbers = AUTO,
    drift: float | Auto = AUTO,
    noise: Array | None = None,
) -> TunedController:
    """Choose each of these arguments of `MPC` and `OffsetFreeMPC` that is "auto".

    The others are kept, and the choice suits them. `noise` (p,) is the standard deviation of each
    reading. If it is None or zero, it is that of the model's log.
    """
    has_set = terminal != "none"  # which rules out soft limits and a control horizon
    is_soft = not has_set and not isinstance(soft, list | tuple | np.ndarray | None)
    if is_soft:
        model = _without_repeated_limits(model)
    narx = NarxDynamics(model)
    if is_soft:
        soft = _soft_penalties(narx, None if is_auto(soft) else check_positive(soft, "soft"))
    responses = _responses(narx)
    response = responses[0]
    dead_time = max(own.dead_time for own in responses)
    delay_error = max(1, round(_DELAY_ERROR * dead_time))
    if horizon == AUTO:
        horizon = _horizon(responses, is_local=method == "local")
    horizon = check_count(horizon, "horizon")
    if control_horizon == AUTO:
        control_horizon = None if has_set else _control_horizon(responses, horizon)
    moves = horizon if control_horizon is None else check_count(control_horizon, "control_horizon")

    def scaled(weight: Numbers, name: str, count: int, size: Array) -> Array | None:
        """Return the last step's weight in half ranges, or None if it is not given as numbers."""
        if weight is None or isinstance(weight, str):
            return None
        last = as_weights(weight, name, count, horizon)[-1]
        return last[: len(size), : len(size)] * np.outer(size, size)

    sensor = _sensor_noise(model, narx, noise)
    on_moves = 0.0 if rate_weight is None else rate_weight
    grid = _grid(
        response,
        horizon=horizon,
        control_horizon=min(moves, horizon),
        Q=scaled(Q, "Q", model.n, narx.size),
        R=scaled(R, "R", model.m, narx.u_size),
        P=scaled(P, "P", model.n, narx.size),
        rate_weight=scaled(on_moves, "rate_weight", model.m, narx.u_size),
        drift=None if drift == AUTO else check_positive(drift, "drift"),
        sensor=sensor,
        residual=np.array(model.scaling.get("residual", 0.0)) / narx.y_size,
        delay_error=delay_error,
    )
    point = best_point(grid, responses)

    past_signals = model.n - len(narx.size)  # these states come last, and have no weight
    x_units, u_units = np.outer(narx.size, narx.size), np.outer(narx.u_size, narx.u_size)
    if Q is None or is_auto(Q):
        Q = np.pad(grid.Q / x_units, (0, past_signals))
    if R is None or is_auto(R):
        R = grid.R[point.rate] / u_units
    if is_auto(P):
        P = "local" if has_set else np.pad(grid.P[point.rate] / x_units, (0, past_signals))
    if is_auto(rate_weight):
        rate_weight = grid.rates[point.rate] / u_units
    process = _NEGLIGIBLE * narx.dynamics.scale[: model.n]
    process[: model.p] = grid.process * narx.y_size
    return TunedController(
        model=model,
        options={
            "method": method,
            "terminal": terminal,
            "horizon": horizon,
            "control_horizon": control_horizon,
            "Q": Q,
            "R": R,
            "P": P,
            "rate_weight": rate_weight,
            "soft": None if is_auto(soft) else soft,
        },
        estimator={
            "measurement_noise": sensor * narx.y_size,
            "process_noise": process,
            "drift": float(grid.drifts[point.drift]),
            "shift_past_inputs": is_soft and len(responses) > 1,  # a linear model has only one
        },
        response=response,
        delay_errors=(delay_error, -min(delay_error, dead_time)),
        steps=int(np.clip(max(2 * point.settling, 4 * horizon), *_STEPS)),
    )


def _without_repeated_limits(model: Model) -> Model:
    """Return a copy that moves far away each limit on a past value that repeats the present one's.

    Each soft limit adds a variable to every step, and a solve's work grows with their cube. The
    limits are not dropped, since typical sizes and the starts of searches come from them.
    """
    assert model.lags is not None
    a, b = model.lags[:2]
    p = model.p
    lower, upper = (side.copy() for side in model.x_bounds.numpy())
    u_lower, u_upper = model.u_bounds.numpy()
    least = np.r_[np.tile(lower[:p], a - 1), np.tile(u_lower, b)]
    most = np.r_[np.tile(upper[:p], a - 1), np.tile(u_upper, b)]
    past = slice(p, p + len(least))
    repeats = (lower[past] <= least) & (upper[past] >= most)
    lower[past] = np.where(repeats, least - _FAR * (most - least), lower[past])
    upper[past] = np.where(repeats, most + _FAR * (most - least), upper[past])
    limited = copy.deepcopy(model)
    limited.x_bounds = Box(lower, upper)
    return limited


def _soft_penalties(narx: NarxDynamics, given: float | None) -> Array:
    """Return each state's penalty (n,), which is `given` if any. A limit far away stays hard."""
    dynamics = narx.dynamics
    size = dynamics.scale[: dynamics.n]
    is_soft = np.isfinite(dynamics.x_lower) | np.isfinite(dynamics.x_upper)
    half = (dynamics.x_upper / 2 - dynamics.x_lower / 2)[: len(narx.size)]
    is_soft[narx.p : len(half)] &= (half < _FAR * narx.size)[narx.p :]
    return np.where(is_soft, given or _SOFT / (size + size**2), np.inf)


def _responses(narx: NarxDynamics) -> list[StepResponse]:
    """Return the distinct responses at a few levels, but for any where the model saturates."""
    responses = [narx.response(level) for level in _LEVELS]
    soon = narx.b + _AFTER_TURNING[0]
    gains = [np.abs(response.steps[:soon]).max() for response in responses]
    kept: list[StepResponse] = []
    for response, gain in zip(responses, gains, strict=True):
        is_new = not any(np.allclose(response.steps, other.steps) for other in kept)
        if is_new and gain >= _SMALL * max(gains):
            kept.append(response)
    return kept


def _horizon(responses: list[StepResponse], is_local: bool) -> int:
    """Choose the horizon. Methods other than "local" get the shortest, as their work grows fast."""
    dead_time = max(response.dead_time for response in responses)
    turning = max(response.turning_time for response in responses)
    least, most = _AFTER_TURNING
    duration = max(response.duration for response in responses) if is_local else 0
    horizon = min(int(np.clip(duration, turning + least, turning + most)), _LONGEST)
    growth = max(response.spectral_radius for response in responses)
    if growth**horizon > _MOST_GROWTH:
        horizon = int(np.log(_MOST_GROWTH) / np.log(growth))
    return max(horizon, dead_time + least)


def _control_horizon(responses: list[StepResponse], horizon: int) -> int | None:
    """Choose the number of free inputs. An unstable plant cannot be left to a held input."""
    if max(response.spectral_radius for response in responses) ** horizon > _MOST_GROWTH / 2:
        return None
    return min(int(np.clip(horizon // 4, *_MOVES)), horizon)


def _sensor_noise(model: Model, narx: NarxDynamics, noise: Array | None) -> Array:
    """Return the noise (p,) that the estimator assumes of the readings, in half ranges."""
    if noise is None or not noise.any():
        logged = model.scaling.get("measurement_noise")
        noise = np.array(logged) if logged else _UNKNOWN_NOISE * narx.y_size
    return np.maximum(noise / narx.y_size, _LEAST_NOISE)


def _grid(
    response: StepResponse,
    *,
    horizon: int,
    control_horizon: int,
    Q: Array | None,
    R: Array | None,
    P: Array | None,
    rate_weight: Array | None,
    drift: float | None,
    sensor: Array,
    residual: Array,
    delay_error: int,
) -> TuningGrid:
    """Return the candidates, in half ranges. A value that is not None is the only one."""
    narx = response.narx
    p, m, n = narx.p, narx.m, len(narx.size)
    if Q is None:
        Q = np.eye(n, p) @ np.eye(p, n)
    steps = response.steps[: max(horizon, response.turning_time + _AFTER_TURNING[0])]
    one_move = np.einsum("kij,il,klj->j", steps, Q[:p, :p], steps)
    # An input that does little must not be thrown about for it.
    one_move = np.maximum(one_move, _SMALL * one_move.max()) if one_move.any() else np.ones(m)
    rates = _RATES[:, None, None] * np.diag(one_move) if rate_weight is None else rate_weight[None]
    input_weights = _INPUT_WEIGHT * (rates + _RATES[0] * np.diag(one_move))
    if R is not None:
        input_weights[:] = R
    terminal_weights = np.array(
        [_terminal_weight(response, Q, weight) for weight in input_weights + rates]
    )
    if P is not None:
        terminal_weights[:] = P

    directions = disturbance_directions(narx.dynamics, usual_state(narx.dynamics))
    directions = np.vstack([directions[:n], directions[-p:]])
    directions /= np.r_[narx.size, narx.y_size][:, None]
    felt = np.abs(response.driven(directions[:n])[: len(steps)] + directions[n:]).max(axis=(0, 2))
    # The process noise is what would, by itself, cause the residual that the sensors do not.
    impulses = np.diff(response.driven(np.eye(n, p)), axis=0, prepend=0.0)
    unexplained = np.sqrt(np.maximum(residual**2 - sensor**2, (_SMALL * sensor) ** 2))
    return TuningGrid(
        horizon=horizon,
        control_horizon=control_horizon,
        Q=Q,
        rates=rates,
        R=input_weights,
        P=terminal_weights,
        drifts=_DRIFTS / (felt / sensor).max() if drift is None else np.array([drift]),
        directions=directions,
        process=unexplained / np.sqrt(np.sum(impulses**2, axis=(0, 2))),
        sensor=sensor,
        delay_error=delay_error,
    )


def _terminal_weight(response: StepResponse, Q: Array, R: Array) -> Array:
    """Return the Riccati weight at one level. A fixed one spares a design for each new target."""
    try:
        P = lqr(response.A, response.B, Q, R, np.ones(sum(response.B.shape)), "The model")[1]
    except NNMPCError:
        return Q
    values, vectors = np.linalg.eigh(P)
    return vectors * np.maximum(values, 0.0) @ vectors.T
