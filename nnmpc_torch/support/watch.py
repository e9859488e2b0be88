"""Notice, in microseconds, that a module's numbers have changed."""

from __future__ import annotations

from operator import is_not
from typing import Any

import torch
from torch import Tensor, nn

# The attributes of torch's layers that are read at each fold.
_SETTINGS = (
    *("negative_slope", "min_val", "max_val", "eps"),
    *("alpha", "beta", "threshold", "approximate"),
)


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
                if (isinstance(value, Tensor) and not _is_derived(part, name)) or name in _SETTINGS
            ]
        self._tables, self._names, self._values = zip(*slots, strict=True)
        tensors = [value for value in self._values if isinstance(value, Tensor) and value.numel()]
        self._addresses = list(map(Tensor.data_ptr, tensors))
        self._tensors, self._views, self._copies = tensors, [], []
        for tensor in tensors:
            if tensor.is_cpu and tensor.is_contiguous():
                self._views.append(_bytes(tensor))
            else:
                self._copies.append((tensor, tensor.detach().clone()))
        self._contents = list(map(bytearray, self._views))

    def __getstate__(self) -> dict[str, Any]:
        """A copy cannot see its module's bytes, so it always reports a change."""
        return vars(self) | {"_views": [], "_addresses": None}

    def changed(self) -> bool:
        if (
            any(map(is_not, map(dict.get, self._tables, self._names), self._values))
            or list(map(Tensor.data_ptr, self._tensors)) != self._addresses
            or self._contents != self._views  # in place, with no copy
        ):
            return True
        return bool(self._copies) and not all(torch.equal(*pair) for pair in self._copies)


def _bytes(tensor: Tensor) -> Any:
    return tensor.detach().reshape(-1).view(torch.uint8).numpy().data


def _is_derived(part: nn.Module, name: str) -> bool:
    """Whether a norm's or a pruning's hook makes this tensor anew at each call, from others."""
    sources = (f"{name}_orig", f"{name}_v")
    return bool(part._forward_pre_hooks) and any(source in part._parameters for source in sources)
