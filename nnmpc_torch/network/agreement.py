"""Check numerically that folded layers compute what their source does, in any units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.reading import InFloat64, evaluating
from nnmpc_torch.support import checks

Layers: TypeAlias = Sequence[tuple[Tensor, Tensor]]

# Points in each of the clouds that probe a network.
_CLOUD = 24
# The powers of ten between which a cloud's radii lie, in its own units.
_RADII = (-1.5, 2.5)
# The difference that is put down to rounding, by the source's dtype, relative to the terms summed.
_TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-5}


@torch.no_grad()
def check_agreement(layers: Layers, source: Callable[[Tensor], Tensor], name: str) -> None:
    """`source` maps (count, inputs) to (count, outputs), in the dtype that it computed in."""
    for layer in layers:
        for part in layer:
            checks.check_finite(part, f"A layer of {name}")
    points = _probes(layers)
    ours, size = _evaluate(layers, points)
    checks.check_finite(ours, f"The output of {name}")
    theirs = source(points)
    difference = (ours - theirs.to(ours)).abs()
    wrong = ~(difference <= _TOLERANCE[theirs.dtype] * size)
    if wrong.any():
        raise UnsupportedLayerError(
            f"The import of {name} differs from its source by "
            f"{float(difference[wrong].max()):.3g}. It does something that is not a plain "
            "chain of layers, such as a hook; remove that."
        )


def run_module(module: nn.Module, points: Tensor, outputs: int) -> Tensor:
    """The module's own forward in float64, on rows, on columns, or else on single vectors."""
    count, inputs = points.shape

    def as_rows(result: Tensor) -> Tensor:
        by_columns = result.ndim == 2 and result.shape == (outputs, count)
        return (result.T if by_columns else result).reshape(count, outputs)

    layouts: list[Callable[[Tensor], Tensor]] = [
        lambda z: as_rows(module(z)),
        lambda z: as_rows(module(z.T.contiguous())),
        lambda z: torch.stack([module(point).reshape(outputs) for point in z]),
    ]
    like = next(module.parameters(), next(module.buffers(), points))
    points = points if like.is_mps else points.to(like.device)
    errors = []
    for layout in layouts:
        try:
            with evaluating(module), InFloat64():
                return layout(points.clone()).double()
        except Exception as error:  # the user's own forward
            errors.append(error)
    raise UnsupportedLayerError(
        f"{type(module).__name__} does not map a batch of vectors ({inputs},) to vectors "
        f"({outputs},): {errors[0]}. Wrap it in a module that does."
    ) from errors[0]


def _probes(layers: Layers) -> Tensor:
    """Clouds in the user's units, and in units in which every input counts alike."""
    weight, bias = layers[0]
    paths = weight.abs()
    for later, _ in layers[1:]:
        paths = later.abs() @ paths
        paths = paths / paths.max().clamp(min=1e-300)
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
    sizes = {size for part, _ in layers for size in part.shape}
    while len(points) in sizes or 2 * len(points) in sizes:
        points = points[1:]
    return points.float().double()  # so that a float32 source sees the same points


def _units(weight: Tensor) -> Tensor:
    gain = weight.abs().amax(dim=0)
    return torch.where(gain > 1e-30, 1 / gain, 1.0)


def _evaluate(layers: Layers, z: Tensor) -> tuple[Tensor, Tensor]:
    """The output, and the size of the terms behind it, which its rounding grows with."""
    squares = z.square()
    for depth, (weight, bias) in enumerate(layers):
        z = (z.relu() if depth else z) @ weight.T + bias
        squares = squares @ weight.square().T + bias.square() + z.square()
    return z, squares.sqrt()
