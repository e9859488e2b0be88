"""One layer as big-M constraints, or as its linear envelope."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch

from nnmpc_torch.errors import InvalidInputError, UnsupportedLayerError
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.support.checks import Array, check_choice
from nnmpc_torch.support.sets import Box, check_box

if TYPE_CHECKING:
    import cvxpy as cp

KINDS = ("big_m", "triangle")


@dataclass(frozen=True)
class Encoding:
    """A cvxpy expression for a layer's or a network's output, and the constraints that tie it."""

    output: cp.Expression
    constraints: list[cp.Constraint]


class _Modeller(Protocol):
    """Makes variables: those of cvxpy, or those of a `Program`."""

    def variables(self, lower: Array, upper: Array) -> Any:
        """Return variables that the caller's rows will keep in this range."""

    def binaries(self, count: int) -> Any: ...


class _Cvxpy:
    def __init__(self) -> None:
        import cvxpy

        self.cp = cvxpy

    def variables(self, lower: Array, upper: Array) -> cp.Variable:
        return self.cp.Variable(len(lower), nonneg=bool((lower >= 0).all()))

    def binaries(self, count: int) -> cp.Variable:
        return self.cp.Variable(count, boolean=True)


def encode_layer(
    weight: Array, bias: Array, activations: Activations, z: cp.Expression, bounds: Box, kind: str
) -> Encoding:
    """Encode `activations(weight @ z + bias)`, whose pre-activation `bounds` must enclose."""
    check_choice(kind, "kind", KINDS)
    modeller = _Cvxpy()
    outputs, inputs = weight.shape
    if not isinstance(z, modeller.cp.Expression) or z.shape != (inputs,):
        raise InvalidInputError(
            f"z must be a cvxpy expression of shape ({inputs},); got "
            f"{type(z).__name__} of shape {getattr(z, 'shape', None)}."
        )
    pre = weight @ z + bias
    if not activations.curved.stop:
        return Encoding(pre, [])
    lower, upper = check_box(bounds, "bounds", outputs, finite=True).numpy()
    post, rows = encode_activations(modeller, activations, pre, lower, upper, exact=kind == "big_m")
    return Encoding(post, [row >= 0 for row in rows])


def encode_activations(
    modeller: _Modeller, activations: Activations, pre: Any, lower: Array, upper: Array, exact: bool
) -> tuple[Any, list[Any]]:
    """Return the activations, and expressions that must be ≥ 0. Linear neurons get no variable."""
    kinked, axes = activations.kinds == Kind.RELU, np.eye(len(lower))
    unstable = kinked & (lower < 0) & (upper > 0)
    passing = (kinked & (lower >= 0)) | (activations.kinds == Kind.IDENTITY)
    post, rows = np.diag(passing.astype(float)) @ pre, list[Any]()
    if unstable.any():
        select = axes[unstable]
        hidden, rows = _relu_rows(modeller, select @ pre, lower[unstable], upper[unstable], exact)
        post = post + select.T @ hidden
    if names := activations.smooth_names:
        if exact:
            raise UnsupportedLayerError(
                f"Big-M constraints cannot state the smooth activation {' and '.join(names)}. Use "
                'kind="triangle" for its linear envelope.'
            )
        curved, sides = activations.curved, (torch.tensor(lower), torch.tensor(upper))
        hidden = modeller.variables(*(end.numpy()[curved] for end in activations.image(*sides)))
        for band in activations.envelope(*sides):
            slope, below, above = (part.numpy()[curved] for part in band)
            left = hidden - (slope[:, None] * axes[curved]) @ pre
            rows += [left - below, -left + above]
        post = post + axes[curved].T @ hidden
    return post, rows


def _relu_rows(
    modeller: _Modeller, pre: Any, lower: Array, upper: Array, exact: bool
) -> tuple[Any, list[Any]]:
    hidden = modeller.variables(np.zeros_like(upper), upper)
    if not exact:
        return hidden, [hidden - pre, np.diag(upper / (upper - lower)) @ (pre - lower) - hidden]
    on = modeller.binaries(len(lower))
    off = pre - lower + np.diag(lower) @ on - hidden
    return hidden, [hidden - pre, np.diag(upper) @ on - hidden, off]
