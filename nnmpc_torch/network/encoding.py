"""A layer as big-M constraints or as its linear envelope, for cvxpy and for our own programs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch

from nnmpc_torch.errors import InvalidInputError, UnsupportedLayerError
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.program import Expression, Program
from nnmpc_torch.support.checks import Array, check_choice, to_numpy
from nnmpc_torch.support.sets import Box, check_box

if TYPE_CHECKING:
    from nnmpc_torch.network.chain import Chain, Layer

KINDS = ("big_m", "triangle")


@dataclass(frozen=True)
class Encoding:
    """A cvxpy expression for a layer's or a network's output, and the constraints that tie it."""

    output: Any
    constraints: list[Any]


class _Modeller(Protocol):
    def variables(self, lower: Array, upper: Array) -> Any:
        """Variables whose rows will keep them in this range."""

    def binaries(self, count: int) -> Any: ...


class _Cvxpy:
    def __init__(self) -> None:
        import cvxpy

        self.cp = cvxpy

    def variables(self, lower: Array, upper: Array) -> Any:
        return self.cp.Variable(len(lower), nonneg=bool((lower >= 0).all()))

    def binaries(self, count: int) -> Any:
        return self.cp.Variable(count, boolean=True)


def encode_layer(layer: Layer, z: Any, bounds: Box, kind: str) -> Encoding:
    check_choice(kind, "kind", KINDS)
    modeller, (outputs, inputs) = _Cvxpy(), layer.weight.shape
    if not isinstance(z, modeller.cp.Expression) or z.shape != (inputs,):
        raise InvalidInputError(
            f"z must be a cvxpy expression of shape ({inputs},); got "
            f"{type(z).__name__} of shape {getattr(z, 'shape', None)}."
        )
    pre = to_numpy(layer.weight) @ z + to_numpy(layer.bias)
    if not layer.activations.curved.stop:
        return Encoding(pre, [])
    sides = check_box(bounds, "bounds", outputs, finite=True).numpy()
    post, nonnegative = _activate(modeller, layer.activations, pre, *sides, kind == "big_m")
    return Encoding(post, [row >= 0 for row in nonnegative])


def add_network(
    program: Program,
    chain: Chain,
    z: Expression,
    bounds: Sequence[tuple[Array, Array]],
    *,
    exact: bool,
) -> Expression:
    """The last layer's pre-activation, given `bounds` on those of the layers before it."""
    for layer, sides in zip(chain.hidden, bounds, strict=False):
        z, rows = _activate(
            program, layer.activations, layer.weight @ z + layer.bias, *sides, exact
        )
        for row in rows:
            program.require(row, lower=0.0)
    return chain.layers[-1].weight @ z + chain.layers[-1].bias


def _activate(
    modeller: _Modeller, activations: Activations, pre: Any, lower: Array, upper: Array, exact: bool
) -> tuple[Any, list[Any]]:
    """The activations, and expressions that must be ≥ 0. Linear neurons get no variable."""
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
