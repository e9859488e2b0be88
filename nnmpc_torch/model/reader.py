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
from nnmpc_torch.support.checks import Array, to_numpy

_FIXED, _MATRICES = ("C", *LIMITS), ("A", "B", "D", "E")


class Reader:
    """Reads into `numbers`, which holds A, B, D, E, and each layer's weight and bias, in turn.

    `parts` are its views of those, and `own` the arrays of `dynamics` that they stand for.
    `of_network` is its view of all the layers. It reads the bytes that a watch has copied, so
    another thread may go on training. A network is folded only if its layers are not simply the
    module's own tensors.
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
        self._must_fold = True

    def read(self, model: Model, watch: Watch) -> bool:
        """Renew the watch, and read. Return false if more than `numbers` has changed."""
        watch.renew()
        try:
            if watch.edition is not self._edition and not self._locate(model, watch):
                return False
            for part, source in self._sources:
                part[...] = source
            if self._must_fold and not self._fold(model):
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

    def _locate(self, model: Model, watch: Watch) -> bool:
        """Find each part among the watch's copies. Return false if a matrix or a limit is not."""
        self._edition = None
        tensors, parts = _parts(model, _FIXED + _MATRICES), self._fixed_parts + self.parts
        sources = _sources(tensors, parts, watch)
        if sources is None:
            return False
        # In a tensor's own dtype, the fold hands on the very tensors that it does not compute.
        like = next(model.network.parameters(), torch.zeros(0)).new_empty(0)
        with torch.no_grad():
            chain = model.network.folded(like)
        layers = _layer_parts(chain)
        of_layers = _sources(layers, parts[len(tensors) :], watch) if self._fits(chain) else None
        errors = [side for side in (model.error_lower, model.error_upper) if side is not None]
        self._must_fold = of_layers is None or not watch.holds_only(tensors + layers + errors)
        self._sources, self._edition = sources + (of_layers or []), watch.edition
        return True

    def _fold(self, model: Model) -> bool:
        with torch.no_grad():
            chain = model.network.folded()
        if not self._fits(chain):
            return False
        for part, tensor in zip(self.parts[len(_MATRICES) :], _layer_parts(chain), strict=True):
            part[...] = to_numpy(tensor)
        return True

    def _fits(self, chain: Chain) -> bool:
        shapes = [part.shape for part in self.parts[len(_MATRICES) :]]
        has_shapes = shapes == [tensor.shape for tensor in _layer_parts(chain)]
        return has_shapes and self._activations == [layer.activations for layer in chain]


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


def _sources(
    tensors: list[Tensor], parts: list[Array], watch: Watch
) -> list[tuple[Array, np.ndarray]] | None:
    """Pair each part with the watch's copy of its tensor. Return None if one has no such copy."""
    pairs = []
    for tensor, part in zip(tensors, parts, strict=False):
        if tensor.shape != part.shape:
            return None
        if part.size:
            if (source := watch.copy_of(tensor)) is None:
                return None
            pairs.append((part, source))
    return pairs
