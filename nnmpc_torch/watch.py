"""Notice, in microseconds, that a module's numbers have changed."""

from __future__ import annotations

from operator import is_not
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_SETTINGS = ("negative_slope", "min_val", "max_val", "eps")


class Watch:
    """Compares the bytes themselves: a write through `.data` or NumPy leaves no other trace."""

    def __init__(self, module: nn.Module) -> None:
        slots: list[tuple[dict[str, Any], str, Any]] = []
        for part in module.modules():
            held: tuple[dict[str, Any], ...] = (part._modules, part._parameters, part._buffers)
            slots += [(table, *entry) for table in held for entry in table.items()]
            slots += [
                (vars(part), name, value)
                for name, value in vars(part).items()
                if isinstance(value, Tensor) or name in _SETTINGS
            ]
        self._tables, self._names, self._values = zip(*slots, strict=True)
        tensors = [value for value in self._values if isinstance(value, Tensor)]
        self._tensors = tensors
        self._views = [tensor.detach().numpy() for tensor in tensors if _has_view(tensor)]
        self._copies = [(t, t.detach().clone()) for t in tensors if not _has_view(t)]
        self._addresses = list(map(Tensor.data_ptr, tensors))
        self._contents = list(map(np.ndarray.tobytes, self._views))

    def changed(self) -> bool:
        if (
            any(map(is_not, map(dict.get, self._tables, self._names), self._values))
            or list(map(Tensor.data_ptr, self._tensors)) != self._addresses
            or list(map(np.ndarray.tobytes, self._views)) != self._contents
        ):
            return True
        return bool(self._copies) and not all(torch.equal(*pair) for pair in self._copies)


def _has_view(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype != torch.bfloat16
