"""The big-M and triangle constraints of a ReLU layer, for cvxpy and for our own programs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from nnmpc_torch.checks import Array, check_choice, to_numpy
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.program import Expression, Program
from nnmpc_torch.sets import Box, check_box

KINDS = ("big_m", "triangle")


@dataclass(frozen=True)
class Encoding:
    """A cvxpy expression for a layer's or a network's output, and the constraints that tie it."""

    output: Any
    constraints: list[Any]


@dataclass(frozen=True, eq=False)
class Layer:
    """`relu(weight @ z + bias)`, or the bare affine map where `relu` is false."""

    weight: Tensor
    bias: Tensor
    relu: bool

    def __call__(self, z: Tensor) -> Tensor:
        pre = z @ self.weight.to(z).T + self.bias.to(z)
        return pre.relu() if self.relu else pre

    def encode(self, z: Any, bounds: Box, kind: str = "big_m") -> Encoding:
        """This layer on the cvxpy vector `z`; `bounds` must enclose its pre-activation."""
        import cvxpy as cp

        check_choice(kind, "kind", KINDS)
        outputs, inputs = self.weight.shape
        if not isinstance(z, cp.Expression) or z.shape != (inputs,):
            raise InvalidInputError(
                f"z must be a cvxpy expression of shape ({inputs},); got "
                f"{type(z).__name__} of shape {getattr(z, 'shape', None)}."
            )
        pre = to_numpy(self.weight) @ z + to_numpy(self.bias)
        if not self.relu:
            return Encoding(pre, [])
        post, nonnegative = relu_rows(
            pre,
            *check_box(bounds, "bounds", outputs, finite=True).numpy(),
            lambda upper: cp.Variable(len(upper), nonneg=True),
            (lambda count: cp.Variable(count, boolean=True)) if kind == "big_m" else None,
        )
        return Encoding(post, [row >= 0 for row in nonnegative])


def relu_rows(
    pre: Any,
    lower: Array,
    upper: Array,
    nonnegative: Callable[[Array], Any],
    binaries: Callable[[int], Any] | None,
) -> tuple[Any, list[Any]]:
    """The activations, and expressions that must be ≥ 0. Stable neurons get no variable.

    `nonnegative(upper)` makes variables in [0, upper]. Without `binaries`, this is the triangle.
    """
    unstable = (lower < 0) & (upper > 0)
    post = np.diag((lower >= 0).astype(float)) @ pre
    if not unstable.any():
        return post, []
    select = np.eye(len(lower))[unstable]
    pre, lower, upper = select @ pre, lower[unstable], upper[unstable]
    hidden = nonnegative(upper)
    rows = [hidden - pre]
    if binaries is None:
        rows += [np.diag(upper / (upper - lower)) @ (pre - lower) - hidden]
    else:
        on = binaries(len(lower))
        rows += [np.diag(upper) @ on - hidden, pre - lower + np.diag(lower) @ on - hidden]
    return post + select.T @ hidden, rows


def add_network(
    program: Program,
    layers: Sequence[tuple[Array, Array]],
    z: Expression,
    bounds: Sequence[tuple[Array, Array]],
    *,
    exact: bool,
) -> Expression:
    """The last layer's pre-activation, given `bounds` on those of the layers before it."""
    for (weight, bias), (lower, upper) in zip(layers[:-1], bounds, strict=False):
        z, rows = relu_rows(
            weight @ z + bias,
            lower,
            upper,
            lambda top: program.variables(np.zeros_like(top), top),
            program.binaries if exact else None,
        )
        for row in rows:
            program.require(row, lower=0.0)
    weight, bias = layers[-1]
    return weight @ z + bias
