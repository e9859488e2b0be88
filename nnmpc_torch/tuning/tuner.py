"""Replace each `auto` among the keys of `mpc` and `evaluate`, and say what was chosen."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.keys import known_keys
from nnmpc_torch.app.config.settings import Config
from nnmpc_torch.app.reports import wording
from nnmpc_torch.design.lqr import lqr
from nnmpc_torch.errors import NNMPCError
from nnmpc_torch.estimation.disturbance_model import disturbance_directions
from nnmpc_torch.estimation.first_estimate import usual_state
from nnmpc_torch.model import Model
from nnmpc_torch.problem.per_step import as_weights
from nnmpc_torch.support.checks import Array, check_count, check_positive
from nnmpc_torch.support.sets import Box
from nnmpc_torch.tuning.grid import Ladder, briskest
from nnmpc_torch.tuning.response import Lagged, Response

AUTO = "auto"
_LEVELS = (0.5, 0.25, 0.75)  # fractions of the outputs' range where the model is linearised
_ALIVE = 0.1  # a level with less than this fraction of the largest gain is a saturation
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
_UNKNOWN_NOISE = 5e-3  # and of a model that does not know its log's noise
_NEGLIGIBLE = 1e-9  # in half ranges: the process noise of a state that only records another
_SLIP = 0.2  # the delay error, as a fraction of the dead time; at least one sample
_STEPS = (200, 1500)  # the limits of an evaluation's length, which is twice the settling time
# What `auto` means for a model without lags, where that is not the group's default.
_PLAIN = {"evaluate": {"steps": 200}}


@dataclass(frozen=True, eq=False)
class Tuned:
    """`config` has no `auto` left, and `model` is the controller's. The rest needs lags.

    Attributes:
        estimator: keyword arguments of `OffsetFreeMPC`.
        delays: errors in the dead time to try, in samples: one late, and one early or 0.
        steps: how long a step of the reference takes to judge.
    """

    config: Config
    model: Model
    estimator: Config = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    delays: tuple[int, int] = (0, 0)
    steps: int = 0


def remember_errors(model: Model, noise: Array, residual: Array) -> None:
    """Keep a log's noise and its fit's residual, each (p,), in the model's file for `tune`."""
    for name, values in (("measurement_noise", noise), ("residual", residual)):
        if np.isfinite(values).all():
            model.scaling[name] = np.asarray(values).tolist()


def tune(config: Config, model: Model) -> Tuned:
    mpc, evaluation = dict(config["mpc"]), dict(config["evaluate"])
    config = config | {"mpc": mpc, "evaluate": evaluation}
    if model.lags is None:
        for group in ("mpc", "evaluate"):
            _fill(config[group], known_keys()[group] | _PLAIN.get(group, {}))
        return Tuned(config, model)
    has_set = mpc["terminal"] != "none"  # which rules out soft limits and a disturbance
    is_soft = not has_set and not isinstance(mpc["soft"], list | None)
    lagged = Lagged(model := _limited_once(model) if is_soft else model)
    if is_soft:
        price = None if _is_auto(mpc["soft"]) else check_positive(mpc["soft"], "mpc.soft")
        mpc["soft"] = _prices_of_excess(lagged, price)
    responses = _responses(lagged)
    dead_time = max(response.dead_time for response in responses)
    slip = max(1, round(_SLIP * dead_time))
    _fill(mpc, {"method": "local", "soft": None})
    _fill(mpc, {"horizon": _horizon(responses, is_local=mpc["method"] == "local")})
    horizon = check_count(mpc["horizon"], "mpc.horizon")
    _fill(mpc, {"control_horizon": None if has_set else _moves(responses, horizon)})
    logged = model.scaling.get("measurement_noise")
    _fill(evaluation, {"offset_free": not has_set, "noise": logged or 0.0, "forecast": False})
    sensor = settings.output_noise(evaluation["noise"], model)
    if not sensor.any():
        sensor = np.array(logged) if logged else _UNKNOWN_NOISE * lagged.y_size
    sensor = np.maximum(sensor / lagged.y_size, _LEAST_NOISE)
    residual = np.array(model.scaling.get("residual", 0.0)) / lagged.y_size

    ladder = _ladder(config, responses[0], sensor, residual, slip)
    rung = briskest(ladder, responses)
    unused = model.n - len(lagged.size)
    x_units, u_units = np.outer(lagged.size, lagged.size), np.outer(lagged.u_size, lagged.u_size)
    weights = {
        "Q": np.pad(ladder.Q / x_units, (0, unused)),
        "P": "local" if has_set else np.pad(ladder.P[rung.rate] / x_units, (0, unused)),
        "R": ladder.R[rung.rate] / u_units,
        "rate_weight": ladder.rates[rung.rate] / u_units,
    }
    _fill(mpc, weights)
    mpc |= {key: weights[key] for key in "QR" if mpc[key] is None}
    steps = int(np.clip(max(2 * rung.settling, 4 * horizon), *_STEPS))
    _fill(evaluation, {"drift": float(ladder.drifts[rung.drift]), "steps": steps})
    process = _NEGLIGIBLE * lagged.dynamics.scale[: model.n]
    process[: model.p] = ladder.process * lagged.y_size
    estimator = {
        "measurement_noise": sensor * lagged.y_size,
        "process_noise": process,
        "shift_past_inputs": is_soft and len(responses) > 1,  # a linear model has only one
    }
    choices = _described(config, model, responses[0], sensor * lagged.y_size)
    return Tuned(config, model, estimator, choices, (slip, -min(slip, dead_time)), steps)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _fill(options: Config, chosen: Config) -> None:
    options |= {key: value for key, value in chosen.items() if _is_auto(options.get(key))}


def _limited_once(model: Model) -> Model:
    """A copy in which the limits on past values that only repeat the present ones are far away.

    Each soft limit adds a variable to every step, and a solve's work grows with their cube. They
    are not dropped, since typical sizes and the starts of searches come from them.
    """
    assert model.lags is not None
    (a, b), p = model.lags[:2], model.p
    lower, upper = (side.copy() for side in model.x_bounds.numpy())
    least, most = (
        np.r_[np.tile(side[:p], a - 1), np.tile(on_inputs, b)]
        for side, on_inputs in zip((lower, upper), model.u_bounds.numpy(), strict=True)
    )
    past = slice(p, p + len(least))
    repeats = (lower[past] <= least) & (upper[past] >= most)
    lower[past] = np.where(repeats, least - _FAR * (most - least), lower[past])
    upper[past] = np.where(repeats, most + _FAR * (most - least), upper[past])
    limited = copy.deepcopy(model)
    limited.x_bounds = Box(lower, upper)
    return limited


def _responses(lagged: Lagged) -> list[Response]:
    responses = [lagged.response(level) for level in _LEVELS]
    soon = lagged.b + _AFTER_TURNING[0]
    gains = [np.abs(response.steps[:soon]).max() for response in responses]
    kept: list[Response] = []
    for response, gain in zip(responses, gains, strict=True):
        is_new = not any(np.allclose(response.steps, other.steps) for other in kept)
        if is_new and gain >= _ALIVE * max(gains):
            kept.append(response)
    return kept


def _horizon(responses: list[Response], is_local: bool) -> int:
    """The other methods' work grows fast with the horizon, so they get the shortest."""
    dead_time = max(response.dead_time for response in responses)
    turning = max(response.turning_time for response in responses)
    least, most = _AFTER_TURNING
    duration = max(response.duration for response in responses) if is_local else 0
    horizon = min(int(np.clip(duration, turning + least, turning + most)), _LONGEST)
    if (growth := max(response.growth for response in responses)) ** horizon > _MOST_GROWTH:
        horizon = int(np.log(_MOST_GROWTH) / np.log(growth))
    return max(horizon, dead_time + least)


def _moves(responses: list[Response], horizon: int) -> int | None:
    """An unstable plant cannot be left to a held input."""
    if max(response.growth for response in responses) ** horizon > _MOST_GROWTH / 2:
        return None
    return min(int(np.clip(horizon // 4, *_MOVES)), horizon)


def _prices_of_excess(lagged: Lagged, price: float | None) -> Array:
    """`price` is the user's, for every state. A limit that is far away stays hard."""
    dynamics = lagged.dynamics
    size = dynamics.scale[: dynamics.n]
    is_soft = np.isfinite(dynamics.x_lower) | np.isfinite(dynamics.x_upper)
    half = (dynamics.x_upper / 2 - dynamics.x_lower / 2)[: len(lagged.size)]
    is_soft[lagged.p : len(half)] &= (half < _FAR * lagged.size)[lagged.p :]
    return np.where(is_soft, price or _SOFT / (size + size**2), np.inf)


def _ladder(
    config: Config, response: Response, sensor: Array, residual: Array, slip: int
) -> Ladder:
    """A key that the user has set is its only candidate."""
    mpc, lagged, drift = config["mpc"], response.lagged, config["evaluate"]["drift"]
    dynamics, p, m, n, horizon = (
        lagged.dynamics,
        lagged.p,
        lagged.m,
        len(lagged.size),
        mpc["horizon"],
    )

    def given(key: str, count: int, size: Array) -> Array | None:
        if mpc[key] is None or isinstance(mpc[key], str):
            return None
        weight = as_weights(mpc[key], f"mpc.{key}", count, horizon)[-1]
        return weight[: len(size), : len(size)] * np.outer(size, size)

    if (Q := given("Q", dynamics.n, lagged.size)) is None:
        Q = np.eye(n, p) @ np.eye(p, n)
    steps = response.steps[: max(horizon, response.turning_time + _AFTER_TURNING[0])]
    one_move = np.einsum("kij,il,klj->j", steps, Q[:p, :p], steps)
    # An input that does little must not be thrown about for it.
    one_move = np.maximum(one_move, _ALIVE * one_move.max()) if one_move.any() else np.ones(m)
    rates = _RATES[:, None, None] * np.diag(one_move)
    if not _is_auto(mpc["rate_weight"]):
        own = given("rate_weight", m, lagged.u_size)
        rates = np.zeros((1, m, m)) if own is None else own[None]
    R = _INPUT_WEIGHT * (rates + _RATES[0] * np.diag(one_move))
    if (own := given("R", m, lagged.u_size)) is not None:
        R[:] = own
    P = np.array([_terminal_weight(response, Q, weight) for weight in R + rates])
    if (own := given("P", dynamics.n, lagged.size)) is not None:
        P[:] = own

    directions = disturbance_directions(dynamics, usual_state(dynamics))
    directions = np.vstack([directions[:n], directions[-p:]])
    directions /= np.r_[lagged.size, lagged.y_size][:, None]
    felt = np.abs(response.driven(directions[:n])[: len(steps)] + directions[n:]).max(axis=(0, 2))
    drifts = _DRIFTS / (felt / sensor).max()
    if not _is_auto(drift):
        drifts = np.array([check_positive(drift, "evaluate.drift")])
    # The process noise is what would, by itself, cause the residual that the sensors do not.
    impulses = np.diff(response.driven(np.eye(n, p)), axis=0, prepend=0.0)
    unexplained = np.sqrt(np.maximum(residual**2 - sensor**2, (_ALIVE * sensor) ** 2))
    process = unexplained / np.sqrt(np.sum(impulses**2, axis=(0, 2)))
    moves = horizon if mpc["control_horizon"] is None else mpc["control_horizon"]
    moves = min(check_count(moves, "mpc.control_horizon"), horizon)
    return Ladder(horizon, moves, Q, rates, R, P, drifts, directions, process, sensor, slip)


def _terminal_weight(response: Response, Q: Array, R: Array) -> Array:
    """Riccati's, at one level: a fixed weight spares a design whenever the target moves."""
    try:
        P = lqr(response.A, response.B, Q, R, np.ones(sum(response.B.shape)), "The model")[1]
    except NNMPCError:
        return Q
    values, vectors = np.linalg.eigh(P)
    return vectors * np.maximum(values, 0.0) @ vectors.T


def _described(config: Config, model: Model, response: Response, noise: Array) -> list[str]:
    mpc, evaluation = config["mpc"], config["evaluate"]

    def span(samples: int) -> str:
        return wording.samples(samples, model.sample_time)

    rate = "null"
    if mpc["rate_weight"] is not None:
        weights = as_weights(mpc["rate_weight"], "mpc.rate_weight", model.m, mpc["horizon"])
        rate = wording.numbers(weights[-1].diagonal())
    settles = response.duration < len(response.steps) / 2 and response.growth < 1
    ending = f"is mostly over after {span(response.duration)}" if settles else "does not level off"
    start = f"after {span(response.dead_time)}" if response.dead_time else "at once"
    sentences = [
        f"The model's response to a step starts {start}, and {ending}.",
        f"The controller looks {span(mpc['horizon'])} ahead: mpc.horizon={mpc['horizon']}, "
        f"mpc.control_horizon={mpc['control_horizon'] or 'null'}, mpc.method={mpc['method']}. "
        f"Its output limits are {'hard' if mpc['soft'] is None else 'soft'}.",
        f"Moves are penalised by mpc.rate_weight={rate}. More gives a calmer, slower loop.",
    ]
    if evaluation["offset_free"]:
        sentences.append(
            f"The estimator assumes noise of {wording.named(noise, model.output_names)}, and "
            f"evaluate.drift={evaluation['drift']:.3g}. More drift removes an offset sooner, and "
            "passes on more noise."
        )
    if model.p > model.m:
        sentences.append("With more outputs than inputs, not every reference can be held.")
    return sentences
