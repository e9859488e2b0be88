"""Fold a feed-forward graph of affine maps and activations into one `Chain`.

A neuron's depth is its layer in the chain, and the inputs have depth 0. Each value in the graph is
kept as an affine map of neurons of one depth. Where values of different depths meet, the shallower
is carried down on identity neurons. Everything here is differentiable in the constants.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.network.chain import Chain, Layer


class SmoothLayerError(UnsupportedLayerError):
    """A smooth activation, in a network that must be piecewise linear."""


@dataclass(eq=False, slots=True)
class Neurons:
    """The neurons of one activation in the graph. The inputs have no pre-activation."""

    kind: Kind
    width: int
    pre: Value | None
    serial: int


@dataclass(eq=False, slots=True)
class Value:
    """The vector `Σ weight @ neurons + bias`. Without a bias it is its neurons, as they are."""

    depth: int
    width: int
    terms: dict[Neurons, Any]
    bias: Tensor | None = None


class Folder:
    """A builder that takes a graph's operations in order, from `input` on.

    It computes in the dtype and on the device of `like`, by default in float64 on the CPU.

    Stored bounds hold a digest of the folded weights, so on a plain chain the order of the
    arithmetic must never change.
    """

    def __init__(self, inputs: int, like: Tensor | None = None, *, smooth: bool = True) -> None:
        self.like = torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like
        self._smooth, self._count = smooth, 0
        self._carriers: dict[Neurons | Value, Value] = {}
        self.input = self._neurons(Kind.IDENTITY, inputs, None)

    def linear(self, value: Value, weight: Any, bias: Any = None) -> Value:
        weight = self.tensor(weight)
        if weight.ndim != 2 or weight.shape[1] != value.width:
            raise ValueError(f"its weight has shape {tuple(weight.shape)} for {value.width} inputs")
        width = weight.shape[0]
        bias = self.vector(0.0 if bias is None else bias, width)
        if value.bias is None:
            return Value(value.depth, width, dict.fromkeys(value.terms, weight), bias)
        terms = {neurons: weight @ own for neurons, own in value.terms.items()}
        return Value(value.depth, width, terms, weight @ value.bias + bias)

    def scale(self, value: Value, factor: Any = 1.0, shift: Any = 0.0, divisor: Any = 1.0) -> Value:
        """Return `value · factor / divisor + shift`, entry by entry."""
        width, (terms, bias) = value.width, self._spelled_out(value)
        factor = self.vector(factor, width) / self.vector(divisor, width)
        terms = {neurons: factor[:, None] * own for neurons, own in terms.items()}
        return Value(value.depth, width, terms, factor * bias + self.vector(shift, width))

    def select(self, value: Value, entries: list[int]) -> Value:
        terms, bias = self._spelled_out(value)
        terms = {neurons: own[entries] for neurons, own in terms.items()}
        return Value(value.depth, len(entries), terms, bias[entries])

    def add(self, first: Value, second: Value) -> Value:
        if first.width != second.width:
            raise ValueError(f"it adds {first.width} values to {second.width}")
        depth = max(first.depth, second.depth)
        terms, bias = self._spelled_out(self._lowered(first, depth))
        others, other_bias = self._spelled_out(self._lowered(second, depth))
        shared = {
            neurons: own + others[neurons] for neurons, own in terms.items() if neurons in others
        }
        return Value(depth, first.width, terms | others | shared, bias + other_bias)

    def concatenate(self, *values: Value) -> Value:
        if len(values) == 1:
            return values[0]
        depth = max(value.depth for value in values)
        parts = [self._spelled_out(self._lowered(value, depth)) for value in values]
        terms = {
            neurons: torch.cat(
                [
                    own[neurons] if neurons in own else bias.new_zeros(len(bias), neurons.width)
                    for own, bias in parts
                ]
            )
            for neurons in dict.fromkeys(neurons for own, _ in parts for neurons in own)
        }
        bias = torch.cat([bias for _, bias in parts])
        return Value(depth, len(bias), terms, bias)

    def activate(self, value: Value, kind: Kind) -> Value:
        if not self._smooth and Kind.RELU < kind < Kind.IDENTITY:
            raise SmoothLayerError(Activations.uniform(kind, 1).smooth_names[0])
        return self._neurons(kind, value.width, value)

    def finish(self, output: Value) -> Chain:
        """Return the layers that lead to `output`. Neurons that it does not read are left out."""
        layers, runs = [], {Kind.IDENTITY: output.width}
        value: Value | None = output
        while value is not None:
            terms, bias = self._spelled_out(value)
            read = sorted(terms, key=lambda neurons: (neurons.kind, neurons.serial))
            blocks = [terms[neurons] for neurons in read]
            weight = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)
            layers.append(Layer(weight, bias, Activations(tuple(runs.items()))))
            runs = {}
            for neurons in read:
                runs[neurons.kind] = runs.get(neurons.kind, 0) + neurons.width
            before = [neurons.pre for neurons in read if neurons.pre is not None]
            value = self.concatenate(*before) if before else None
        return Chain(tuple(reversed(layers)))

    def tensor(self, constant: Any) -> Tensor:
        if isinstance(constant, Tensor):
            return constant.to(self.like)
        return self.like.new_tensor(constant)

    def vector(self, constant: Any, width: int) -> Tensor:
        vector = self.tensor(constant)
        if vector.shape == (width,):
            return vector
        if vector.numel() not in (1, width):
            raise ValueError(f"it has {vector.numel()} constants for {width} values")
        return vector.reshape(-1).expand(width)

    def _neurons(self, kind: Kind, width: int, pre: Value | None) -> Value:
        self._count += 1
        depth = 0 if pre is None else pre.depth + 1
        return Value(depth, width, {Neurons(kind, width, pre, self._count): None})

    def _spelled_out(self, value: Value) -> tuple[dict[Neurons, Tensor], Tensor]:
        if value.bias is not None:
            return value.terms, value.bias
        identity = torch.diag(self.like.new_ones(value.width))
        return dict.fromkeys(value.terms, identity), self.like.new_zeros(value.width)

    def _lowered(self, value: Value, depth: int) -> Value:
        while value.depth < depth:
            if value not in self._carriers:
                self._carriers[value] = self._carry(value)
            value = self._carriers[value]
        return value

    def _carry(self, value: Value) -> Value:
        """Carry the value one layer down, on the fewest new neurons.

        It crosses the layer either as itself, or as the neurons that it reads.
        """
        missing = [neurons for neurons in value.terms if neurons not in self._carriers]
        if value.width < sum(neurons.width for neurons in missing):
            return self.activate(value, Kind.IDENTITY)
        for neurons in missing:
            alone = Value(value.depth, neurons.width, {neurons: None})
            self._carriers[neurons] = self.activate(alone, Kind.IDENTITY)
        terms = {
            carrier: own
            for neurons, own in value.terms.items()
            for carrier in self._carriers[neurons].terms
        }
        return Value(value.depth + 1, value.width, terms, value.bias)
