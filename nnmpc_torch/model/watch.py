"""Notice, in microseconds, that a module's numbers have changed."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.compiled.tensor_memory import differs, remember

# The attributes of torch's layers that are read at each fold.
_SETTINGS = (
    *("negative_slope", "min_val", "max_val", "eps"),
    *("alpha", "beta", "threshold", "approximate"),
)
_DTYPES = {torch.float64: np.float64, torch.float32: np.float32, torch.float16: np.float16}
Table = dict[str, Any]


class Watch:
    """A watch on a module's numbers.

    It compares their bytes, since a write through `.data` or NumPy leaves no other trace. Its
    `edition` is another object whenever it has had to look for the tensors again.
    """

    def __init__(self, module: nn.Module, is_stale: bool = False) -> None:
        self._module = module
        self._look()
        if is_stale:
            self.expire()

    def _look(self) -> None:
        parts = list(self._module.modules())
        tables: list[Table] = [
            table for part in parts for table in (part._modules, part._parameters, part._buffers)
        ]
        self._tables = [table for table in tables if table]
        self._known_tables: list[Table] | None = [dict(table) for table in self._tables]
        self._attributes = [
            (vars(part), name, value)
            for part in parts
            for name, value in vars(part).items()
            if (isinstance(value, Tensor) and not _is_derived(part, name)) or name in _SETTINGS
        ]
        values = [value for table in self._tables for value in table.values()]
        values += [value for _, _, value in self._attributes]
        tensors = [value for value in values if isinstance(value, Tensor) and value.numel()]
        # These are kept alive, since the kernel holds only their addresses.
        self._tensors = [tensor for tensor in tensors if _is_plain(tensor)]
        self._memory, self._layouts = remember(self._tensors), _layouts(self._tensors)
        self._copies = [(t, t.detach().clone()) for t in tensors if not _is_plain(t)]
        self._renewals: list[tuple[memoryview, memoryview]] = []
        self.edition = object()
        self._differs = specialised(differs, self._memory)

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
        if self._differs(self._memory):
            return True
        for attributes, name, value in self._attributes:
            if attributes.get(name) is not value:
                return True
        return not all(torch.equal(*pair) for pair in self._copies) if self._copies else False

    def expire(self) -> None:
        """Report a change from now on, until the watch is renewed."""
        self._known_tables = None

    def renew(self) -> None:
        """Take the module as it is now for unchanged."""
        if not self._has_same_tensors():
            self._look()
            return
        if not self._renewals:
            self._renewals = [
                (self._bytes_of(index).data, t.detach().view(-1).view(torch.uint8).numpy().data)
                for index, t in enumerate(self._tensors)
            ]
        for known, own in self._renewals:
            known[:] = own

    def copy_of(self, tensor: Tensor) -> np.ndarray | None:
        """Return the array in which this edition keeps a tensor's known numbers, if it has one."""
        if tensor.dtype not in _DTYPES or not _is_plain(tensor):
            return None
        for index, own in enumerate(self._tensors):
            if own.data_ptr() == tensor.data_ptr() and own.nbytes == tensor.nbytes:
                return self._bytes_of(index).view(_DTYPES[tensor.dtype]).reshape(tensor.shape)
        return None

    def holds_only(self, tensors: list[Tensor]) -> bool:
        """Return whether all the module's numbers are in these tensors."""
        given = {(tensor.data_ptr(), tensor.nbytes) for tensor in tensors}
        return not self._copies and all((t.data_ptr(), t.nbytes) in given for t in self._tensors)

    def _bytes_of(self, index: int) -> np.ndarray:
        table = self._memory.table
        start = table[index, 3] - table[0, 3]
        return self._memory.copies[start : start + table[index, 2]]

    def _has_same_tensors(self) -> bool:
        """Return whether at most the bytes in the watched tensors have changed."""
        if self._copies:
            return False
        try:
            if self._tables != self._known_tables or _layouts(self._tensors) != self._layouts:
                return False
        except (RuntimeError, TypeError):
            return False
        return all(attributes.get(name) is value for attributes, name, value in self._attributes)


def _layouts(tensors: list[Tensor]) -> list[int]:
    return [
        *map(Tensor.data_ptr, tensors),
        *map(Tensor.numel, tensors),
        *map(Tensor.is_contiguous, tensors),
    ]


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.layout is torch.strided and tensor.is_contiguous()


def _is_derived(part: nn.Module, name: str) -> bool:
    """Return whether a norm's or a pruning's hook makes this tensor anew at each call."""
    sources = (f"{name}_orig", f"{name}_v")
    return bool(part._forward_pre_hooks) and any(source in part._parameters for source in sources)
