"""The one form that every network is folded into: a chain of dense layers.

A branch that skips a layer crosses it on identity neurons, and parallel branches stand side by side
in the same layers. So all that reads a network needs to know chains alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.activations import Activations, ArrayOrTensor, Kind
from nnmpc_torch.network.layer_encoding import Encoding, encode_layer
from nnmpc_torch.support.checks import Array, check_finite, to_numpy
from nnmpc_torch.support.precision import without_autocast
from nnmpc_torch.support.sets import Box

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Layer:
    """The map `activations(weight @ z + bias)`, with a weight (out, in) and a bias (out,)."""

    weight: Any  # both are arrays, or both are tensors
    bias: Any
    activations: Activations

    @classmethod
    def uniform(cls, weight: Any, bias: Any, kind: Kind = Kind.IDENTITY) -> Layer:
        return cls(weight, bias, Activations.uniform(kind, len(bias)))

    @property
    def relu(self) -> bool:
        """Whether every neuron is a ReLU."""
        return self.activations.kinked == len(self.bias)

    def __call__(self, z: ArrayOrTensor) -> ArrayOrTensor:
        return self.activations(self.affine(z))

    def affine(self, z: ArrayOrTensor) -> ArrayOrTensor:
        """Return the pre-activation (..., out) for the input z (..., in)."""
        if isinstance(z, Tensor):
            with without_autocast():
                return torch.nn.functional.linear(z, self.weight.to(z), self.bias.to(z))
        return z @ self.weight.T + self.bias

    def encode(self, z: cp.Expression, bounds: Box, kind: str = "big_m") -> Encoding:
        """Encode this layer on the cvxpy vector `z`; `bounds` must enclose its pre-activation.

        `big_m` is exact, and refuses a smooth layer. `triangle` is the linear envelope.
        """
        return encode_layer(
            to_numpy(self.weight), to_numpy(self.bias), self.activations, z, bounds, kind
        )


@dataclass(frozen=True, eq=False)
class Chain:
    """A sequence of layers, of which the last has no activation.

    Its numbers are either all arrays or all tensors.
    """

    layers: tuple[Layer, ...]

    @classmethod
    def of_relus(cls, pairs: Sequence[tuple[Any, Any]]) -> Chain:
        """Build a chain from (weight, bias) pairs, with a ReLU between each two."""
        hidden = (Layer.uniform(*pair, Kind.RELU) for pair in pairs[:-1])
        return cls((*hidden, Layer.uniform(*pairs[-1])))

    def __iter__(self) -> Iterator[Layer]:
        return iter(self.layers)

    def __len__(self) -> int:
        return len(self.layers)

    @property
    def hidden(self) -> tuple[Layer, ...]:
        return self.layers[:-1]

    @property
    def widths(self) -> list[int]:
        """The widths of the input, of each hidden layer, and of the output."""
        return [self.layers[0].weight.shape[1], *(len(layer.bias) for layer in self)]

    @property
    def is_piecewise_linear(self) -> bool:
        return not any(layer.activations.smooth_names for layer in self)

    def require_piecewise_linear(self, user: str, remedy: str) -> None:
        for index, layer in enumerate(self):
            if names := layer.activations.smooth_names:
                raise UnsupportedLayerError(
                    f"{user} needs a piecewise-linear network, and layer {index} has the smooth "
                    f"activation {' and '.join(names)}. {remedy}"
                )

    def check_finite(self, name: str = "the network") -> None:
        for index, layer in enumerate(self):
            for part in (layer.weight, layer.bias):
                check_finite(part, f"Layer {index} of {name}")

    def __call__(self, z: ArrayOrTensor) -> ArrayOrTensor:
        """Map z (..., inputs) to the output (..., outputs)."""
        for layer in self.hidden:
            z = layer(z)
        return self.layers[-1].affine(z)

    def jacobian(self, z: ArrayOrTensor) -> ArrayOrTensor:
        """Return the Jacobian (..., outputs, inputs). A ReLU exactly on its kink gets slope ½."""
        jacobian = self.layers[0].weight + 0 * z[..., None, :]
        for layer, following in zip(self.hidden, self.layers[1:], strict=True):
            pre = layer.affine(z)
            z = layer.activations(pre)
            jacobian = following.weight @ (layer.activations.slopes(pre)[..., None] * jacobian)
        return jacobian

    def mapped(self, function: Callable[[Any], Any]) -> Chain:
        """Return a chain with `function` applied to each weight and bias."""
        return Chain(
            tuple(Layer(function(x.weight), function(x.bias), x.activations) for x in self)
        )

    def numpy(self) -> Chain:
        """Return a copy whose numbers are float64 arrays."""
        return self.mapped(to_numpy)

    def after(self, matrix: Any, shift: Any) -> Chain:
        """Return the network as a function of v, where its input is `matrix @ v + shift`."""
        first, *rest = self.layers
        moved = replace(first, weight=first.weight @ matrix, bias=first.weight @ shift + first.bias)
        return Chain((moved, *rest))

    def plus_linear(self, slope: Array) -> Chain:
        """Return the network `f(z) + slope z`, in NumPy.

        The linear term passes through identity neurons, so it loosens no bound.
        """
        *hidden, last = self.layers
        if not hidden:
            return Chain((replace(last, weight=last.weight + slope),))
        identity, layers = np.eye(len(slope)), list[Layer]()
        for layer in hidden:
            weight = block_diag(layer.weight, identity) if layers else np.r_[layer.weight, slope]
            kinds = [*layer.activations.kinds, *[Kind.IDENTITY] * len(slope)]
            bias = np.r_[layer.bias, np.zeros(len(slope))]
            layers.append(Layer(weight, bias, Activations.of(kinds)))
        return Chain((*layers, replace(last, weight=np.c_[last.weight, identity])))
