"""Short code for `for i in range(...)`.

Numba's own takes some eighty instructions for each loop, to count its steps beforehand and to
refuse a step of zero. LLVM removes most of them again, at a tenth of the compile time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

_WORD = ir.IntType(64)
_START, _STOP, _STEP = range(3)  # the fields of Numba's range, and the first of its iterator

Emitter = Callable[..., Any]


def emitter_for(context: Any, function: Any, signature: Any) -> Emitter | None:
    """Return what emits this call, if it belongs to a loop over a range of 64-bit integers."""
    emit: Emitter | None = None
    if (
        signature.return_type == types.range_state64_type
        and getattr(function, "typing_key", None) is range
    ):
        emit = _make_range
    elif function == "getiter" and signature.args[0] == types.range_state64_type:
        emit = _start
    elif function == "iternext" and signature.args[0] == types.range_iter64_type:
        emit = _advance
    if emit is None:
        return None

    def emitter(builder: Any, values: Any, loc: Any = None) -> Any:
        result = ir.Constant(context.get_value_type(signature.return_type), None)
        for place, part in enumerate(emit(builder, *values)):
            result = builder.insert_value(result, part, place)
        return result

    return emitter


def _make_range(_builder: Any, *given: Any) -> tuple[Any, ...]:
    start_and_stop = (_WORD(0), *given) if len(given) == 1 else given[:2]
    return *start_and_stop, given[2] if len(given) == 3 else _WORD(1)


def _start(builder: Any, span: Any) -> tuple[Any, ...]:
    """The iterator points at its counter, and holds the stop and the step."""
    counter = cgutils.alloca_once(builder, _WORD)
    builder.store(builder.extract_value(span, _START), counter)
    return counter, builder.extract_value(span, _STOP), builder.extract_value(span, _STEP)


def _advance(builder: Any, iterator: Any) -> tuple[Any, ...]:
    """Return the next value, and whether it is still within the range."""
    counter, stop, step = (builder.extract_value(iterator, i) for i in (_START, _STOP, _STEP))
    value = builder.load(counter)
    builder.store(builder.add(value, step, flags=["nsw"]), counter)
    rises = builder.icmp_signed(">", step, _WORD(0))
    below, above = builder.icmp_signed("<", value, stop), builder.icmp_signed(">", value, stop)
    return value, builder.select(rises, below, above)
