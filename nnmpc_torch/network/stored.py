"""A chain's own numbers as a trainable module."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.network.activations import Activations
from nnmpc_torch.network.chain import Chain, Layer
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers
from nnmpc_torch.support.pickling import Pickled, State


class Foldable(nn.Module, ABC):
    """A module that gives its own chain, and so is never traced."""

    in_features: int
    out_features: int

    @abstractmethod
    def folded(self, like: Tensor) -> Chain:
        """Return the chain with its autograd graph, in the dtype and on the device of `like`."""


class StoredChain(Pickled, Foldable, name="StoredChain", version=1):
    """A module for layers that mix kinds of neurons, which no `nn.Sequential` can hold."""

    _pickle_fields = ("in_features", "out_features")

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.linears = nn.ModuleList(
            linear(layer.weight, layer.bias, f"Layer {index}") for index, layer in enumerate(chain)
        )
        self.activations = [layer.activations for layer in chain]
        widths = chain.widths
        self.in_features, self.out_features = widths[0], widths[-1]
        for index, layer in enumerate(chain):
            inputs, outputs = layer.weight.shape[1], len(layer.activations.kinds)
            if inputs != widths[index] or outputs != widths[index + 1]:
                raise InvalidInputError(f"Layer {index} does not fit the layer before it.")

    def folded(self, like: Tensor) -> Chain:
        parts: Any = zip(self.linears, self.activations, strict=True)
        return Chain(tuple(Layer(x.weight.to(like), x.bias.to(like), own) for x, own in parts))

    def forward(self, z: Tensor) -> Tensor:
        return self.folded(z)(z)

    def _to_pickle(self, state: State) -> State:
        kinds = [activations.named_runs for activations in state.pop("activations")]
        return super()._to_pickle(state) | {"kinds": kinds}

    def _from_pickle(self, content: State, version: int) -> None:
        super()._from_pickle(content, version)
        self.activations = [Activations.from_named_runs(runs) for runs in content["kinds"]]


def linear(weight: Numbers, bias: Numbers, name: str) -> nn.Linear:
    """Build a float64 layer from copies of a weight (out, in) and a bias (out,) or None."""
    weight = checks.to_numpy(weight, name)
    if weight.ndim != 2 or not weight.size:
        raise InvalidInputError(f"{name} needs a weight of shape (out, in); got {weight.shape}.")
    checks.check_finite(weight, name)
    # On the meta device nothing is drawn from the user's random stream.
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(torch.from_numpy(weight))
    if bias is not None:
        bias = checks.as_vector(bias, f"{name}'s bias", len(weight))
        layer.bias = nn.Parameter(torch.from_numpy(bias))
    return layer
