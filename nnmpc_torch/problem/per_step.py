"""Check what may differ from step to step: weights, prices, limits and exogenous signals.

Weights, prices and limits come back with a leading axis of length N, or 1 if they are constant.
"""

from __future__ import annotations

import math

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.problem.terms import Sides
from nnmpc_torch.support.checks import Array, Numbers, as_weight, check_finite, to_numpy
from nnmpc_torch.support.sets import Box


def as_weights(value: Numbers, name: str, size: int, horizon: int) -> Array:
    """Return the weights as (steps, size, size). A (size, size) array is always one matrix."""
    weight = to_numpy(value, name)
    check_finite(weight, name)
    if weight.shape in ((), (1,), (size,), (size, size)):
        return as_weight(weight, name, size).numpy()[None]
    if _has_a_row_per_step(weight, size, horizon):
        weight = weight.reshape(horizon, size, 1) * np.eye(size)
    if weight.shape != (horizon, size, size):
        raise InvalidInputError(
            f"{name} must be a scalar, a diagonal of shape ({size},) or a matrix of shape "
            f"({size}, {size}), or {horizon} diagonals or matrices, one for each step; got "
            f"{weight.shape}."
        )
    return as_weight(weight, name, size, batched=True).numpy()


def as_prices(value: Numbers, name: str, size: int, horizon: int) -> Array:
    """Return the prices as (steps, size)."""
    prices = to_numpy(value, name)
    check_finite(prices, name)
    return _as_rows(np.full(size, prices) if prices.ndim == 0 else prices, name, size, horizon)


def as_sides(value: object, name: str, size: int, horizon: int) -> Sides:
    """Return both sides as (steps, size), from a Box or a list of one for each step."""
    if isinstance(value, Box):
        lower, upper = (_as_rows(side, name, size, horizon) for side in value.numpy())
    elif isinstance(value, list | tuple) and value and all(isinstance(b, Box) for b in value):
        if len(value) != horizon or any(box.lower.shape != (size,) for box in value):
            shapes = " and ".join(sorted({str(tuple(box.lower.shape)) for box in value}))
            raise InvalidInputError(
                f"{name} must be {horizon} Boxes of shape ({size},), one for each step; got "
                f"{len(value)} of shape {shapes}."
            )
        lower, upper = (np.array(side) for side in zip(*map(Box.numpy, value), strict=True))
    else:
        raise InvalidInputError(
            f"{name} must be a Box(lower, upper), or a list of {horizon} of them; got "
            f"{type(value).__name__}."
        )
    # A Box shares its tensors, which may have been written to since it checked them.
    if not (lower <= upper).all():
        raise InvalidInputError(f"The sides of {name} cross, or hold NaN. Swap or widen them.")
    return Sides(lower, upper)


def as_forecast(value: Numbers, q: int, steps: int) -> Array:
    """Return (steps, q) from one value (q,) or from rows of them, the last of which is held."""
    if not q:
        if value is not None:
            raise InvalidInputError(
                "This model has no exogenous signals. Leave out exogenous=, or declare them with "
                "Model(..., E=, exogenous_bounds=)."
            )
        return np.zeros((steps, 0))
    if value is None:
        raise InvalidInputError(
            f"This model has exogenous signals: pass exogenous=d, with d of shape ({q},), or a "
            f"forecast of shape (rows, {q})."
        )
    given = to_numpy(value, "exogenous")
    rows = given if given.ndim > 1 else given.reshape((-1, 1) if q == 1 else (1, -1))
    if rows.ndim != 2 or rows.shape[1] != q or not len(rows):
        raise InvalidInputError(
            f"exogenous must have shape ({q},), or (rows, {q}) for a forecast; got {given.shape}."
        )
    if len(rows) == 1:
        rows = rows.repeat(steps, axis=0)
    elif len(rows) < steps:
        rows = rows.take(np.arange(steps), axis=0, mode="clip")
    if not math.isfinite(sum(rows[:steps].ravel().tolist())):
        check_finite(rows[:steps], "exogenous")
    return rows[:steps]


def _has_a_row_per_step(array: Array, size: int, horizon: int) -> bool:
    return array.shape == (horizon, size) or (size == 1 and array.shape == (horizon,))


def _as_rows(array: Array, name: str, size: int, horizon: int) -> Array:
    if array.shape != (size,) and not _has_a_row_per_step(array, size, horizon):
        raise InvalidInputError(
            f"{name} must have shape ({size},), or ({horizon}, {size}) with a row for each step; "
            f"got {array.shape}."
        )
    return array.reshape(-1, size)
