"""Load a MAT file's numbers, having measured them first.

SciPy's own listing fails on a string or a table, and does not look inside a struct or a cell.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from scipy import io

from nnmpc_torch.data import table

# Codes of the level 5 format: the types of elements, and the classes of arrays.
_MATRIX, _COMPRESSED = 14, 15
_CONTAINERS, _SPARSE, _NUMBERS, _OPAQUE = (1, 2, 3), 5, range(6, 16), 17

_FILE_HEADER_BYTES = 128
_ARRAY_HEADER_BYTES = 4096  # ample for a variable's class, shape and name
_OBJECT_BYTES = 128  # what Python spends on an array, or on an entry of a cell or a struct


def load_mat(path: Path) -> tuple[dict[str, object], list[str]]:
    """Return the variables that may hold numbers, and the names of the objects left out."""
    if io.matlab.matfile_version(path)[0] != 1:  # level 4 is flat, and SciPy refuses version 7.3
        table.check_bytes(path, 8 * sum(math.prod(shape) for _, shape, _ in io.whosmat(path)))
        return io.loadmat(path, simplify_cells=True), []
    wanted, objects = _survey(path)
    return io.loadmat(path, variable_names=wanted, simplify_cells=True), objects


def _survey(path: Path) -> tuple[list[str], list[str]]:
    """Check the file's unpacked size, and return the names of its variables and its objects."""
    content = memoryview(path.read_bytes())
    order = "<" if content[_FILE_HEADER_BYTES - 2 : _FILE_HEADER_BYTES] == b"IM" else ">"
    wanted, objects, total = [], [], 0
    place = _FILE_HEADER_BYTES
    while place < len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        variable = content[place : place + 8 + size]
        place += 8 + size
        head = _inflated(variable, _ARRAY_HEADER_BYTES) if kind == _COMPRESSED else variable
        array_class, _, name = _array_header(_elements(head[8:], order), order)
        if array_class == _OPAQUE:
            objects.append(name)
        # The variable with no name holds the objects' contents.
        elif name and (array_class in _NUMBERS or array_class in _CONTAINERS):
            wanted.append(name)
            table.check_bytes(path, total + struct.unpack_from(order + "II", head)[1])
            if kind == _COMPRESSED:
                variable = _inflated(variable, table.MAX_BYTES - total + 1)
            loaded = 0
            for size in _loaded_sizes(variable, order):
                loaded += size
                table.check_bytes(path, total + max(loaded, len(variable)))
            total += max(loaded, len(variable))
    return wanted, objects


def _inflated(element: memoryview, most: int) -> memoryview:
    return memoryview(zlib.decompressobj().decompress(element[8:], most))


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield (type, data) for the elements at any depth. An array's parts follow it."""
    place = 0
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        place += 8
        if kind >> 16:  # up to four bytes share their tag
            yield kind & 0xFFFF, content[place - 4 : place - 4 + (kind >> 16)]
            continue
        yield kind, content[place : place + size]
        if kind != _MATRIX:
            place += size + -size % 8


def _array_header(parts: Iterator[tuple[int, memoryview]], order: str) -> tuple[int, int, str]:
    """Return an array's class, its number of entries and its name."""

    def part() -> memoryview:
        for _, data in parts:
            return data
        raise ValueError("it is cut short")

    array_class = struct.unpack_from(order + "I", part())[0] & 0xFF
    shape = [] if array_class == _OPAQUE else struct.iter_unpack(order + "I", part())
    return array_class, math.prod(side for (side,) in shape), str(part(), "latin-1")


def _loaded_sizes(variable: memoryview, order: str) -> Iterator[int]:
    """Yield each array's size in bytes as floats, since MATLAB may store a double in one byte."""
    parts = _elements(variable, order)
    for kind, data in parts:
        if kind == _MATRIX:
            array_class, entries, _ = _array_header(parts, order) if data else (0, 0, "")
            each = _OBJECT_BYTES if array_class in _CONTAINERS else 8
            yield _OBJECT_BYTES + (0 if array_class == _SPARSE else each * entries)
