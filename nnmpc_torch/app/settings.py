"""Turn config values into library objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.plants import Plant
from nnmpc_torch.support.checks import to_numpy
from nnmpc_torch.support.sets import Box, Polytope

Config: TypeAlias = dict[str, Any]
Built = TypeVar("Built")


def from_keys(build: Callable[..., Built], value: Any, name: str, *keys: str) -> Built | None:
    if value is None:
        return None
    if not isinstance(value, dict) or set(value) != set(keys):
        form = ", ".join(f"{key}: [...]" for key in keys)
        raise InvalidInputError(f"{name} must be null or {{{form}}}; got {value!r}.")
    return build(*(value[key] for key in keys))


def box(value: Any, name: str) -> Box | None:
    return from_keys(Box, value, name, "lower", "upper")


def polytope(value: Any, name: str) -> Polytope | None:
    return from_keys(Polytope, value, name, "H", "h")


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InvalidInputError(f"{name} must be true or false; got {value!r}.")
    return value


def text(value: Any, name: str) -> str:
    if not isinstance(value, str | int | float):
        raise InvalidInputError(f"{name} must be text or a number; got {value!r}.")
    return str(value)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def make_plant(config: Config, changes: Any = None) -> Plant:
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

    def __init__(self, plant: Any) -> None:
        self._plant = plant
        for name in Plant.__annotations__:
            setattr(self, name, getattr(plant, name, None))

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        pairs = zip(*(to_numpy(part).reshape(-1, part.shape[-1]) for part in (x, u)), strict=True)
        following = np.array([to_numpy(self._plant(*pair)) for pair in pairs])
        if following.size != x.numel():
            raise InvalidInputError(f"The plant must return {x.shape[-1]} states.")
        return torch.from_numpy(following).reshape(x.shape).to(x)
