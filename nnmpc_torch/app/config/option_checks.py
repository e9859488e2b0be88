"""Check the options of the later stages before training, as far as the sizes are known by then."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.keys import known_keys
from nnmpc_torch.app.config.settings import Config, as_list
from nnmpc_torch.app.log_reading import columns
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.bounds.neurons import METHODS
from nnmpc_torch.problem.per_step import as_prices, as_sides, as_weights
from nnmpc_torch.solvers.methods import Method
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import as_vector, check_choice, check_count, check_positive
from nnmpc_torch.support.sets import Box, check_box

Rules = dict[str, Callable[[Any, str], object]]  # for each key, a check of (value, full name)


@dataclass(frozen=True)
class _Sizes:
    """Of the states, inputs, outputs and signals. A log's number of states comes from its fit."""

    n: int | None
    m: int
    p: int
    q: int

    def states(self, value: Any) -> int:
        """n, or else the number that `value` is written for."""
        return self.n or (np.shape(checks.to_numpy(value)) or (1,))[-1] or 1


def check_options(command: str, config: Config) -> None:
    """A stored model or network needs no training, so its stages soon check for themselves."""
    if config["model"]["path"] is not None or config["network"]["path"] is not None:
        return
    is_log = check_choice(config["data"]["source"], "data.source", ("samples", "log")) == "log"
    _apply({"prune": settings.flag, "residual": settings.flag}, config["network"], "network.")
    if config["bounds"]["path"] is not None:
        Bounds.load(str(config["bounds"]["path"]))
    if command != "run":
        return
    sizes = _log_sizes(config["data"]) if is_log else _plant_sizes(config)
    _apply(
        {"method": _one_of(*METHODS), "time_limit": _not_negative}, config["tighten"], "tighten."
    )
    _check_controller(config["mpc"], sizes)
    _check_evaluation(config, sizes)
    if config["reference"] is not None:
        settings.schedule(config["reference"], "reference", sizes.p, 1)
    if pair := settings.from_keys(lambda *pair: pair, config["target"], "target", "x", "u"):
        as_vector(pair[0], "target.x", sizes.states(pair[0]))
        if pair[1] is not None:
            as_vector(pair[1], "target.u", sizes.m)


def _log_sizes(data: Config) -> _Sizes:
    m, p, q = (len(columns(data, role)) for role in ("inputs", "outputs", "exogenous"))
    if not m or not p:
        raise InvalidInputError("data.inputs and data.outputs each need columns of their own.")
    return _Sizes(None, m, p, q)


def _plant_sizes(config: Config) -> _Sizes:
    plant = settings.make_plant(config)
    n, signals = plant.x_bounds.size, plant.exogenous_bounds
    p = n if plant.C is None else len(np.atleast_2d(checks.to_numpy(plant.C, "The plant's C")))
    return _Sizes(n, plant.u_bounds.size, p, 0 if signals is None else signals.size)


def _check_controller(given: Config, sizes: _Sizes) -> None:
    _apply({"horizon": check_count, "control_horizon": check_count}, given, "mpc.")
    horizon, free = given["horizon"], given["control_horizon"]
    if isinstance(horizon, int) and isinstance(free, int) and free > horizon:
        raise InvalidInputError(
            f"mpc.control_horizon, {free}, is beyond the horizon, {horizon}. Shorten it."
        )

    def per_step(check: Callable[..., object], size: int | None) -> Callable[[Any, str], object]:
        def rule(value: Any, name: str) -> object:
            if isinstance(horizon, int):
                return check(value, name, size or sizes.states(value), horizon)
            try:
                return check(value, name, size or sizes.states(value), 1)
            except InvalidInputError as error:
                remedy = "For a value at each step, set mpc.horizon too."
                raise InvalidInputError(f"{error} {remedy}") from error

        return rule

    def terminal_weight(value: Any, name: str) -> object:
        if isinstance(value, str):
            return check_choice(value, name, ("local", "nominal"))
        return checks.as_weight(value, name, sizes.states(value))

    def rates(value: Any, name: str) -> None:
        box = settings.box(value, name)
        assert box is not None
        steps = horizon if isinstance(horizon, int) else len(box.lower)
        sides = as_sides(box, name, sizes.m, steps)
        if (sides.lower > 0).any() or (sides.upper < 0).any():
            raise InvalidInputError(f"{name} must contain 0, or no input could be held.")

    def rows(value: Any, name: str) -> None:
        region = settings.polytope(value, name)
        if region is not None and sizes.n and region.H.shape[1] != sizes.n + sizes.m:
            raise InvalidInputError(f"{name} is over [x, u], so has {sizes.n + sizes.m} columns.")

    def soft(value: Any, name: str) -> None:
        for price in as_list(value):
            if price is not None and price != np.inf:
                check_positive(price, name)
        if sizes.n and isinstance(value, list) and len(value) != sizes.n:
            raise InvalidInputError(f"{name} must be a number, or {sizes.n}: one for each state.")

    def errors(value: Any, name: str) -> None:
        if isinstance(box := settings.uncertainty(value, name), Box):
            check_box(box, name, sizes.n or box.size, finite=True)

    rules: Rules = {
        "Q": per_step(as_weights, None),
        "R": per_step(as_weights, sizes.m),
        "rate_weight": per_step(as_weights, sizes.m),
        "x_cost": per_step(as_prices, None),
        "u_cost": per_step(as_prices, sizes.m),
        "P": terminal_weight,
        "phi": lambda value, name: checks.check_finite(checks.to_numpy(value, name), name),
        "Rs": lambda value, name: checks.as_weight(value, name, sizes.m, definite=True),
        "terminal": _one_of("none", "local", "global"),
        "unreachable": _one_of("raise", "closest"),
        "time_limit": _not_negative,
        "rate_bounds": rates,
        "constraints": rows,
        "soft": soft,
        "uncertainty": errors,
    }
    _apply(rules, given, "mpc.")
    if sizes.q and given["terminal"] not in ("none", "auto"):
        raise InvalidInputError("A model with exogenous signals needs mpc.terminal=none.")
    chosen = known_keys()["mpc"] | {key: value for key, value in given.items() if value != "auto"}
    keys = "gap", "gap_floor", "max_nodes", "solver", "max_iterations"
    try:
        Method.checked(
            chosen["method"], chosen["bounds"] or "crown", *(chosen[key] for key in keys)
        )
    except InvalidInputError as error:
        raise InvalidInputError(f"In mpc: {error}") from error


def _check_evaluation(config: Config, sizes: _Sizes) -> None:
    def each_state(value: Any, name: str) -> object:
        return settings.each(value, name, sizes.states(value))

    def spread(value: Any, name: str) -> None:
        for entry in as_list(value):
            _not_negative(entry, name)
        counts = sorted({sizes.p, sizes.states(value)})
        if isinstance(value, list) and len(value) not in counts:
            raise InvalidInputError(f"{name} must be a number, or {' or '.join(map(str, counts))}.")

    def signals(value: Any, name: str) -> object:
        if not sizes.q:
            raise InvalidInputError(f"The model takes no exogenous signals, so leave out {name}.")
        return settings.schedule(value, name, sizes.q, 1)

    given = config["evaluate"]
    rules: Rules = {
        "against": _one_of("plant", "model"),
        "steps": check_count,
        "x0": lambda value, name: as_vector(value, name, sizes.states(value)),
        "previous_input": lambda value, name: as_vector(value, name, sizes.m),
        "noise": spread,
        "disturbance": each_state,
        "margin": each_state,
        "exogenous": signals,
        "drift": check_positive,
    }
    for key in ("map", "disturbance_start"):
        rules[key] = lambda value, name: check_count(value, name, 0)
    rules |= dict.fromkeys(("forecast", "least_violating", "offset_free"), settings.flag)
    _apply(rules, given, "evaluate.")
    if given["offset_free"] is True and config["mpc"]["terminal"] not in ("none", "auto"):
        raise InvalidInputError("evaluate.offset_free needs mpc.terminal=none.")
    if given["against"] == "plant":
        if sizes.n is None:
            raise InvalidInputError("A log's model has no plant. Set evaluate.against=model.")
        settings.make_plant(config, given["mismatch"])
    elif given["mismatch"]:
        raise InvalidInputError("evaluate.mismatch needs evaluate.against=plant.")


def _apply(rules: Rules, given: Config, prefix: str) -> None:
    """Null and auto stand for values that a later stage chooses, and checks."""
    for key, rule in rules.items():
        if given[key] is not None and given[key] != "auto":
            rule(given[key], prefix + key)


def _one_of(*choices: str) -> Callable[[Any, str], str]:
    return lambda value, name: check_choice(value, name, choices)


def _not_negative(value: Any, name: str) -> float:
    return check_positive(value, name, or_zero=True)
