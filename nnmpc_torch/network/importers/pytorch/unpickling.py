"""A pickle holds a network's source module and not its graph, so the source is imported again."""

from __future__ import annotations

import inspect
from collections.abc import Iterator

from torch import nn

from nnmpc_torch.errors import NNMPCError, UnsupportedLayerError
from nnmpc_torch.network.importers.graph import Graph
from nnmpc_torch.network.importers.pytorch.reader import read_module
from nnmpc_torch.released.states import wiring

Sizes = tuple[int, ...]
Wiring = list[list[int | list[int] | None]]


def import_again(
    source: nn.Module, sizes: Sizes, outputs: int, released_wiring: Wiring | None
) -> tuple[Graph, Sizes]:
    """Return the source's checked graph, and the sizes of its arguments.

    `sizes` and `outputs` are what the pickle recorded. A released pickle knows only the sum of the
    sizes, and `released_wiring` tells how to split it.
    """
    if released_wiring is not None and _takes_several_tensors(source):
        graph, sizes = _with_wiring(source, sum(sizes), released_wiring)
    else:
        graph = read_module(source, sizes, type(source).__name__, smooth=True)
    if graph.outputs != outputs:
        raise UnsupportedLayerError(
            f"{type(source).__name__} had {outputs} outputs when it was pickled, and "
            f"now has {graph.outputs}. Restore its forward, or import it anew."
        )
    return graph, sizes


def _with_wiring(source: nn.Module, width: int, wanted: Wiring) -> tuple[Graph, Sizes]:
    for sizes in _splits(width):
        try:
            graph = read_module(source, sizes, type(source).__name__, smooth=True)
        except NNMPCError:
            continue
        if wiring(graph) == wanted:
            return graph, sizes
    raise UnsupportedLayerError(
        f"For no sizes of its arguments does {type(source).__name__} do what it did when it was "
        "pickled. Import it anew, with Network.from_module(network.source, inputs=(n, m))."
    )


def _splits(width: int) -> Iterator[Sizes]:
    """Yield every way to share the inputs among one, two or three tensors."""
    yield (width,)
    for m in range(1, width):
        yield width - m, m
    for q in range(1, width):
        for m in range(1, width - q):
            yield width - m - q, m, q


def _takes_several_tensors(source: nn.Module) -> bool:
    parameters = inspect.signature(source.forward).parameters.values()
    return len(parameters) > 1 or any(one.kind is one.VAR_POSITIONAL for one in parameters)
