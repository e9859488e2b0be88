"""Interval and CROWN bounds: batched over boxes, and differentiable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from nnmpc_torch.checks import Array

Pairs: TypeAlias = Sequence[tuple[Tensor, Tensor]]

# Outward padding, relative to the sum of the terms' sizes, that covers float64 rounding.
_ROUNDING = 1e-14


def interval_bounds(layers: Pairs, lower: Tensor, upper: Tensor) -> list[tuple[Tensor, Tensor]]:
    """(lower, upper) of every layer's pre-activation, the output last."""
    bounds = []
    for weight, bias in layers:
        bounds.append(_affine_image(weight, bias, lower, upper))
        lower, upper = (side.relu() for side in bounds[-1])
    return bounds


def crown_bounds(layers: Pairs, lower: Tensor, upper: Tensor) -> list[tuple[Tensor, Tensor]]:
    """As `interval_bounds`, with linear bounds on each ReLU substituted back to the input."""
    bounds = [_affine_image(*layers[0], lower, upper)]
    size = torch.maximum(lower.abs(), upper.abs()).detach()
    for depth in range(1, len(layers)):
        weight, bias = layers[depth]
        rows, constant = torch.cat([weight, -weight]), torch.cat([bias, -bias])
        for (inner_weight, inner_bias), (low, high) in zip(
            reversed(layers[:depth]), reversed(bounds), strict=True
        ):
            slope, intercept = chord(low, high)
            floor_slope = (high > -low).to(slope)
            positive, negative = rows.clamp(min=0), rows.clamp(max=0)
            rows = positive * floor_slope[..., None, :] + negative * slope[..., None, :]
            constant = constant + _apply(negative, intercept) + rows @ inner_bias
            rows = rows @ inner_weight
        least = constant + _apply(rows.clamp(min=0), lower) + _apply(rows.clamp(max=0), upper)
        padding = _ROUNDING * _term_sizes(layers[: depth + 1], size)
        low, negated_high = least.chunk(2, dim=-1)
        plain_low, plain_high = _affine_image(weight, bias, *(side.relu() for side in bounds[-1]))
        bounds.append(
            (
                torch.maximum(plain_low, low - padding),
                torch.minimum(plain_high, padding - negated_high),
            )
        )
    return bounds


PROPAGATIONS = {"interval": interval_bounds, "crown": crown_bounds}


def array_bounds(
    layers: Sequence[tuple[Array, Array]], lower: Array, upper: Array
) -> list[tuple[Array, Array]]:
    """`crown_bounds` from and to NumPy."""
    tensors = [(torch.tensor(weight), torch.tensor(bias)) for weight, bias in layers]
    bounds = crown_bounds(tensors, torch.tensor(lower), torch.tensor(upper))
    return [(low.numpy(), high.numpy()) for low, high in bounds]


def chord(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """(slope, intercept) of the tightest line above a ReLU on [lower, upper]."""
    unstable = (lower < 0) & (upper > 0)
    width = torch.where(unstable, upper - lower, 1.0)
    slope = torch.where(unstable, upper / width, (lower >= 0).to(width))
    return slope, torch.where(unstable, -slope * lower, 0.0)


def _affine_image(
    weight: Tensor, bias: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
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
def _term_sizes(layers: Pairs, size: Tensor) -> Tensor:
    for weight, bias in layers:
        size = size @ weight.abs().T + bias.abs()
    return size
