"""Check numerically that folded layers compute what their source does, in any units."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.support import checks

# Points in each of the clouds that probe a network.
_CLOUD = 24
# The powers of ten between which a cloud's radii lie, in its own units.
_RADII = (-1.5, 2.5)
# The difference that is put down to rounding, by the source's dtype, relative to the terms summed.
_TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-5}


@torch.no_grad()
def check_agreement(
    chain: Chain, source: Callable[[Tensor], Tensor], name: str, *, has_formulas: bool = False
) -> None:
    """Refuse a chain that differs from `source`.

    `source` maps (count, inputs) to (count, outputs), in the dtype that it computed in.

    With `has_formulas`, it writes out an activation or computes its constants. Those may be only
    as good as float32, and may overflow at a minority of the points.
    """
    for layer in chain:
        for part in (layer.weight, layer.bias):
            checks.check_finite(part, f"A layer of {name}")
    points = _probes(chain)
    ours = chain(points)
    checks.check_finite(ours, f"The output of {name}")
    theirs = source(points)
    allowed = _rounding(chain, points, _TOLERANCE[torch.float32 if has_formulas else theirs.dtype])
    difference = (ours - theirs.to(ours)).abs()
    wrong = ~(difference <= allowed) & (difference != 0)  # `allowed` itself may overflow
    usable = theirs.isfinite().all(dim=1).cpu()
    if has_formulas and 2 * usable.sum() > len(points):
        wrong &= usable[:, None]
    if wrong.any():
        raise UnsupportedLayerError(
            f"The import of {name} differs from its source by "
            f"{float(difference[wrong].max()):.3g}. It does something that its layers do not "
            "show, such as running a hook or mixing the samples of a batch; remove that."
        )


def _probes(chain: Chain) -> Tensor:
    """Return clouds of points in the user's units, and in units that weigh all inputs alike."""
    entry, *later = chain
    paths = entry.weight.abs()
    for layer in later:
        paths = layer.weight.abs() @ paths
        paths = paths / paths.max().clamp(min=1e-300)
    bending = slice(entry.activations.curved.stop or None)  # a carried input says nothing of units
    weight, bias = entry.weight[bending], entry.bias[bending]
    first = _units(weight)
    # Where an input has an offset, the first layer's kinks are far from zero.
    centre = first * (torch.linalg.pinv(weight * first, rtol=1e-6) @ -bias)
    generator = torch.Generator().manual_seed(0)
    radii = torch.logspace(*_RADII, _CLOUD, dtype=torch.float64, device="cpu")[:, None]

    def cloud() -> Tensor:
        return radii * weight.new_empty(_CLOUD, len(first)).normal_(generator=generator)

    through = _units(paths)
    through = through / (through.min() * through.max()).sqrt()
    points = torch.cat([cloud(), first * cloud(), centre + first * cloud(), through * cloud()])
    # With as many points as a layer has values, a batch of rows could pass for one of columns.
    sizes = set(chain.widths)
    while len(points) in sizes or 2 * len(points) in sizes:
        points = points[1:]
    return points.float().double()  # so that a float32 source sees the same points


def _units(weight: Tensor) -> Tensor:
    gain = weight.abs().amax(dim=0)
    return torch.where(gain > 1e-30, 1 / gain, 1.0)


def _rounding(chain: Chain, z: Tensor, tolerance: float) -> Tensor:
    """Return how far rounding may move each output, given the size of the terms behind it."""
    squares = (tolerance * z).square()
    for layer in chain:
        pre = layer.affine(z)
        own = (tolerance * layer.bias).square() + (tolerance * pre).square()
        squares, z = squares @ layer.weight.square().T + own, layer.activations(pre)
        if layer.activations.smooth_names:
            # A saturated neuron forgets the error before it. Any other, a sine too, passes it on.
            kinds, error = torch.from_numpy(layer.activations.kinds), squares.sqrt()
            spread = layer.activations(pre + error) - layer.activations(pre - error)
            squares = spread.square().where((kinds == Kind.TANH) | (kinds == Kind.SIGMOID), squares)
            squares[:, layer.activations.curved] += tolerance**2  # σ is computed from terms of 1
    return squares.sqrt()
