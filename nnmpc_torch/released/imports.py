"""Let pickle find a released name, which it does by importing the module and reading the name.

A module that has gone gets a stand-in by itself. One that stays, but has lost a released name,
needs the line `__getattr__ = released_names(__name__)`.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from nnmpc_torch.released import names


def released_names(module: str) -> Callable[[str], type]:
    """Return a `__getattr__` for the module, which gives what its released names stand for."""

    def missing(name: str) -> type:
        if (found := names.lookup(module, name)) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return found

    return missing


def serve_released_modules() -> None:
    """The finder goes last, so Python asks it only about a module that does not exist."""
    if not any(isinstance(finder, _StandIns) for finder in sys.meta_path):
        sys.meta_path.append(_StandIns())


class _StandIns(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_released = any(f"{module}.".startswith(f"{name}.") for module in names.MODULES)
        return ModuleSpec(name, self, is_package=True) if is_released else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = released_names(module.__name__)
