"""Notice, in microseconds, that a module's numbers have changed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

_SETTINGS = ("negative_slope", "min_val", "max_val", "eps")


class Watch:
    """Compares the bytes themselves: a write through `.data` or NumPy leaves no other trace."""

    def __init__(self, module: nn.Module) -> None:
        self._slots: list[tuple[dict[str, Any], str, Any]] = []
        self._in_memory: list[tuple[Tensor, int, Any, bytes]] = []
        self._elsewhere: list[tuple[Tensor, Tensor]] = []
        for part in module.modules():
            held: tuple[dict[str, Any], ...] = (part._modules, part._parameters, part._buffers)
            self._slots += [(table, *entry) for table in held for entry in table.items()]
            self._slots += [
                (vars(part), name, value)
                for name, value in vars(part).items()
                if isinstance(value, Tensor) or name in _SETTINGS
            ]
        for _, _, value in self._slots:
            if not isinstance(value, Tensor):
                continue
            if value.is_cpu and value.dtype != torch.bfloat16:
                view = value.detach().numpy()
                self._in_memory.append((value, value.data_ptr(), view, view.tobytes()))
            else:
                self._elsewhere.append((value, value.detach().clone()))

    def changed(self) -> bool:
        for table, name, value in self._slots:
            if table.get(name) is not value:
                return True
        for tensor, address, view, content in self._in_memory:
            if tensor.data_ptr() != address or view.tobytes() != content:
                return True
        return any(not torch.equal(now, then.to(now.device)) for now, then in self._elsewhere)
