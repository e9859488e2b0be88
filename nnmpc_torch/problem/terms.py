"""The costs and conditions that a problem is described from, as arrays or as tensors.

Each has an axis for the steps, of length N, or 1 if it holds at all of them. Axes before that one
run over the samples of a batch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.sets import Box, Polytope, check_box


class Sides(NamedTuple):
    """Limits, each (..., steps, size)."""

    lower: Any
    upper: Any


@dataclass(frozen=True, eq=False)
class Costs:
    """Weights are (..., steps, size, size), and P has 1 step. Prices are (..., steps, size).

    `x_cost` is for the steps 1 … N, and all else for 0 … N − 1. Only `elr` has a `phi`.
    """

    Q: Any
    R: Any
    P: Any
    phi: Any = None
    rate: Any = None
    x_cost: Any = None
    u_cost: Any = None

    def check_inputs_are_weighted(self) -> None:
        """Else a plan need not be unique, and no factorisation exists."""
        total = torch.as_tensor(self.R if self.rate is None else self.R + self.rate).detach()
        total = total[total.isfinite().all(dim=(-2, -1))]
        if (torch.linalg.cholesky_ex(total).info > 0).any():
            raise InvalidInputError(
                "R must be positive definite, or else R + rate_weight. Raise its diagonal, or give "
                "a rate_weight."
            )


@dataclass(frozen=True, eq=False)
class Conditions:
    """The operating conditions beyond the model's own boxes.

    `x_bounds` (steps 1 … N) and `u_bounds` narrow the model's limits. `soft` has one price for each
    state, infinite for a hard limit.
    """

    rate_bounds: Sides | None = None
    constraints: Polytope | None = None
    soft: tuple[float, ...] | None = None
    control_horizon: int | None = None
    x_bounds: Sides | None = None
    u_bounds: Sides | None = None

    @classmethod
    def checked(
        cls,
        model: Model,
        horizon: int,
        constraints: Polytope | None,
        soft: Numbers,
        control_horizon: int | None,
    ) -> Conditions:
        size = model.n + model.m
        if constraints is not None and (
            not isinstance(constraints, Polytope) or constraints.H.shape[1] != size
        ):
            raise InvalidInputError(
                f"constraints must be a Polytope(H, h) over [x, u], so with {size} columns."
            )
        if control_horizon is not None:
            if checks.check_count(control_horizon, "control_horizon") > horizon:
                raise InvalidInputError(
                    f"control_horizon, {control_horizon}, is beyond the horizon, {horizon}. "
                    "Shorten it."
                )
        copied = None if constraints is None else Polytope(constraints.H, constraints.h)
        return cls(None, copied, _prices_of_excess(soft, model.n), control_horizon)


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InvalidInputError(f"model must be a Model; got {type(model).__name__}.")
    return model


def check_rate_bounds(box: object, size: int) -> Box:
    checked = check_box(box, "rate_bounds", size)
    if (checked.lower > 0).any() or (checked.upper < 0).any():
        raise InvalidInputError("rate_bounds must contain 0, or no input could be held.")
    return checked


def _prices_of_excess(soft: Numbers, states: int) -> tuple[float, ...] | None:
    if soft is None:
        return None
    if not isinstance(soft, list | tuple | np.ndarray | torch.Tensor):
        return (checks.check_positive(soft, "soft"),) * states
    if isinstance(soft, list | tuple):
        soft = [math.inf if entry is None else entry for entry in soft]
    prices = checks.to_numpy(soft, "soft")
    if prices.shape not in ((), (states,)) or not (prices > 0).all():
        raise InvalidInputError(
            f"soft must be a number above zero, or {states} of them, one for each state, with inf "
            f"for a hard limit; got {prices.tolist()}."
        )
    return tuple(np.broadcast_to(prices, states).tolist()) if np.isfinite(prices).any() else None
