"""Notice, in microseconds, that a module's numbers have changed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.compiled.tensor_memory import differs, remember

# The attributes of torch's layers that are read at each fold.
_SETTINGS = (
    *("negative_slope", "min_val", "max_val", "eps"),
    *("alpha", "beta", "threshold", "approximate"),
)
Table = dict[str, Any]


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
        tensors = [value for value in values if isinstance(value, Tensor) and value.numel()]
        self._memory = remember([tensor for tensor in tensors if _is_plain(tensor)])
        self._copies = [(t, t.detach().clone()) for t in tensors if not _is_plain(t)]
        self._tensors = tensors  # kept alive, since the kernel holds only their addresses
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
        return bool(self._copies) and not all(torch.equal(*pair) for pair in self._copies)


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.layout is torch.strided and tensor.is_contiguous()


def _is_derived(part: nn.Module, name: str) -> bool:
    """Return whether a norm's or a pruning's hook makes this tensor anew at each call."""
    sources = (f"{name}_orig", f"{name}_v")
    return bool(part._forward_pre_hooks) and any(source in part._parameters for source in sources)
