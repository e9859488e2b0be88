"""The costs and conditions that a problem is described from, as arrays or as tensors.

Each has an axis for the steps, of length N, or 1 if it holds at all of them. Axes before that one
run over the samples of a batch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import torch

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.network.activations import ArrayOrTensor
from nnmpc_torch.support.sets import Polytope


class Sides(NamedTuple, Generic[ArrayOrTensor]):
    """Lower and upper limits, each (..., steps, size)."""

    lower: ArrayOrTensor
    upper: ArrayOrTensor


@dataclass(frozen=True, eq=False)
class Costs:
    """Weights are (..., steps, size, size), and P has 1 step. Prices are (..., steps, size).

    `x_cost` is for the steps 1 … N, and all else for 0 … N − 1. Only `elr` has a `phi`. The parts
    that are given are all arrays, or all tensors.
    """

    Q: Any
    R: Any
    P: Any
    phi: Any = None
    rate: Any = None
    x_cost: Any = None
    u_cost: Any = None

    def check_inputs_are_weighted(self) -> None:
        """Raise unless every input has a weight. Otherwise a plan need not be unique."""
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

    `x_bounds` (steps 1 … N) and `u_bounds` narrow the model's limits. `soft` has one penalty for
    each state, infinite for a hard limit.
    """

    rate_bounds: Sides | None = None
    constraints: Polytope | None = None
    soft: tuple[float, ...] | None = None
    control_horizon: int | None = None
    x_bounds: Sides | None = None
    u_bounds: Sides | None = None


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InvalidInputError(f"model must be a Model; got {type(model).__name__}.")
    return model
