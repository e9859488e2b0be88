"""Trace a module, and check the result against the module's own forward."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.importers.agreement import check_agreement
from nnmpc_torch.network.importers.graph import Graph
from nnmpc_torch.network.importers.pytorch.arguments import trace_with_sizes
from nnmpc_torch.network.importers.pytorch.copying import private_copy
from nnmpc_torch.network.importers.pytorch.evaluation import InFloat64


def read_module(
    source: nn.Module, sizes: tuple[int, ...] | None, name: str, *, smooth: bool
) -> Graph:
    """Return the module's checked graph.

    `sizes` are those of x, u and d, if they are known. Messages call the module `name`.
    """
    traced = trace_with_sizes(source, sizes)
    graph = traced.graph
    # Both sides of the check read one snapshot, as another thread may be training the source.
    snapshot = private_copy(source)
    check_agreement(
        graph.fold(snapshot, smooth=smooth),
        lambda points: _run_module(snapshot, points, traced.arguments, graph.outputs),
        name,
        has_formulas=graph.has_formulas,
    )
    return graph


def _run_module(
    module: nn.Module, points: Tensor, arguments: Sequence[int], outputs: int
) -> Tensor:
    """Run the module's own forward in float64: on rows, on columns, or else on single vectors.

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
