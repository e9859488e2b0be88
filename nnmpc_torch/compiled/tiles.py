"""The block of a matrix product that stays in the processor's registers.

A tile is a few rows by a few cache lines of the result. Each shape that fits has its own loop.
"""

from __future__ import annotations

from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numpy.typing import NDArray

from nnmpc_torch.compiled.arrays import data_and_count, shape_of
from nnmpc_torch.compiled.jit import lowered
from nnmpc_torch.compiled.lanes import LINE_BYTES, spread

_WORD = ir.IntType(64)


def _register_bytes() -> int:
    """Return the size of all the vector registers of the processor that Numba compiles for."""
    features = cast(Any, numba.config).CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # not every system reports them
            features = ""
    if "+avx512f" in features.split(","):
        return 32 * 64
    if "+avx" in features.split(",") or binding.get_process_triple().startswith(("aarch", "arm")):
        return 16 * 32  # NEON has twice as many, of half the size
    return 16 * 16


# Sums take three quarters of the registers. More than twelve lines would gain nothing.
_MOST_SUMS = min(_register_bytes() * 3 // 4 // LINE_BYTES, 12)
TILE_ROWS, TILE_LINES = min(_MOST_SUMS, 6), min(_MOST_SUMS, 4)
_LEAST_SUMS = TILE_LINES  # with fewer, each addition would wait for the one before


def _most_lines(rows: int) -> int:
    return min(_MOST_SUMS // rows, TILE_LINES)


class _Rows:
    """Emits the addresses of a matrix's entries. A vector counts as one row."""

    def __init__(self, builder: Any, kind: Any, array: Any) -> None:
        self._builder, self._data = builder, data_and_count(builder, array)[0]
        self.count, self._length = [_WORD(1), *shape_of(builder, kind, array)][-2:]
        self.entry = ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType()

    def at(self, row: Any, column: Any) -> Any:
        first = self._builder.gep(self._data, [self._builder.mul(row, self._length)])
        return self._builder.gep(first, [column])


def _emit_tile(
    builder: Any,
    operands: tuple[_Rows, _Rows, _Rows],
    listed: Any,
    columns: list[Any],
    rows: int,
    line: Any,
) -> None:
    """Emit the loop for `rows` rows, and for the lines that start at `columns`."""
    (left, right, out), (places, count) = operands, data_and_count(builder, listed)
    stored = ir.VectorType(right.entry, line.count)
    # A small tile keeps several sets of sums, which take the terms in turn.
    sets = [
        [[cgutils.alloca_once_value(builder, line(None)) for _ in columns] for _ in range(rows)]
        for _ in range(max(_LEAST_SUMS // (rows * len(columns)), 1))
    ]

    def add_term(term: Any, sums: list[list[Any]]) -> None:
        place = builder.zext(builder.load(builder.gep(places, [term])), _WORD)
        addresses = [builder.bitcast(right.at(place, j), stored.as_pointer()) for j in columns]
        lines = [builder.load(address, align=4) for address in addresses]
        if stored != line:
            lines = [builder.fpext(narrow, line) for narrow in lines]
        for i in range(rows):
            factor = spread(builder, builder.load(left.at(_WORD(i), place)), line.count)
            for total, entries in zip(sums[i], lines, strict=True):
                product = builder.fmul(factor, entries, flags=("contract",))
                added = builder.fadd(builder.load(total), product, flags=("contract",))
                builder.store(added, total)

    turn = _WORD(len(sets))
    whole = builder.sub(count, builder.urem(count, turn))
    with cgutils.for_range_slice(builder, _WORD(0), whole, turn) as (term, _):
        for offset, sums in enumerate(sets):
            add_term(builder.add(term, _WORD(offset)), sums)
    if len(sets) > 1:
        with cgutils.for_range_slice(builder, whole, count, _WORD(1)) as (term, _):
            add_term(term, sets[0])
    for i in range(rows):
        for j, column in enumerate(columns):
            total = builder.load(sets[-1][i][j])
            for sums in reversed(sets[:-1]):
                total = builder.fadd(total, builder.load(sums[i][j]), flags=("contract",))
            address = builder.bitcast(out.at(_WORD(i), column), line.as_pointer())
            builder.store(total, address, align=4)


def _tile(_typing: Any, left: Any, right: Any, listed: Any, start: Any, stop: Any, out: Any) -> Any:
    per_line = LINE_BYTES * 8 // out.dtype.bitwidth
    heights = range(1, TILE_ROWS + 1) if left.ndim == 2 else [1]

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first, last = values[3:5]
        operands = tuple(_Rows(builder, kind, values[i]) for i, kind in arrays.items())
        line = ir.VectorType(operands[2].entry, per_line)
        reached, done = cgutils.alloca_once_value(builder, last), builder.append_basic_block()
        choice = builder.switch(operands[0].count, done)
        for rows in heights:
            block = builder.append_basic_block()
            choice.add_case(_WORD(rows), block)
            builder.position_at_end(block)
            for lines in range(_most_lines(rows), 0, -1):
                columns = [builder.add(first, _WORD(i * per_line)) for i in range(lines)]
                with builder.if_then(builder.icmp_signed("<", columns[-1], last)):
                    _emit_tile(builder, cast(Any, operands), values[2], columns, rows, line)
                    builder.store(builder.add(first, _WORD(lines * per_line)), reached)
                    builder.branch(done)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(reached)

    arrays = {0: left, 1: right, 5: out}
    fits = left.dtype == out.dtype and right.dtype.bitwidth <= out.dtype.bitwidth
    if not fits or any(kind.layout != "C" for kind in (*arrays.values(), listed)):
        return None
    return types.int64(left, right, listed, types.int64, types.int64, out), generate


@lowered(_tile)
def multiply_tile(
    left: NDArray[Any],
    right: NDArray[Any],
    listed: NDArray[np.uint32],
    start: int,
    stop: int,
    out: NDArray[Any],
) -> int:
    """Put columns of `left right` into `out`, summed over the `listed` rows of `right` alone.

    `left` and `out` are vectors, or have at most `TILE_ROWS` rows. The columns are whole lines from
    `start` on, as far towards `stop` as the registers allow. Return where they end. Sums are in
    the precision of `left` and `out`, to which `right` may be widened.
    """
    per_line, places = LINE_BYTES // out.itemsize, listed.tolist()
    lines = min(-((start - stop) // per_line), _most_lines(len(left) if left.ndim == 2 else 1))
    end = start + lines * per_line
    product = np.asarray(left)[..., places] @ np.asarray(right[:, start:end])[places]
    (out[: len(left), start:end] if left.ndim == 2 else out[start:end])[...] = product
    return end
