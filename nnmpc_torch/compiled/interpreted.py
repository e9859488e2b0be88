"""Checks on kernels that run as plain Python, which they do under `NUMBA_DISABLE_JIT=1`.

Compiled code checks no index. NumPy checks most, but it counts a negative one from the end, clips
a slice, and broadcasts. A kernel's arguments are wrapped here so that those raise errors too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np


def interpret(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the kernel as a Python function that checks every access to its arguments."""

    @wraps(function)
    def entry(*arguments: Any) -> Any:
        # Compiled arithmetic overflows without a word, and kernels count on that.
        with np.errstate(all="ignore"):
            return function(*map(_checked, arguments))

    return entry


def _checked(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view(_CheckedArray)
    return _CheckedStruct(value) if hasattr(type(value), "_variables") else value


class _CheckedArray(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        self._check(index)
        return np.ndarray.__getitem__(self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._check(index)
        if isinstance(value, np.ndarray):
            shape = np.ndarray.__getitem__(self, index).shape
            if value.shape != shape:
                raise IndexError(f"A kernel copies the shape {value.shape} into {shape}.")
        np.ndarray.__setitem__(self, index, value)

    def _check(self, index: Any) -> None:
        for axis, entry in enumerate(index if type(index) is tuple else (index,)):
            if type(entry) is slice:
                length = self.shape[axis]
                stop = length if entry.stop is None else entry.stop
                is_inside = 0 <= (entry.start or 0) <= stop <= length
            else:
                is_inside = entry is ... or entry >= 0
            if not is_inside:
                raise IndexError(f"A kernel takes {index} of an array of shape {self.shape}.")


class _CheckedStruct:
    """A struct whose arrays are checked. Its variables are read and written in the original."""

    def __init__(self, struct: Any) -> None:
        vars(self)["_struct"] = struct

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._struct, name)
        if name not in self._struct._variables:
            vars(self)[name] = value = _checked(value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._struct._variables:
            raise TypeError(f"{name} is not a variable of its struct.")
        setattr(self._struct, name, value)
