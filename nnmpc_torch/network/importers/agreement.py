"""Check numerically that folded layers compute what their source does, in any units."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.importers.pytorch.copying import private_copy
from nnmpc_torch.network.importers.pytorch.reading import InFloat64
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
    """`source` maps (count, inputs) to (count, outputs), in the dtype that it computed in.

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


def run_module(module: nn.Module, points: Tensor, arguments: Sequence[int], outputs: int) -> Tensor:
    """The module's own forward in float64, on rows, on columns, or else on single vectors.

    `arguments` holds the width of each tensor that it takes.
    """
    count, inputs = points.shape
    module = private_copy(module)
    module.eval()

    def call(z: Tensor, axis: int) -> Tensor:
        parts = z.narrow(axis, 0, sum(arguments)).split(list(arguments), axis)
        return module(*(part.clone(memory_format=torch.contiguous_format) for part in parts))

    def as_rows(result: Tensor) -> Tensor:
        by_columns = result.ndim == 2 and result.shape == (outputs, count)
        return (result.T if by_columns else result).reshape(count, outputs)

    layouts: list[Callable[[Tensor], Tensor]] = [
        lambda z: as_rows(call(z, 1)),
        lambda z: as_rows(call(z.T, 0)),
        lambda z: torch.stack([call(point, 0).reshape(outputs) for point in z]),
    ]
    like = next(module.parameters(), next(module.buffers(), points))
    points = points if like.is_mps else points.to(like.device)
    errors = []
    for layout in layouts:
        try:
            with InFloat64():
                return layout(points).double()
        except Exception as error:  # the user's own forward
            errors.append(error)
    raise UnsupportedLayerError(
        f"{type(module).__name__} does not map a batch of vectors ({inputs},) to vectors "
        f"({outputs},): {errors[0]}. Wrap it in a module that does."
    ) from errors[0]


def _probes(chain: Chain) -> Tensor:
    """Clouds in the user's units, and in units in which every input counts alike."""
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
    """How far rounding may move each output. It grows with the size of the terms behind it."""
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
