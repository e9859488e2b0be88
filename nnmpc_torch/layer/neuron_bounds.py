"""Each stage's neuron bounds, as differentiable functions of the weights, limits and state.

It follows `StageBounds` and the compiled `enclose`, which give the solver the same numbers far
faster, but no gradient. Change them together.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from nnmpc_torch.errors import UnsupportedGradientError
from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds, Chain
from nnmpc_torch.network.bounds.propagation import PROPAGATIONS, affine_image


def stage_neuron_bounds(
    model: Model, whole: Chain, batch: Batch, bounds: str | Bounds
) -> tuple[Tensor, ...]:
    """Return the neuron bounds that a `Batch` holds. `whole` is the network on [x, u, d]."""
    layout, start = batch.problem.layout, batch.start
    if isinstance(bounds, Bounds):
        box = bounds.input
        sources = [model.box.lower, model.box.upper]
        sources += [part for layer in whole for part in (layer.weight, layer.bias)]
        stored = (torch.stack([own.lower, own.upper]).detach() for own in bounds.layers)
        fixed = [_Constant.apply(sides, *sources) for sides in stored]
    elif bounds == "reachable":
        return reachable_bounds(batch, layout.horizon)
    else:
        box = model.box
        found = PROPAGATIONS[bounds](whole, box.lower.to(start), box.upper.to(start))
        fixed = [torch.stack(sides) for sides in found[:-1]]
    staged = [sides[None, :, None].expand(1, 2, layout.horizon, -1) for sides in fixed]
    x, unusual = start[:, layout.x], batch.unusual.expand(len(start))
    outside = ((x < box.lower[: layout.n].to(x)) | (x > box.upper[: layout.n].to(x))).any(dim=1)
    for chosen, steps in ((outside & ~unusual, 1), (unusual, layout.horizon)):
        if chosen.any():
            staged = [sides.expand(len(start), -1, -1, -1).clone() for sides in staged]
            for sides, own in zip(
                staged, reachable_bounds(batch.select(chosen), steps), strict=True
            ):
                sides[chosen, :, :steps] = own
    return tuple(staged)


def reachable_bounds(batch: Batch, steps: int) -> tuple[Tensor, ...]:
    """Return each hidden layer's bounds on the reachable set, (samples, 2, steps, width)."""
    problem, layout, count = batch.problem, batch.problem.layout, len(batch.start)
    linear, D = problem.transition[layout.x, layout.z], problem.transition[layout.x, layout.f]
    top, bottom = problem.bound[..., : layout.width], -problem.bound[..., layout.width :]
    centre = lower = upper = batch.start[:, layout.x]
    generators = centre.new_zeros(count, layout.n, 0)
    found = []
    for k in range(steps):
        lower = torch.cat([lower, bottom[:, k, layout.u].expand(count, -1)], dim=1)
        upper = torch.cat([upper, top[:, k, layout.u].expand(count, -1)], dim=1)
        middle, half = (upper + lower) / 2, (upper - lower) / 2
        sides, value, jacobian, radius = _enclose_network(
            batch.chain, batch.bias[:, k], middle, half
        )
        found.append(sides)
        slopes = linear + D @ jacobian
        box_centre = middle @ linear.T + value @ D.T + batch.offset[:, k, layout.x]
        box_radius = (slopes.abs() * half[:, None]).sum(-1) + radius @ D.abs().T
        on_x, on_u = slopes[..., : layout.n], slopes[..., layout.n :]
        centre = box_centre + (on_x * (centre - middle[:, : layout.n])[:, None]).sum(-1)
        fresh = on_u * half[:, None, layout.n :], D * radius[:, None]
        generators = torch.cat([on_x @ generators, *fresh], dim=-1)
        spread = generators.abs().sum(-1)
        lower = torch.maximum(box_centre - box_radius, centre - spread)
        upper = torch.minimum(box_centre + box_radius, centre + spread)
        lower = lower.maximum(bottom[:, k + 1, layout.x])
        upper = upper.minimum(top[:, k + 1, layout.x])
    return tuple(torch.stack(layer, dim=2) for layer in zip(*found, strict=True))


def _enclose_network(
    chain: Chain, first_bias: Tensor, middle: Tensor, half: Tensor
) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
    """Enclose the network on a box.

    Return the hidden layers' bounds, and f as its value at the middle, its slope, and the radius of
    the band around that plane.
    """
    inputs, first = middle.shape[1], replace(chain.layers[0], bias=first_bias)
    centre = middle @ first.weight.T + first.bias
    generators = first.weight.T.expand(len(middle), -1, -1)
    post, sides = (middle - half, middle + half), list[Tensor]()
    for layer, following in zip(chain.hidden, chain.layers[1:], strict=True):
        spread = (generators[:, :inputs].abs() * half[..., None]).sum(1)
        spread = spread + generators[:, inputs:].abs().sum(1)
        low, high = centre - spread, centre + spread
        if sides:
            plain_low, plain_high = affine_image(layer, *post)
            low, high = low.maximum(plain_low), high.minimum(plain_high)
        sides.append(torch.stack([low, high], dim=1))
        post = layer.activations.image(low, high)
        slope, below, above = layer.activations.band(low, high)
        centre = following.affine(slope * centre + (above + below) / 2)
        carried = (generators * slope[:, None]) @ following.weight.T
        generators = torch.cat(
            [carried, (above - below)[..., None] / 2 * following.weight.T], dim=1
        )
    return sides, centre, generators[:, :inputs].mT, generators[:, inputs:].abs().sum(1)


class _Constant(torch.autograd.Function):
    """A tie from a stored bound to its sources, so that asking for that gradient raises."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *_sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_gradients: Tensor) -> NoReturn:
        raise UnsupportedGradientError(
            "Stored bounds have no gradient by the network's weights or the limits. Use "
            'bounds="crown", or freeze those with model.requires_grad_(False).'
        )
