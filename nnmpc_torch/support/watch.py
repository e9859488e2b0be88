"""Notice, in microseconds, that a module's numbers have changed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

# The attributes of torch's layers that are read at each fold.
_SETTINGS = (
    *("negative_slope", "min_val", "max_val", "eps"),
    *("alpha", "beta", "threshold", "approximate"),
)
Table = dict[str, Any]
_data_ptr = Tensor.data_ptr


class Watch:
    """A watch on a module's numbers.

    It compares their bytes, since a write through `.data` or NumPy leaves no other trace.
    """

    def __init__(self, module: nn.Module, is_stale: bool = False) -> None:
        self._module = module
        parts = list(module.modules())
        tables: list[Table] = [
            table for part in parts for table in (part._modules, part._parameters, part._buffers)
        ]
        self._tables = [table for table in tables if table]
        self._known_tables = None if is_stale else [dict(table) for table in self._tables]
        self._attributes = [
            (vars(part), name, value)
            for part in parts
            for name, value in vars(part).items()
            if (isinstance(value, Tensor) and not _is_derived(part, name)) or name in _SETTINGS
        ]
        values = [value for table in self._tables for value in table.values()]
        values += [value for _, _, value in self._attributes]
        self._tensors = [value for value in values if isinstance(value, Tensor) and value.numel()]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))
        self._views, self._copies = [], []
        for tensor in self._tensors:
            if tensor.is_cpu and tensor.is_contiguous():
                self._views.append(_bytes(tensor))
            else:
                self._copies.append((tensor, tensor.detach().clone()))
        self._contents = list(map(bytearray, self._views))

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy watches the copy of the module.
        return Watch, (self._module, self.changed())

    def changed(self) -> bool:
        try:
            # Dicts compare by identity first, and in C. Another tensor then differs or raises,
            # unless it is a single equal number: that is compared anew at each call.
            if self._tables != self._known_tables:
                return True
        except (RuntimeError, TypeError):
            return True
        if list(map(_data_ptr, self._tensors)) != self._addresses or self._contents != self._views:
            return True
        for attributes, name, value in self._attributes:
            if attributes.get(name) is not value:
                return True
        return bool(self._copies) and not all(torch.equal(*pair) for pair in self._copies)


def _bytes(tensor: Tensor) -> memoryview:
    return tensor.detach().reshape(-1).view(torch.uint8).numpy().data


def _is_derived(part: nn.Module, name: str) -> bool:
    """Return whether a norm's or a pruning's hook makes this tensor anew at each call."""
    sources = (f"{name}_orig", f"{name}_v")
    return bool(part._forward_pre_hooks) and any(source in part._parameters for source in sources)
