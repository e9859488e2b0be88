"""Every use of Numba's private parts. `pyproject.toml` caps Numba at the tested version."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba

from nnmpc_torch.compiled import ranges


def _moved(part: object) -> ImportError:
    return ImportError(
        f"Numba {numba.__version__} no longer has a private part that nnmpc_torch relies on "
        f"({part}). Install a Numba that nnmpc_torch's requirements allow."
    )


try:
    from numba.core.compiler import (
        CompilerBase,
        CompileResult,
        DefaultPassBuilder,
        Flags,
        compile_extra,
    )
    from numba.core.compiler_machinery import register_pass
    from numba.core.lowering import Lower
    from numba.core.registry import cpu_target
    from numba.core.serialize import dumps
    from numba.core.sigutils import normalize_signature
    from numba.core.typed_passes import NativeLowering
except ImportError as error:
    raise _moved(error) from error


# LLVM then neither unrolls nor vectorises a function's loops. With masks and gathers, a loop over
# three entries takes several times as long.
PLAIN_LOOPS = ("optsize", "noimplicitfloat")
# Kernels have no closures, whole-array expressions, exceptions, literal tricks or references to
# count, so these passes would only take time.
_IDLE_PASSES = {
    *("inline_closure_likes", "make_function_op_code_to_jit_function", "with_lifting"),
    *("nopython_rewrites", "dead_branch_prune", "Rewrite dynamic raises", "inline_overloads"),
    *("find_literally", "literal_unroll", "LiteralPropagation", "ir_processing", "ir_legalization"),
}


class _Lower(Lower):
    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        """Emit an operator for the types that are known. Numba would work them out again."""
        if operation in (operator.pow, operator.ipow):  # a constant exponent has its own code
            return super().lower_binop(result_type, expression, operation)
        context, builder, signature = self.context, self.builder, self.fndesc.calltypes[expression]
        values = [
            context.cast(builder, self.loadvar(side.name), self.typeof(side.name), kind)
            for side, kind in zip((expression.lhs, expression.rhs), signature.args, strict=True)
        ]
        function = _type_of_operator(operation)
        emit = context.get_function(
            function, _TYPES.resolve_function_type(function, signature.args, {})
        )
        return context.cast(builder, emit(builder, values), signature.return_type, result_type)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "nnmpc_torch_lowering", _Lower


class Pipeline(CompilerBase):
    """Numba's compiler, without the work that a kernel does not need."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        # The context is this compilation's own copy.
        context, usual = state.targetctx, type(state.targetctx).get_function

        def get_function(function: Any, signature: Any, **options: Any) -> Any:
            own = ranges.emitter_for(context, function, signature)
            return own or usual(context, function, signature, **options)

        _override(context, get_abi_sizeof=_size_of, get_function=get_function)
        if state.library is None:
            is_inner = state.flags.no_cpython_wrapper
            state.library = _library_optimised_once(state.func_id.func_qualname, is_inner)
        manager = DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (_Lowering if step is NativeLowering else step, description)
            for step, description in manager.passes
            if step.name() not in _IDLE_PASSES
        ]
        state.typingctx = _TYPES
        manager.finalize()
        return [manager]


_type_of_operator = cache(cpu_target.typing_context.resolve_value_type)
_size_of = cache(cpu_target.target_context.get_abi_sizeof)


def _library_optimised_once(name: str, plain_loops: bool) -> Any:
    """Numba would optimise each function, and then the whole module twice."""
    codegen = cpu_target.target_context.codegen()
    library = codegen.create_library(name)
    library.enable_object_caching()

    def optimise() -> None:
        manager, builder = codegen._module_pass_manager()
        manager.run(library._final_module, builder)

    def prepare(module: Any) -> None:
        module.data_layout = codegen._data_layout
        for function in module.functions:
            if plain_loops and not function.is_declaration:
                for attribute in PLAIN_LOOPS:
                    function.add_function_attribute(attribute)

    _override(library, _optimize_functions=prepare, _optimize_final_module=optimise)
    return library


class _RememberingTypes:
    """Numba's typing context, which would work out `float + float` anew at every sum."""

    def __init__(self) -> None:
        self._known: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in self._known:
            context = cpu_target.typing_context
            self._known[key] = context.resolve_function_type(function, arguments, keywords)
        return self._known[key]


_TYPES = _RememberingTypes()


class Translation(NamedTuple):
    """A function's types, its description for a call, and the libraries that a caller links."""

    signature: Any
    description: Any
    libraries: list[Any]


def translate(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    attributes: tuple[str, ...],
    fast_math: set[str],
) -> Translation:
    """Turn `function` into LLVM code for these argument types.

    Nothing is optimised, linked or compiled: the kernel above does each once.
    """
    context, flags = cpu_target.target_context, Flags()
    library = context.codegen().create_library(function.__name__)
    needed: dict[Any, None] = {}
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
        add_linking_library=needed.setdefault,
        _optimize_functions=lambda _module: None,
        _optimize_final_module=lambda: None,
        _finalize_final_module=lambda: _override(library, _finalized=True),
    )
    found = compile_extra(
        _TYPES, context, function, arguments, None, flags, {}, library, pipeline_class=Pipeline
    )
    for attribute in attributes:
        library.get_function(found.fndesc.llvm_func_name).add_function_attribute(attribute)
    return Translation(found.signature, found.fndesc, [library, *needed])


def use_cache(dispatcher: Any, cache: object) -> None:
    """Have Numba ask `cache` before it compiles this kernel, and hand it the result afterwards."""
    _override(dispatcher, _cache=cache)


def describe_build(signature: Any) -> tuple[Any, ...]:
    """Describe the arguments' types and the processor by values that print alike everywhere."""

    def spelled_out(part: Any) -> Any:
        if isinstance(part, numba.types.Type):  # its name alone would leave out a struct's members
            return type(part).__name__, spelled_out(part.key)
        return tuple(map(spelled_out, part)) if isinstance(part, tuple) else part

    arguments, _ = normalize_signature(signature)
    return spelled_out(tuple(arguments)), cpu_target.target_context.codegen().magic_tuple()


def address_of(compiled: Any) -> int:
    """Return where a kernel's machine code starts, behind the wrapper that Python calls."""
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def pickle_kernel(compiled: Any) -> bytes:
    """Return a kernel's machine code, with all that `rebuild_kernel` needs."""
    if compiled.library.has_dynamic_globals:
        raise TypeError(f"{compiled.fndesc.qualname} holds an address, so it cannot be cached.")
    return dumps(compiled._reduce())


def rebuild_kernel(context: Any, parts: tuple[Any, ...]) -> Any:
    """Load a kernel into this process, from the unpickled result of `pickle_kernel`."""
    context.refresh()
    return CompileResult._rebuild(context, *parts)


def _override(owner: object, **attributes: Any) -> None:
    """Setting an attribute that Numba no longer reads would fail without a sign."""
    for name, value in attributes.items():
        if not hasattr(owner, name):
            raise _moved(f"{type(owner).__name__}.{name}")
        setattr(owner, name, value)
