"""Groups of arrays that reach a kernel as one pointer.

Numba passes a tuple of arrays field by field, and inspects each on every call from Python. For
workspaces of dozens of arrays, that costs more than a solve, and triples the compile time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any, ClassVar, Literal, Self, TypeVar, cast, dataclass_transform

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
from numpy.typing import NDArray

from nnmpc_torch.compiled.arrays import Dense, assemble
from nnmpc_torch.compiled.jit import mark_compiled
from nnmpc_torch.compiled.lanes import address, aligned_zeros

_WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}
Scalar = TypeVar("Scalar", bool, int, float)

mark_compiled(__name__)


class _Variable:
    """A struct's variables are the first words of its table."""

    def __init__(self, initial: float) -> None:
        self.initial_word, self.kind, self.place = _word(initial), type(initial), 0
        self._view = "_floats" if self.kind is float else "_table"

    def __get__(self, struct: Any, _owner: type) -> Any:
        return self if struct is None else self.kind(vars(struct)[self._view][self.place])

    def __set__(self, struct: Any, value: float) -> None:
        vars(struct)[self._view][self.place] = value


def variable(*, default: Scalar, init: Literal[False] = False) -> Scalar:
    """Declare a number that kernels and Python may both assign. It is no argument of its struct."""
    return cast(Scalar, _Variable(default))


def zeros(shape: int | tuple[int, ...], *names: str) -> dict[str, Any]:
    """Return arguments for a struct: an array of this shape under each name."""
    sizes = shape if isinstance(shape, tuple) else (shape,)
    return {name: aligned_zeros(*sizes) for name in names}


@dataclass_transform(eq_default=False, field_specifiers=(variable,))
class Struct:
    """A dataclass of C-contiguous arrays, ints, floats and other structs.

    Kernels may write into its arrays, and assign its variables. Between their calls, Python may
    also replace any field with a value of the same type and number of dimensions.
    """

    __slots__ = ("__dict__", "_address")
    _address: int
    _variables: ClassVar[dict[str, _Variable]] = {}
    _names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        mark_compiled(cls.__module__)
        cls._variables = dict(cls._variables)
        for name, entry in vars(cls).items():
            if isinstance(entry, _Variable):
                cls._variables[name] = entry  # one that is declared again keeps its place
                entry.place = list(cls._variables).index(name)
                del cls.__annotations__[name]
        cls._names = tuple(field.name for field in fields(dataclass(eq=False)(cls)))  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        own = vars(self)
        words = [variable.initial_word for variable in self._variables.values()]
        kinds = []
        for name in self._names:
            kind, encoded = _encode(name, own[name])
            kinds.append(kind)
            words += encoded
        self._use_table(np.array(words, np.int64))
        own["_numba_type_"] = _struct_type(cast(Any, type(self)), tuple(kinds))

    def __setattr__(self, name: str, value: Any) -> None:
        own = vars(self)
        if name in own:
            known, place = own["_numba_type_"].fields[name]
            kind, words = _encode(name, value)
            if kind is not known and kind != known:
                raise TypeError(f"Kernels know {name} as {known}, so it cannot become {kind}.")
            own["_table"][place : place + len(words)] = words
        elif name not in self._names and name not in self._variables:
            raise AttributeError(f"{type(self).__name__} has no field {name}.")
        object.__setattr__(self, name, value)

    def fill(self, **arrays: np.ndarray) -> None:
        """Copy these arrays into the fields. One that has another shape gets new memory."""
        own = vars(self)
        for name, array in arrays.items():
            if own[name].shape == array.shape:
                own[name][...] = array
            else:
                setattr(self, name, np.array(array, order="C"))

    def but(self, **changes: Any) -> Self:
        """Return a struct with these fields replaced. It shares the other arrays."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._use_table(vars(self)["_table"].copy())
        for name, value in changes.items():
            setattr(twin, name, value)
        return twin

    def content(self) -> dict[str, Any]:
        """Return a copy of every array and variable by its name, with a dict for each struct."""
        found = {name: getattr(self, name) for name in self._variables}
        for name in self._names:
            value = getattr(self, name)
            if isinstance(value, Struct):
                found[name] = value.content()
            elif isinstance(value, np.ndarray):
                found[name] = value.copy()
        return found

    def restore(self, content: Mapping[str, Any]) -> None:
        """Write back what `content` returned, or any part of it.

        Kernels trust the shapes of their arrays, so another shape raises `ValueError`.
        """
        for name, value in content.items():
            own = getattr(self, name)
            if name in self._variables:
                setattr(self, name, type(own)(value))
            elif isinstance(own, Struct):
                own.restore(value)
            elif np.shape(value) == own.shape:
                own[...] = value
            else:
                raise ValueError(f"{name} has the shape {np.shape(value)}, and not {own.shape}")

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must point at its own arrays.
        arguments = tuple(getattr(self, name) for name in self._names)
        return type(self), arguments, {name: getattr(self, name) for name in self._variables}

    def __setstate__(self, variables: dict[str, Any]) -> None:
        self.restore(variables)

    def _use_table(self, table: NDArray[np.int64]) -> None:
        vars(self).update(_table=table, _floats=table.view(np.float64))
        object.__setattr__(self, "_address", address(table))


def _encode(name: str, value: Any) -> tuple[Any, list[int]]:
    """Return the kind of a field, and the words that stand for it in its struct's table."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError(f"{name} must be C-contiguous.")
        return (value.dtype, value.ndim), [address(value), *value.shape]
    if isinstance(value, Struct):
        return vars(value)["_numba_type_"], [value._address]
    if isinstance(value, float | np.floating):
        return types.float64, [_word(float(value))]
    return types.int64, [_word(value)]


def _word(number: float) -> int:
    return int(np.float64(number).view(np.int64)) if isinstance(number, float) else int(number)


@cache
def _struct_type(struct: type[Struct], kinds: tuple[Any, ...]) -> _StructType:
    members: list[tuple[str, Any, int, bool]] = [
        (name, _SCALARS[entry.kind], entry.place, True) for name, entry in struct._variables.items()
    ]
    place = len(members)
    for name, kind in zip(struct._names, kinds, strict=True):
        is_array = isinstance(kind, tuple)
        members.append((name, (kind[0].str, kind[1]) if is_array else kind, place, False))
        place += 1 + kind[1] if is_array else 1
    return _StructType(struct.__name__, tuple(members))


class _StructType(types.Type):
    def __init__(self, name: str, members: tuple[tuple[str, Any, int, bool], ...]) -> None:
        self._members = members
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self._members

    def __hash__(self) -> int:
        return hash(self.name)  # the whole key would take as long as building the struct

    @cached_property
    def fields(self) -> dict[str, tuple[Any, int]]:
        """Each member's kind, as `_encode` gives it, and where its words start."""
        return {
            name: ((np.dtype(kind[0]), kind[1]) if isinstance(kind, tuple) else kind, place)
            for name, kind, place, _ in self._members
        }

    def member(self, name: str) -> tuple[types.Type, int, bool]:
        """Return a member's type, where its words start, and whether it is a variable."""
        kind, place, varies = next(entry[1:] for entry in self._members if entry[0] == name)
        if isinstance(kind, tuple):
            kind = Dense(numba.from_dtype(np.dtype(kind[0])), kind[1])
        return kind, place, varies


register_model(_StructType)(models.OpaqueModel)


@infer_getattr
class _Members(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> types.Type | None:  # type: ignore[override]
        return struct.member(name)[0] if name in struct.fields else None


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
    """Read `_address` from its slot, which follows the object's header. A lookup takes longer."""
    builder = call.builder
    slots = builder.bitcast(value, call.pyapi.pyobj.as_pointer())
    number = builder.load(builder.gep(slots, [_WORD(object.__basicsize__ // 8)]))
    pointer = call.pyapi.long_as_voidptr(number)
    return NativeValue(pointer)
