"""Turn config values into library objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from torch import Tensor

from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.plants import Outlook, Plant
from nnmpc_torch.support.checks import Array, Numbers, as_vector, check_finite, from_keys, to_numpy
from nnmpc_torch.support.sets import Box


def box(value: object, name: str) -> Box | None:
    return from_keys(Box, value, name, "lower", "upper")


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InvalidInputError(f"{name} must be true or false; got {value!r}.")
    return value


def text(value: object, name: str) -> str:
    if not isinstance(value, str | int | float):
        raise InvalidInputError(f"{name} must be text or a number; got {value!r}.")
    return str(value)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def columns(data: Config, role: str) -> list[str | int]:
    """Return the columns that `data` names as "inputs", "outputs" or "exogenous"."""
    return [] if data.get(role) is None else as_list(data[role])


def target(value: object) -> tuple[Numbers, Numbers] | None:
    """Return the x and the u of the key `target`, or None if it is null."""
    return from_keys(lambda x, u: (x, u), value, "target", "x", "u")


def each(value: object, name: str, size: int) -> Array:
    """Return a vector (size,), from one number for all entries or from one for each."""
    return as_vector(value if isinstance(value, list) else [value] * size, name, size)


def noise(value: object, size: int) -> Array:
    spread = each(value, "evaluate.noise", size)
    if (spread < 0).any():
        raise InvalidInputError("evaluate.noise is a standard deviation: 0 or more.")
    return spread


def output_noise(value: object, model: Model) -> Array:
    """Return the noise (p,) of a model with lags. Of a number for each state, the first p count."""
    if isinstance(value, list) and len(value) == model.n:
        value = value[: model.p]
    return noise(value, model.p)


def schedule(given: object, name: str, size: int, steps: int) -> Array:
    """Return rows (steps, size), from one vector or from [[step, vector], …].

    Each vector is held until the next, and the brackets round it may be left out.
    """
    if isinstance(given, list) and all(isinstance(row, list) for row in given):
        given = [[value for part in row for value in as_list(part)] for row in given]
    rows = np.atleast_1d(to_numpy(given, name))
    if rows.ndim == 1:
        return np.tile(as_vector(rows, name, size), (steps, 1))
    if rows.shape[1:] != (size + 1,) or rows[0, 0] != 0 or not (np.diff(rows[:, 0]) > 0).all():
        raise InvalidInputError(
            f"The rows of {name} are a step and {size} values, with the steps rising from 0, "
            f"such as {[[0, *[0.3] * size], [30, *[0.6] * size]]}."
        )
    check_finite(rows[:, 1:], name)
    return rows[np.searchsorted(rows[:, 0], np.arange(steps), side="right") - 1, 1:]


def plant_has_outlook(config: Config) -> bool:
    """Return whether the plant's class has an outlook.

    The plant is not made, since a run against the model may be unable to make it.
    """
    try:
        kind = get_object(config["plant"]["_target_"])
    except (ImportError, KeyError, TypeError, ValueError):
        return False
    return getattr(kind, "outlook", Plant.outlook) is not Plant.outlook


def make_plant(config: Config, changes: Config | None = None) -> Plant:
    options = config["plant"]
    if not isinstance(options, dict) or "_target_" not in options:
        raise InvalidInputError(
            "This needs a plant with a _target_. Choose one with plant=, or for a log set "
            "evaluate.against=model."
        )
    if not isinstance(changes or {}, dict):
        raise InvalidInputError("evaluate.mismatch must be like {mass: 1.2}.")
    try:
        plant = instantiate(options | (changes or {}), _convert_="all")
    except InstantiationException as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InvalidInputError(f"Cannot make the plant {options['_target_']}: {cause}") from error
    if not callable(plant) or not all(hasattr(plant, name) for name in ("x_bounds", "u_bounds")):
        raise InvalidInputError(
            f"{options['_target_']} must be callable as (x, u), with x_bounds and u_bounds. "
            "Subclass nnmpc_torch.plants.Plant."
        )
    return plant if isinstance(plant, Plant) else _OneAtATime(plant)


class _OneAtATime(Plant):
    """A plain callable, which is given NumPy vectors."""

    def __init__(self, plant: Callable[..., Numbers]) -> None:
        self._plant = plant
        for name in Plant.__annotations__:
            setattr(self, name, getattr(plant, name, None))

    def outlook(self, steps: int) -> Outlook:
        return getattr(self._plant, "outlook", super().outlook)(steps)

    def step(self, x: Tensor, u: Tensor, *d: Tensor) -> Tensor:
        parts = (to_numpy(part).reshape(-1, part.shape[-1]) for part in (x, u, *d))
        following = np.array([to_numpy(self._plant(*one)) for one in zip(*parts, strict=True)])
        if following.size != x.numel():
            raise InvalidInputError(f"The plant must return {x.shape[-1]} states.")
        return torch.from_numpy(following).reshape(x.shape).to(x)
