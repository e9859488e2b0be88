"""Give a method that takes `**options` the signature and the documentation of the spec."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from enum import Enum
from inspect import Parameter
from typing import Any, TypeVar

from nnmpc_torch.problem.options import Option
from nnmpc_torch.problem.spec import OPTIONS
from nnmpc_torch.released.keywords import MPC_KEYWORDS, UPDATE_KEYWORDS

Method = TypeVar("Method", bound=Callable[..., Any])


class Absent(Enum):
    """The default of `update`'s arguments, since None clears one."""

    UNCHANGED = "unchanged"


def _in_order(released: str) -> dict[str, Option]:
    """Keep the keywords that were released in their order. New ones follow by themselves."""
    return {name: OPTIONS[name] for name in (*released.split(), *OPTIONS)}


AT_BUILD = {name: own.default for name, own in _in_order(MPC_KEYWORDS).items() if own.at_build}
AT_UPDATE = {
    name: Absent.UNCHANGED for name, own in _in_order(UPDATE_KEYWORDS).items() if own.at_update
}


def with_options(defaults: Mapping[str, Any]) -> Callable[[Method], Method]:
    """Show these keyword arguments in place of `**options`, to `help` and to `inspect`."""

    def show(method: Method) -> Method:
        signature = inspect.signature(method)
        *named, _ = signature.parameters.values()
        keywords = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=default)
            for name, default in defaults.items()
            if name not in signature.parameters
        ]
        vars(method)["__signature__"] = signature.replace(parameters=[*named, *keywords])
        return method

    return show


def check_keywords(given: Collection[str], known: Collection[str], method: str) -> None:
    """Raise what Python would, had the method named its arguments."""
    for name in given:
        if name not in known:
            raise TypeError(f"{method}() got an unexpected keyword argument {name!r}")


def describe_options() -> str:
    """Return the `Args` section of the docstring of `MPC`."""
    lines = [
        textwrap.fill(
            f"{name}: {OPTIONS[name].doc}", 100, initial_indent=" " * 8, subsequent_indent=" " * 12
        )
        for name in AT_BUILD
    ]
    return "\n".join(["", "    Args:", *lines, "    "])
