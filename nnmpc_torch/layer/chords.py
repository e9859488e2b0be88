"""Each stage's triangles, as differentiable functions of the weights, the limits and the state."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from nnmpc_torch.errors import UnsupportedGradientError
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.propagation import PROPAGATIONS, Pairs, chord, interval_bounds
from nnmpc_torch.problem import Problem


def stage_chords(
    model: Model, layers: Pairs, problem: Problem, start: Tensor, bounds: str | Bounds
) -> list[tuple[Tensor, Tensor]]:
    """See `Batch.chords`. It follows `StageBounds`, which gives the solver the same numbers."""
    layout = problem.layout
    if isinstance(bounds, Bounds):
        sources = [model.box.lower, model.box.upper, *(part for pair in layers for part in pair)]
        sides = [
            (_Constant.apply(box.lower.detach(), *sources), box.upper.detach())
            for box in bounds.layers
        ]
        lower, upper = bounds.input.lower.detach(), bounds.input.upper.detach()
    elif bounds == "reachable":
        return [chord(*pair) for pair in reachable_bounds(layers, problem, start, layout.horizon)]
    else:
        lower, upper = model.box.lower.to(start), model.box.upper.to(start)
        sides = PROPAGATIONS[bounds](layers, lower, upper)[:-1]
    staged = [[side.expand(1, layout.horizon, -1) for side in pair] for pair in sides]
    x = start[:, layout.x]
    outside = ((x < lower[: layout.n]) | (x > upper[: layout.n])).any(dim=1)
    if outside.any():
        for pair, own in zip(
            staged, reachable_bounds(layers, problem, start[outside], 1), strict=True
        ):
            for which in range(2):
                pair[which] = pair[which].repeat(len(start), 1, 1)
                pair[which][outside, :1] = own[which]
    return [chord(*pair) for pair in staged]


def reachable_bounds(
    layers: Pairs, problem: Problem, start: Tensor, steps: int
) -> list[tuple[Tensor, Tensor]]:
    """The compiled `enclose`, in torch: hidden bounds of shape (samples, steps, width)."""
    layout, count = problem.layout, len(start)
    A, B, D = (problem.transition[layout.x, part] for part in (layout.x, layout.u, layout.f))
    top, bottom = (
        problem.bound[:, : layout.width],
        -problem.bound[:, layout.width : 2 * layout.width],
    )
    centre = lower = upper = start[:, layout.x]
    generators = start.new_zeros(count, layout.n, 0)
    found = []
    for k in range(steps):
        lower = torch.cat([lower, bottom[k, layout.u].expand(count, -1)], dim=1)
        upper = torch.cat([upper, top[k, layout.u].expand(count, -1)], dim=1)
        middle, half = (upper + lower) / 2, (upper - lower) / 2
        sides, value, jacobian, radius = _enclose_network(layers, middle, half)
        found.append(sides)
        slopes = torch.cat([A, B], dim=1) + D @ jacobian
        box_centre = middle @ torch.cat([A, B], dim=1).T + value @ D.T
        box_radius = (slopes.abs() * half[:, None]).sum(-1) + radius @ D.abs().T
        on_x, on_u = slopes[..., : layout.n], slopes[..., layout.n :]
        centre = box_centre + (on_x * (centre - middle[:, : layout.n])[:, None]).sum(-1)
        fresh = on_u * half[:, None, layout.n :], D * radius[:, None]
        generators = torch.cat([on_x @ generators, *fresh], dim=-1)
        spread = generators.abs().sum(-1)
        lower = torch.maximum(box_centre - box_radius, centre - spread).maximum(
            bottom[k + 1, layout.x]
        )
        upper = torch.minimum(box_centre + box_radius, centre + spread).minimum(
            top[k + 1, layout.x]
        )
    return [
        (torch.stack([low for low, _ in layer], 1), torch.stack([high for _, high in layer], 1))
        for layer in zip(*found, strict=True)
    ]


def _enclose_network(
    layers: Pairs, middle: Tensor, half: Tensor
) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor, Tensor]:
    """Hidden bounds, and f as (its value at the middle, its slope, the band's radius)."""
    inputs = middle.shape[1]
    weight, bias = layers[0]
    centre, generators = middle @ weight.T + bias, weight.T.expand(len(middle), -1, -1)
    post, sides = (middle - half, middle + half), list[tuple[Tensor, Tensor]]()
    for layer, (weight, bias) in pairwise(layers):
        spread = (generators[:, :inputs].abs() * half[..., None]).sum(1)
        spread = spread + generators[:, inputs:].abs().sum(1)
        low, high = centre - spread, centre + spread
        if sides:
            ((plain_low, plain_high),) = interval_bounds([layer], *post)
            low, high = low.maximum(plain_low), high.minimum(plain_high)
        sides.append((low, high))
        post = low.relu(), high.relu()
        slope, intercept = chord(low, high)
        centre = (slope * centre + intercept / 2) @ weight.T + bias
        carried = (generators * slope[:, None]) @ weight.T
        generators = torch.cat([carried, intercept[..., None] / 2 * weight.T], dim=1)
    return sides, centre, generators[:, :inputs].mT, generators[:, inputs:].abs().sum(1)


class _Constant(torch.autograd.Function):
    """Ties a stored bound to what it was made from, so that asking for that gradient raises."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *_sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_gradients: Tensor) -> Any:
        raise UnsupportedGradientError(
            "Stored bounds have no gradient by the network's weights or the limits. Use "
            'bounds="crown", or freeze those with model.requires_grad_(False).'
        )
