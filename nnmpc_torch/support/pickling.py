"""Pickles that hold versioned content, and so outlive the modules that wrote them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ClassVar, Self, SupportsIndex

from torch import nn
from torch.nn.utils.parametrize import is_parametrized

from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.released.states import migrate

State = dict[str, Any]
# The entry of a state that holds (version, content). In a copy's state it is None.
_CONTENT = "nnmpc_torch.content"


class Pickled:
    """The first base of a class that users may pickle: `class Box(Pickled, name="Box", version=1)`.

    The pickle names only `nnmpc_torch._restore`, which finds the class by `name`. It holds what
    `_to_pickle` returns, and beside that the attributes that are not ours: those of `nn.Module`
    and of a user's subclass. Tensors and modules go in as they are, so pickle keeps them shared.

    `copy.copy` and `copy.deepcopy` copy the attributes as they are, and rebuild nothing.
    """

    __slots__ = ()
    _pickle_name: ClassVar[str]
    _pickle_version: ClassVar[int]
    # The attributes that are content as they stand, under these names.
    _pickle_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        if "name" in options and "version" in options:
            cls._pickle_name, cls._pickle_version = options.pop("name"), options.pop("version")
        super().__init_subclass__(**options)
        if "__setstate__" in vars(cls):
            cls.__setstate__ = _then_content(cls.__setstate__)  # type: ignore[method-assign]

    def _to_pickle(self, state: State) -> State:
        """Remove our own attributes from `state`, and return the content that stands for them."""
        return {name: state.pop(name) for name in self._pickle_fields}

    def _from_pickle(self, content: State, version: int) -> None:
        """Set our own attributes. If references form a cycle, a held object may still be empty."""
        _assign(self, {name: content[name] for name in self._pickle_fields})

    def __getstate__(self) -> State:
        state: Any = super().__getstate__()
        return _flattened(state)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        state = dict(self.__getstate__())
        content = self._to_pickle(state)
        subclass = None if "_pickle_name" in vars(type(self)) else type(self)
        arguments = self._pickle_name, self._pickle_version, subclass
        state[_CONTENT] = self._pickle_version, content
        return import_module("nnmpc_torch")._restore, arguments, state

    def __setstate__(self, state: Any) -> None:
        state = _flattened(state)
        if _CONTENT not in state:
            state[_CONTENT] = 1, migrate(self._pickle_name, state)
        stored = state.pop(_CONTENT)
        if isinstance(self, nn.Module):
            nn.Module.__setstate__(self, state)
        else:
            _assign(self, state)
        if stored is not None:
            version, content = stored
            self._from_pickle(content, version)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__() | {_CONTENT: None})
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        # A parametrized module may be copied, though its `__getstate__` refuses to pickle it.
        refuses = isinstance(self, nn.Module) and is_parametrized(self)
        state = vars(self) if refuses else self.__getstate__()
        twin.__setstate__(copy.deepcopy(state, memo) | {_CONTENT: None})
        return twin


def empty(kind: type[Pickled] | None, name: str, version: int, subclass: type | None) -> Any:
    """Return the object that pickle will fill. `kind` is today's class of that name, if any."""
    if kind is None or version > kind._pickle_version:
        known = "has no such class" if kind is None else f"reads up to {kind._pickle_version}"
        raise FileFormatError(
            f"This pickle holds a {name} of format version {version}, and this release {known}. "
            "Upgrade nnmpc_torch."
        )
    return object.__new__(subclass or kind)


def _flattened(state: Any) -> State:
    """Return a new dict of the attributes. A class with slots gives them as two dicts."""
    parts = state if isinstance(state, tuple) else (state,)
    return {name: value for part in parts for name, value in (part or {}).items()}


def _assign(target: object, attributes: State) -> None:
    for name, value in attributes.items():
        object.__setattr__(target, name, value)


def _then_content(set_state: Callable[[Any, Any], None]) -> Any:
    """Wrap a subclass's `__setstate__`, so that the content is read after it.

    That method may only update `__dict__`, which would leave the content unread.
    """

    @wraps(set_state)
    def completed(self: Pickled, state: Any) -> None:
        set_state(self, state)
        if _CONTENT in getattr(self, "__dict__", ()):
            Pickled.__setstate__(self, {_CONTENT: vars(self).pop(_CONTENT)})

    return completed
