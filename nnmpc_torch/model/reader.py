"""Read a model's numbers again, in microseconds, for as long as it keeps its shape and limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.errors import NNMPCError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.model import LIMITS, Model
from nnmpc_torch.model.watch import Watch
from nnmpc_torch.network import Chain
from nnmpc_torch.support.checks import Array

_FIXED, _MATRICES = ("C", *LIMITS), ("A", "B", "D", "E")


class Reader:
    """Reads into `numbers`, which holds A, B, D, E, and each layer's weight and bias, in turn.

    `parts` are its views of those, and `own` the arrays of `dynamics` that they stand for.
    `of_network` is its view of all the layers. Where those are simply the module's own tensors, it
    reads the bytes that a watch has copied. Otherwise it folds the network each time.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._activations = [layer.activations for layer in dynamics.whole]
        self.own = _parts(dynamics, _MATRICES) + _layer_parts(dynamics.whole)
        self._bytes, self.parts = _joined(self.own)
        self._fixed, self._fixed_parts = _joined(_parts(dynamics, _FIXED))
        self._kept, self._kept_fixed = bytearray(self._bytes), bytes(self._fixed)
        self.numbers = np.frombuffer(self._bytes)
        self.of_network = self.numbers[sum(part.size for part in self.own[: len(_MATRICES)]) :]
        self._edition: object = None  # of the watch that `_sources` point into
        self._sources: list[tuple[Array, np.ndarray]] = []

    def read(self, model: Model, watch: Watch) -> bool:
        """Renew the watch, and read. Return false if more than `numbers` has changed."""
        watch.renew()
        try:
            if watch.edition is not self._edition:
                self._sources, self._edition = self._locate(model, watch), watch.edition
            for part, source in self._sources:
                part[...] = source
            if not (self._sources or self._read_slowly(model)):
                return False
        except NNMPCError:
            return False
        return self._fixed == self._kept_fixed

    def has_news(self) -> bool:
        """Return whether `numbers` differs from what was last kept."""
        return self._bytes != self._kept

    def keep(self) -> None:
        self._kept[:] = self._bytes

    def undo(self) -> None:
        self.numbers[:] = np.frombuffer(self._kept)

    def _locate(self, model: Model, watch: Watch) -> list[tuple[Array, np.ndarray]]:
        """Pair each part with the watch's copy of it. Return no pairs, unless all have one."""
        # In a tensor's own dtype, the fold hands on the very tensors that it does not compute.
        like = next(model.network.parameters(), torch.zeros(0)).new_empty(0)
        pairs = self._with_tensors(model, like)
        errors = [side for side in (model.error_lower, model.error_upper) if side is not None]
        if not watch.holds_only([tensor for _, tensor in pairs] + errors):
            return []
        sources = []
        for part, tensor in pairs:
            if (source := watch.copy_of(tensor)) is None:
                return []
            sources.append((part, source))
        return sources

    def _read_slowly(self, model: Model) -> bool:
        pairs = self._with_tensors(model)
        for part, tensor in pairs:
            part[...] = tensor.detach().to("cpu", torch.float64).numpy()
        return bool(pairs)

    def _with_tensors(self, model: Model, like: Tensor | None = None) -> list[tuple[Array, Tensor]]:
        """Fold the network, and pair each part with its tensor. Another shape gives no pairs."""
        with torch.no_grad():
            chain = model.network.folded(like)
        tensors = _parts(model, _FIXED + _MATRICES) + _layer_parts(chain)
        parts = self._fixed_parts + self.parts
        has_shapes = [part.shape for part in parts] == [tensor.shape for tensor in tensors]
        if not (has_shapes and self._activations == [layer.activations for layer in chain]):
            return []
        return [(part, tensor) for part, tensor in zip(parts, tensors, strict=True) if part.size]


def _parts(model: Model | Dynamics, names: tuple[str, ...]) -> list[Any]:
    return [getattr(model, name) for name in names]


def _layer_parts(chain: Chain) -> list[Any]:
    return [part for layer in chain for part in (layer.weight, layer.bias)]


def _joined(arrays: list[Array]) -> tuple[bytearray, list[Array]]:
    """Copy the arrays into one run of bytes, which is quick to compare, and return views of it."""
    content, views, start = bytearray().join(array.tobytes() for array in arrays), [], 0
    numbers = np.frombuffer(content)
    for array in arrays:
        views.append(numbers[start : start + array.size].reshape(array.shape))
        start += array.size
    return content, views
