"""Let one kernel call another's machine code, so that each is compiled only once.

Numba would copy the callee into every caller, and optimise and compile it there again. Here the
caller holds just a symbol, which is given the callee's address before the caller is loaded.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from llvmlite import binding
from numba.core import cgutils, types

from nnmpc_torch.compiled import private
from nnmpc_torch.compiled.arrays import Dense


class Link(NamedTuple):
    """A kernel, by its module and its name, for arguments of these Numba types."""

    module: str
    name: str
    arguments: tuple[types.Type, ...]


_KNOWN: dict[Link, tuple[str, types.Type]] = {}


def resolve(link: Link) -> tuple[str, types.Type]:
    """Compile or load the kernel, and return its symbol and the type of its result."""
    if link not in _KNOWN:
        dispatcher = getattr(import_module(link.module), link.name).dispatcher
        dispatcher.compile(link.arguments)
        compiled = dispatcher.overloads[link.arguments]
        build = hashlib.sha256(repr(private.describe_build(link.arguments)).encode())
        symbol = f"{link.module}.{dispatcher.py_func.__qualname__}.{build.hexdigest()[:16]}"
        binding.add_symbol(symbol, private.address_of(compiled))
        _KNOWN[link] = symbol, compiled.signature.return_type
    return _KNOWN[link]


def links_in(machine_code: bytes) -> list[Link]:
    """Return the kernels that this code calls. They must be resolved before it is loaded again."""
    return [link for link, (symbol, _) in _KNOWN.items() if symbol.encode() in machine_code]


def link_to(
    function: Callable[..., Any], arguments: tuple[types.Type, ...], as_from_python: bool
) -> Link:
    """With `as_from_python`, name the version that Python calls, which has Numba's own arrays."""
    if as_from_python:
        arguments = tuple(
            types.Array(kind.dtype, kind.ndim, "C") if isinstance(kind, Dense) else kind
            for kind in arguments
        )
    return Link(function.__module__, function.__name__, arguments)


def emit_call(context: Any, builder: Any, link: Link, values: Any) -> Any:
    symbol, result = resolve(link)
    convention = context.call_conv
    kind = convention.get_function_type(result, link.arguments)
    callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
    _, value = convention.call_function(builder, callee, result, link.arguments, values)
    return value  # a kernel raises nothing, so its status is not read
