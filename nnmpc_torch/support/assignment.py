"""Refuse the assignment of a setting that only a constructor reads."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def fixed_settings(remedy: str, *others: str) -> Callable[[Class], Class]:
    """Guard the constructor's arguments and `others`, unless the class defines them itself."""

    def guard(cls: Class) -> Class:
        for name in (*inspect.signature(cls).parameters, *others):
            if name not in vars(cls):
                setattr(cls, name, _Fixed(cls, name, remedy))
        return cls

    return guard


class _Fixed:
    """A descriptor that refuses assignment, except on an instance of a subclass.

    The owner itself stores a value through `vars`.
    """

    def __init__(self, owner: type, name: str, remedy: str) -> None:
        self._owner, self._name, self._remedy = owner, name, remedy

    def __get__(self, instance: object, _: type) -> Any:
        if instance is None:
            return self
        if self._name not in vars(instance):
            raise AttributeError(f"{self._owner.__name__} has no attribute {self._name!r}")
        return vars(instance)[self._name]

    def __set__(self, instance: object, value: object) -> None:
        if type(instance) is self._owner:
            raise AttributeError(
                f"Assigning {self._owner.__name__}.{self._name} would do nothing. {self._remedy}"
            )
        vars(instance)[self._name] = value
