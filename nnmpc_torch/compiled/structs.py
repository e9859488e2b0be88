"""Groups of arrays that reach a kernel as one pointer.

Numba passes a tuple of arrays field by field, and inspects each on every call from Python. For
workspaces of dozens of arrays, that costs more than a solve, and triples the compile time.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, Self, TypeVar, cast, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from nnmpc_torch.compiled.arrays import Dense, assemble
from nnmpc_torch.compiled.jit import mark_compiled
from nnmpc_torch.compiled.lanes import aligned_zeros

_WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}
Scalar = TypeVar("Scalar", bool, int, float)

mark_compiled(__name__)


class _Variable:
    """A struct's variables are the first words of its table."""

    def __init__(self, initial: float) -> None:
        self.initial, self.kind, self.place = initial, type(initial), 0
        self._view = "_floats" if self.kind is float else "_table"

    def __get__(self, struct: Any, _owner: type) -> Any:
        return self if struct is None else self.kind(vars(struct)[self._view][self.place])

    def __set__(self, struct: Any, value: float) -> None:
        vars(struct)[self._view][self.place] = value


def variable(*, default: Scalar) -> Scalar:
    """A number in a struct that kernels and Python may both assign. It is no argument."""
    return cast(Scalar, _Variable(default))


def zeros(shape: int | tuple[int, ...], *names: str) -> dict[str, Any]:
    """Arguments for a struct: an array of this shape under each name."""
    return {name: aligned_zeros(*np.atleast_1d(shape)) for name in names}


@dataclass_transform(eq_default=False, field_specifiers=(variable,))
class Struct:
    """A dataclass of C-contiguous arrays, ints, floats and other structs.

    Only a `variable` can be assigned. It starts afresh in a copy.
    """

    def __init_subclass__(cls) -> None:
        mark_compiled(cls.__module__)
        for place, (name, entry) in enumerate(cls._variables().items()):
            entry.place = place
            del cls.__annotations__[name]
        dataclass(eq=False)(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"Kernels would not see a new {name}. Write into it, or use but.")
        super().__setattr__(name, value)

    def __post_init__(self) -> None:
        variables = self._variables()
        words = [0] * len(variables)
        members = [(name, _SCALARS[v.kind], v.place, True) for name, v in variables.items()]
        kind: Any
        for name in self._names():
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                if not value.flags.c_contiguous:
                    raise TypeError(f"{name} must be C-contiguous.")
                kind, own = (value.dtype.str, value.ndim), [value.ctypes.data, *value.shape]
            elif isinstance(value, Struct):
                kind, own = vars(value)["_numba_type_"], [vars(value)["_address"]]
            elif isinstance(value, float):
                kind, own = types.float64, [int(np.float64(value).view(np.int64))]
            else:
                kind, own = types.int64, [value]
            members.append((name, kind, len(words), False))
            words += own
        table = np.array(words, np.int64)
        own_type = _struct_type(type(self).__name__, tuple(members))
        vars(self).update(_table=table, _address=table.ctypes.data, _numba_type_=own_type)
        vars(self)["_floats"] = table.view(np.float64)
        for name, entry in variables.items():
            setattr(self, name, entry.initial)

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must point at its own arrays.
        return type(self), tuple(getattr(self, name) for name in self._names())

    @classmethod
    @cache
    def _names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))  # type: ignore[arg-type]

    @classmethod
    @cache
    def _variables(cls) -> dict[str, _Variable]:
        return {name: entry for name, entry in vars(cls).items() if isinstance(entry, _Variable)}


class _StructType(types.Type):
    def __init__(self, name: str, members: tuple[tuple[str, Any, int, bool], ...]) -> None:
        self._members = members
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self._members

    def member(self, name: str) -> tuple[types.Type, int, bool]:
        """Its type, where its words start in the table, and whether it is a variable."""
        kind, place, varies = next(entry[1:] for entry in self._members if entry[0] == name)
        if isinstance(kind, tuple):
            kind = Dense(numba.from_dtype(np.dtype(kind[0])), kind[1])
        return kind, place, varies


_struct_type = cache(_StructType)
register_model(_StructType)(models.OpaqueModel)


@infer_getattr
class _Members(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> types.Type:  # type: ignore[override]
        return struct.member(name)[0]


@lower_getattr_generic(_StructType)
def _load_member(context: Any, builder: Any, struct: _StructType, pointer: Any, name: str) -> Any:
    kind, place, varies = struct.member(name)
    table = builder.bitcast(pointer, _WORD.as_pointer())

    def word(offset: int) -> Any:
        value = builder.load(builder.gep(table, [_WORD(place + offset)]))
        if not varies:  # so loops need not read it again after each store
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if kind == types.boolean:
        return builder.icmp_signed("!=", word(0), _WORD(0))
    if isinstance(kind, _StructType):
        return builder.inttoptr(word(0), context.get_value_type(kind))
    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    data = builder.inttoptr(word(0), context.get_data_type(kind.dtype).as_pointer())
    return assemble(context, builder, kind, data, [word(1 + axis) for axis in range(kind.ndim)])


@lower_setattr_generic(_StructType)
def _store_member(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, place, varies = signature.args[0].member(name)
    if not varies:
        raise TypeError(f"{name} is not a variable of its struct.")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    word = builder.zext(value, _WORD) if kind == types.boolean else builder.bitcast(value, _WORD)
    table = builder.bitcast(arguments[0], _WORD.as_pointer())
    builder.store(word, builder.gep(table, [_WORD(place)]))


@unbox(_StructType)
def _unbox(struct: _StructType, value: Any, call: Any) -> NativeValue:
    address = call.pyapi.object_getattr_string(value, "_address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(pointer)
