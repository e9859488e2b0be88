"""Check the options of the later stages before training, as far as the sizes are known by then."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.app.config.settings import as_list, columns
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.bounds.neurons import METHODS
from nnmpc_torch.problem.options import Context
from nnmpc_torch.problem.spec import OPTIONS, read_options
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import as_vector, check_choice, check_count, check_positive
from nnmpc_torch.support.sets import Box, Polytope

Rules = dict[str, Callable[[object, str], object]]  # for each key, a check of (value, full name)


@dataclass(frozen=True)
class _Sizes:
    """The numbers of states, inputs, outputs and signals. A log's n is unknown before its fit."""

    n: int | None
    m: int
    p: int
    q: int

    def states(self, value: object) -> int:
        """Return n, or if that is unknown the number of states that `value` is written for."""
        if self.n:
            return self.n
        return max(np.atleast_1d(checks.to_numpy(value)).shape[-1], 1)


def check_options(command: str, config: Config) -> None:
    """Raise for a bad option. With a stored model or network, the stages soon do so themselves."""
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
    if (target := settings.target(config["target"])) is not None:
        x, u = target
        as_vector(x, "target.x", sizes.states(x))
        if u is not None:
            as_vector(u, "target.u", sizes.m)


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
    """Apply each option's own check. A size that training decides is taken from the value."""
    chosen = {name: value for name, value in given.items() if value not in (None, "auto")}
    context = Context(sizes.n or 1, sizes.m, 1, sizes.q, horizon=1, method="")
    for name in ("horizon", "method"):
        value = chosen.pop(name, OPTIONS[name].default)
        context = context._replace(**{name: OPTIONS[name].checked(value, f"mpc.{name}", context)})
    for name, value in read_options(chosen, "mpc.").items():
        width = _width(value)
        own = context._replace(s=width)
        if sizes.n is None:
            own = own._replace(n=max(width - sizes.m, 1) if isinstance(value, Polytope) else width)
        if given["horizon"] == "auto":  # a count of steps may be any, and an array has no rows
            own = own._replace(horizon=value if name == "control_horizon" else 1)
        try:
            OPTIONS[name].checked(value, f"mpc.{name}", own)
        except InvalidInputError as error:
            if given["horizon"] != "auto":
                raise
            remedy = "For a value at each step, set mpc.horizon too."
            raise InvalidInputError(f"{error} {remedy}") from error


def _width(value: object) -> int:
    """Return the length of the value's last axis, or 1 if it has none."""
    if isinstance(value, Box):
        return value.size
    if isinstance(value, Polytope):
        return value.H.shape[1]
    while isinstance(value, list) and value and isinstance(value[0], list):
        value = value[0]
    return max(len(value), 1) if isinstance(value, list) else 1


def _check_evaluation(config: Config, sizes: _Sizes) -> None:
    def each_state(value: object, name: str) -> object:
        return settings.each(value, name, sizes.states(value))

    def spread(value: object, name: str) -> None:
        for entry in as_list(value):
            _not_negative(entry, name)
        counts = sorted({sizes.p, sizes.states(value)})
        if isinstance(value, list) and len(value) not in counts:
            raise InvalidInputError(f"{name} must be a number, or {' or '.join(map(str, counts))}.")

    def signals(value: object, name: str) -> object:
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
    """Check each key by its rule, but for null and auto, which a later stage replaces."""
    for key, rule in rules.items():
        if given[key] is not None and given[key] != "auto":
            rule(given[key], prefix + key)


def _one_of(*choices: str) -> Callable[[object, str], str]:
    return lambda value, name: check_choice(value, name, choices)


def _not_negative(value: object, name: str) -> float:
    return check_positive(value, name, or_zero=True)
