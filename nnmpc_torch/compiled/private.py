"""Every use of Numba's private parts. `pyproject.toml` caps Numba at the tested version."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def _moved(part: object) -> ImportError:
    return ImportError(
        f"Numba {numba.__version__} no longer has a private part that nnmpc_torch relies on "
        f"({part}). Install a Numba that nnmpc_torch's requirements allow."
    )


try:
    from numba.core.compiler import Flags, compile_extra
    from numba.core.registry import cpu_target
except ImportError as error:
    raise _moved(error) from error


def translate(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    attributes: tuple[str, ...],
    fast_math: set[str],
) -> Any:
    """`function` as LLVM code for these argument types, neither optimised nor compiled."""
    context, flags = cpu_target.target_context, Flags()
    library = context.codegen().create_library(function.__name__)
    _override(
        flags,
        no_compile=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        fastmath=fast_math,
        error_model="numpy",
    )
    _override(
        library,
        _optimize_final_module=lambda: None,
        _finalize_final_module=lambda: _override(library, _finalized=True),
    )
    typing = cpu_target.typing_context
    found = compile_extra(typing, context, function, arguments, None, flags, {}, library)
    for attribute in attributes:
        library.get_function(found.fndesc.llvm_func_name).add_function_attribute(attribute)
    return found


def _override(owner: object, **attributes: Any) -> None:
    """Setting an attribute that Numba no longer reads would fail without a sign."""
    for name, value in attributes.items():
        if not hasattr(owner, name):
            raise _moved(f"{type(owner).__name__}.{name}")
        setattr(owner, name, value)
