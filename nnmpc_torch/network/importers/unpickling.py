"""A pickle holds a network's source module and not its graph, so the source is imported again."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from torch import nn

from nnmpc_torch.errors import NNMPCError, UnsupportedLayerError
from nnmpc_torch.released.states import wiring

if TYPE_CHECKING:
    from nnmpc_torch.network.modules import Network

Sizes = tuple[int, ...]


def import_again(
    network: Network, build: Callable[..., Network], released_wiring: list[list[Any]] | None
) -> Network:
    """Return a fresh, checked import of the network's source, made by the constructor `build`."""
    source, width = network.source, network.in_features
    if released_wiring is not None and _takes_several_tensors(source):
        fresh = _with_wiring(source, width, build, released_wiring)
    else:
        fresh = build(source, inputs=network._inputs or width)
    if fresh.out_features != network.out_features:
        raise UnsupportedLayerError(
            f"{type(source).__name__} had {network.out_features} outputs when it was pickled, and "
            f"now has {fresh.out_features}. Restore its forward, or import it anew."
        )
    return fresh


def _with_wiring(
    source: nn.Module, width: int, build: Callable[..., Network], wanted: list[list[Any]]
) -> Network:
    for sizes in _splits(width):
        try:
            fresh = build(source, inputs=sizes)
        except NNMPCError:
            continue
        if wiring(fresh._graph) == wanted:
            return fresh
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
