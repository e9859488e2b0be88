"""Copy the user's module, so that an import can run it while other threads use the original."""

from __future__ import annotations

from collections import OrderedDict
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import nn


def private_copy(module: nn.Module) -> nn.Module:
    """Return a copy with its own submodules, parameters, buffers, flags and containers.

    `copy.deepcopy` would fail on computed weights and on attributes such as locks, and would leave
    a lambda that closes over `self` pointing at the original.
    """
    return _Copier(module).copy(module)


class _Copier:
    """A copier that redirects every reference to a part of the module, and shares other objects."""

    def __init__(self, module: nn.Module) -> None:
        # Each original is kept beside its copy, so that no other object can take its id.
        self._copies: dict[int, tuple[Any, Any]] = {}
        for parameter in module.parameters():
            own = nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
            self._remember(parameter, own)
        for buffer in module.buffers():
            self._remember(buffer, buffer.detach().clone())
        parts = [
            (part, self._remember(part, object.__new__(type(part)))) for part in module.modules()
        ]
        for part, own in parts:
            attributes = vars(own)
            attributes.update(self.copy(vars(part)))
            # What torch.compile made belongs to the original, so the copy runs uncompiled.
            attributes.pop("_compiled_call_impl", None)
            if "_orig_mod" in own._modules:
                attributes["forward"] = own._modules["_orig_mod"]

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        kind = type(value)
        if kind in (dict, OrderedDict):
            table = self._remember(value, kind())
            table.update({key: self.copy(item) for key, item in value.copy().items()})
            return table
        if kind is list:
            items = self._remember(value, [])
            items.extend(map(self.copy, value.copy()))
            return items
        if kind in (tuple, set):
            return kind(map(self.copy, tuple(value)))
        if kind is MethodType:
            return MethodType(value.__func__, self.copy(value.__self__))
        if kind is partial:
            return partial(
                self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords)
            )
        if kind is FunctionType and (value.__closure__ or value.__defaults__):
            return self._copy_function(value)
        return value

    def _copy_function(self, function: FunctionType) -> FunctionType:
        originals = function.__closure__ or ()
        cells = tuple(CellType() for _ in originals)
        own = FunctionType(function.__code__, function.__globals__, closure=cells)
        self._remember(function, own)
        vars(own).update(vars(function))
        own.__defaults__ = self.copy(function.__defaults__)
        own.__kwdefaults__ = self.copy(function.__kwdefaults__)
        for cell, original in zip(cells, originals, strict=True):
            with suppress(ValueError):  # a variable that is not yet assigned
                cell.cell_contents = self.copy(original.cell_contents)
        return own

    def _remember(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy
        return copy
