"""Interval and CROWN bounds: batched over boxes, and differentiable."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from nnmpc_torch.network.activations import Band, Kind
from nnmpc_torch.network.chain import Chain, Layer
from nnmpc_torch.support.checks import Array

# Outward padding, relative to the sum of the terms' sizes, that covers float64 rounding.
_ROUNDING = 1e-14


def interval_bounds(chain: Chain, lower: Tensor, upper: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return (lower, upper) for every layer's pre-activation, with the output last."""
    bounds = []
    for layer in chain:
        bounds.append(affine_image(layer, lower, upper))
        lower, upper = layer.activations.image(*bounds[-1])
    return bounds


def crown_bounds(chain: Chain, lower: Tensor, upper: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return the same as `interval_bounds`, but tighter.

    Linear bounds on each neuron are substituted back to the input.
    """
    bounds = [affine_image(chain.layers[0], lower, upper)]
    size = torch.maximum(lower.abs(), upper.abs()).detach()
    lines: list[tuple[Layer, Band, Tensor]] = []
    for below, layer in zip(chain.hidden, chain.layers[1:], strict=True):
        low, high = bounds[-1]
        band = below.activations.band(low, high)
        # Under a ReLU, the line that leaves the smaller area is 0 or the identity.
        kinked = torch.from_numpy(below.activations.kinds == Kind.RELU)
        lines.append((below, band, (high > -low).to(low).where(kinked, band.slope)))
        rows, constant = (torch.cat([part, -part]) for part in (layer.weight, layer.bias))
        for inner, band, floor_slope in reversed(lines):
            positive, negative = rows.clamp(min=0), rows.clamp(max=0)
            rows = positive * floor_slope[..., None, :] + negative * band.slope[..., None, :]
            constant = constant + _apply(negative, band.above) + rows @ inner.bias
            if inner.activations.smooth_names:
                constant = constant + _apply(positive, band.below)
            rows = rows @ inner.weight
        least = constant + _apply(rows.clamp(min=0), lower) + _apply(rows.clamp(max=0), upper)
        padding = _ROUNDING * _term_sizes(chain.layers[: len(bounds) + 1], size)
        plain_low, plain_high = affine_image(layer, *below.activations.image(low, high))
        low, negated_high = least.chunk(2, dim=-1)
        bounds.append(
            (plain_low.maximum(low - padding), plain_high.minimum(padding - negated_high))
        )
    return bounds


PROPAGATIONS = {"interval": interval_bounds, "crown": crown_bounds}


def array_bounds(chain: Chain, lower: Array, upper: Array) -> list[tuple[Array, Array]]:
    """Return `crown_bounds` for a chain and a box in NumPy, as arrays."""
    bounds = crown_bounds(chain.mapped(torch.tensor), torch.tensor(lower), torch.tensor(upper))
    return [(low.numpy(), high.numpy()) for low, high in bounds]


def affine_image(layer: Layer, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the range of a layer's pre-activation on a box of its inputs."""
    weight, bias = layer.weight, layer.bias
    # Written with |W| so that a zero weight gets the mean of its two one-sided derivatives.
    positive, negative = (weight + weight.abs()).T / 2, (weight - weight.abs()).T / 2
    sides = []
    for first, second, outward in ((lower, upper, -_ROUNDING), (upper, lower, _ROUNDING)):
        sizes = (first.abs() @ positive - second.abs() @ negative + bias.abs()).detach()
        sides.append(first @ positive + second @ negative + bias + outward * sizes)
    return sides[0], sides[1]


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


@torch.no_grad()
def _term_sizes(layers: Sequence[Layer], size: Tensor) -> Tensor:
    for layer in layers:
        size = size @ layer.weight.abs().T + layer.bias.abs()
        if layer.activations.smooth_names:  # such a σ(0) need not be 0
            size = size + 1
    return size
