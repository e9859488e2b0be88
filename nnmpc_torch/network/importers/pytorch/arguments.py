"""Find the arguments that a module takes: how many, how wide, and how a batch lies in them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, count
from typing import NoReturn

from torch import jit, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.importers.graph import Graph, refusal
from nnmpc_torch.network.importers.pytorch.exported import is_exported
from nnmpc_torch.network.importers.pytorch.tracing import MisfitError, trace
from nnmpc_torch.network.importers.recording import Data, Recorder

_LAYOUTS = ("rows", "columns", "vector")
_WIDEST_SEARCH = 64  # all widths up to this are tried, and beyond it those of the module's tensors


@dataclass(frozen=True)
class TracedModule:
    """A module's graph, and how it was called.

    `arguments` holds the width of each tensor that forward gets. Any later inputs are unread.
    """

    graph: Graph
    arguments: tuple[int, ...]
    slices_input: bool


def trace_with_sizes(source: nn.Module, sizes: tuple[int, ...] | None) -> TracedModule:
    """Trace with the given sizes of x, u and d, or else at the smallest width that runs."""
    search = _SizeSearch(source)
    if search.least_arguments > (len(sizes) if sizes else 1):
        raise UnsupportedLayerError(
            f"The forward of {type(source).__name__} takes {search.least_arguments} tensors. Give "
            "the size of each, as in inputs=(n, m) or inputs=(n, m, q). A Model gives them itself, "
            "where it has exogenous signals for the third."
        )
    if sizes is not None:
        return search.first([sizes]) or search.fail(f" with inputs={sizes}")
    likely = [(width,) for width in search.likely_widths]
    found = search.first(likely, lambda traced, _: not traced.slices_input)
    found = found or search.first([(width,) for width in search.widths])
    return found or search.fail()


def sizes_in_model(source: nn.Module, n: int | None, m: int, q: int) -> tuple[int, ...] | None:
    """Return (n, m) or (n, m, q), or None if a module of one tensor does not run on so many.

    If n is unknown, the module is the whole dynamics, and has n outputs.
    """
    search, rest = _SizeSearch(source), (m, q) if q else (m,)
    if search.least_arguments > 1 + len(rest):
        return None
    if n is not None:
        return (n, *rest) if search.least_arguments > 1 or search.first([(n, *rest)]) else None
    likely = [width - m - q for width in search.likely_widths if width > m + q]
    for counts in (likely, search.widths):
        options = [(states, *rest) for states in counts]
        if found := search.first(options, lambda read, sizes: read.graph.outputs == sizes[0]):
            return found.graph.outputs, *rest
    if search.least_arguments > 1:
        raise UnsupportedLayerError(
            f"For no number of states does {type(source).__name__} take {m} inputs and give one "
            "value per state. Check u_bounds, or give x_bounds to learn which layer does not fit."
        )
    return None


class _SizeSearch:
    def __init__(self, source: nn.Module) -> None:
        self._source = source
        self._furthest: MisfitError | None = None
        tensors = [*source.parameters(), *source.buffers()]
        if any(isinstance(part, jit.ScriptModule) for part in source.modules()):
            raise UnsupportedLayerError(
                "A TorchScript module cannot be traced. Pass the original module to from_module, "
                "or export it to ONNX."
            )
        if any(map(is_exported, source.modules())):
            raise UnsupportedLayerError(
                "A torch.export module cannot be traced as a part of another. Put "
                "Network.from_module(part) in its place."
            )
        if any(map(nn.parameter.is_lazy, tensors)):
            raise UnsupportedLayerError("A lazy layer has no weights yet. Call the module once.")
        self._lengths = {length for tensor in tensors for length in tensor.shape}
        self.widths = sorted({*range(1, _WIDEST_SEARCH + 1), *self._lengths} - {0})
        matrices = (tensor.shape[::-1] for tensor in tensors if tensor.ndim == 2)
        self.likely_widths = list(dict.fromkeys(next(matrices, ())))
        self.least_arguments, self._most_arguments = _argument_counts(source)

    def first(
        self,
        options: Sequence[tuple[int, ...]],
        suits: Callable[[TracedModule, tuple[int, ...]], bool] = lambda *_: True,
    ) -> TracedModule | None:
        for layout in _LAYOUTS:
            for sizes in options:
                for arguments in self._ways_to_pass(sizes):
                    traced = self._attempt(sum(sizes), arguments, layout)
                    if traced and suits(traced, sizes):
                        return traced
        return None

    def fail(self, given: str = "") -> NoReturn:
        assert self._furthest is not None
        raise refusal(self._furthest.label + given, self._furthest) from self._furthest.__cause__

    def _ways_to_pass(self, sizes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        for number in range(min(len(sizes), self._most_arguments), self.least_arguments - 1, -1):
            yield sizes[:number] if number > 1 else (sum(sizes),)

    def _attempt(self, inputs: int, arguments: tuple[int, ...], layout: str) -> TracedModule | None:
        # A batch of a size that no other axis has cannot pass for one of them.
        lengths = {*self._lengths, *arguments, inputs} - {0}
        batch = next(size for size in count(7, 2) if all(length % size for length in lengths))
        recorder = Recorder(inputs, 1 if layout == "vector" else batch, self._source)
        starts = accumulate(arguments, initial=0)
        rows = [recorder.input(start, size) for start, size in zip(starts, arguments, strict=False)]
        data = [Data({"rows": x, "columns": x.T.copy(), "vector": x[0]}[layout]) for x in rows]
        try:
            graph = trace(self._source, recorder, data)
        except MisfitError as misfit:
            if self._furthest is None or misfit.progress > self._furthest.progress:
                self._furthest = misfit
            return None
        return TracedModule(graph, arguments, recorder.slices_input)


def _argument_counts(source: nn.Module) -> tuple[int, int]:
    """Return how many tensors forward needs, and how many it can take."""
    try:
        parameters = inspect.signature(source.forward).parameters.values()
    except (TypeError, ValueError):  # a compiled forward has no signature
        return 1, 1
    least = most = 0
    for parameter in parameters:
        if parameter.kind == parameter.VAR_POSITIONAL:
            most += 3
        if parameter.kind > parameter.POSITIONAL_OR_KEYWORD:
            break
        if parameter.default is not parameter.empty and parameter.default is not None:
            break
        if parameter.default is parameter.empty:
            least += 1
        most += 1
    return max(least, 1), max(most, 1)
