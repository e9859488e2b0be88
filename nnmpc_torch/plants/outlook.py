"""What lies ahead of a plant: its signals, limits and prices, step by step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.checks import Array, Numbers, check_finite, to_numpy
from nnmpc_torch.support.sets import Box


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook:
    """A plant's signals, limits and prices over time.

    Each part is optional, and is a vector or has row k for step k. The last row is held.

    Attributes:
        exogenous: the true signals, (steps, q).
        x_bounds, u_bounds: limits within the plant's own, (steps, n) and (steps, m).
        x_cost, u_cost: the price of one unit for one step, (steps, n) and (steps, m).
    """

    exogenous: Numbers = None
    x_bounds: Box | None = None
    u_bounds: Box | None = None
    x_cost: Numbers = None
    u_cost: Numbers = None


def held_rows(value: Numbers, name: str, size: int, steps: int, *, finite: bool = True) -> Array:
    """Return at least `steps` rows, from a vector (size,) or from rows whose last is held."""
    given = to_numpy(value, name)
    rows = given.reshape(-1, 1) if given.ndim < 2 and size == 1 else np.atleast_2d(given)
    if rows.shape[1:] != (size,) or not len(rows):
        raise InvalidInputError(
            f"{name} must have shape ({size},) or (steps, {size}); got {given.shape}."
        )
    if finite:
        check_finite(rows, name)
    return np.pad(rows, ((0, max(0, steps - len(rows))), (0, 0)), mode="edge")
