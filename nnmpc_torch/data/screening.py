"""Find the cells that hold no real reading, and say where in the file they are."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.data.table import Table, split_unit
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.support.checks import Array

# The values that stand for no reading: numbers, "auto" for the customary codes, or a list of both.
Sentinels: TypeAlias = str | float | Sequence[str | float] | None

# What loggers write for "no reading": rows of nines, and the ends of integer types.
_NINES = [10**n - 1 + tail for n in range(3, 10) for tail in (0, 0.9, 0.99, 0.999)]
_CODES = [*_NINES, *(-n for n in _NINES), -99, -99.9, -99.99, -999.25, -7999]
_CODES += [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
_HUGE = 1e20  # from this size on, any number may be such a code
_JUMP = 5  # a code lies this many of the signal's largest steps outside its range, or a whole range
_LEVELS = 10  # with fewer other values a signal is a switch, of which a code may be one position
_RARE = 0.02  # unless the code fills less than this share of the rows
_LISTED = 10  # runs of lines that one sentence names
_KINDS = 4  # kinds of bad cell in one column that get a sentence of their own
_QUALITY = re.compile(r"(.*?)[ .:/-]*(?:quality|status|qualität)")
_BAD_QUALITY = re.compile(r"bad|uncertain|questionable|invalid|suspect", re.IGNORECASE)
_OPC_GOOD = 192  # the least quality code of a good reading in OPC DA


@dataclass(frozen=True, eq=False)
class Signal:
    """One column or tag, with the line and the time in seconds of each reading.

    `values` is NaN where there is none, and `faults` maps a phrase such as "is empty" to its rows.
    """

    name: str
    values: Array
    lines: NDArray[np.int64]
    seconds: Array | None
    faults: dict[str, NDArray[np.int64]]

    def without(self, rows: NDArray[np.int64], fault: str) -> Signal:
        values = self.values.copy()
        values[rows] = np.nan
        return replace(self, values=values, faults=self.faults | {fault: rows})


def places(table: Table, lines: NDArray[np.int64]) -> str:
    """Return a phrase such as "log.csv, lines 7, 9–12 and 40"."""
    lines = np.unique(lines)
    starts = np.flatnonzero(np.r_[True, np.diff(lines) > 1])
    ends = np.r_[starts[1:], len(lines)] - 1
    runs = zip(lines[starts[:_LISTED]], lines[ends[:_LISTED]], strict=True)
    words = [str(first) if first == last else f"{first}–{last}" for first, last in runs]
    if len(starts) > _LISTED:
        words.append(f"{len(lines) - starts[_LISTED]:,} more")
    return f"{table.source}, {plural(table.line_word, len(lines))} {listed(words)}"


def listed(words: Sequence[str]) -> str:
    """Return a phrase such as "a, b and c"."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def plural(noun: str, count: int) -> str:
    return f"{noun}s" if count > 1 else noun


def unreadable(values: Array, cells: list[str] | None) -> dict[str, NDArray[np.int64]]:
    """Return the rows where `values` is NaN, grouped by what their cells hold."""
    rows = np.flatnonzero(np.isnan(values))
    if cells is None:
        return {"is not a finite number": rows} if rows.size else {}
    groups: dict[str, list[int]] = defaultdict(list)
    for row in rows.tolist():
        fault = f"holds {text[:40]!r}" if (text := cells[row].strip()) else "is empty"
        is_listed = fault in groups or len(groups) < _KINDS
        groups[fault if is_listed else "cannot be read"].append(row)
    return {fault: np.array(rows) for fault, rows in groups.items()}


def quality_columns(table: Table) -> dict[int, list[int]]:
    """Return the columns that rate readings, each with the columns that it rates."""
    stems = [split_unit(name)[0] for name in table.names]
    found = {i: match[1] for i, stem in enumerate(stems) if (match := _QUALITY.fullmatch(stem))}
    is_alone = list(found.values()).count("") == 1
    rated = {}
    for column, subject in found.items():
        if not any(re.match(rf"[A-Za-z]|{_OPC_GOOD}$", cell) for cell in table.head(column)):
            continue  # a product's quality is a signal like any other
        if subject:
            own = re.compile(rf"{re.escape(subject)}([ .:/-]*value)?")
            rated[column] = [i for i, stem in enumerate(stems) if own.fullmatch(stem)]
        else:
            rated[column] = list(range(len(stems))) if is_alone else [column - 1]
    return rated


def rated_bad(cells: list[str]) -> NDArray[np.bool_]:
    codes = {cell: int(cell) for cell in set(cells) if re.fullmatch(r"\d{1,3}", cell.strip())}
    bad = {cell for cell in set(cells) if _BAD_QUALITY.match(cell.strip())}
    if 2 * sum(codes.get(cell) == _OPC_GOOD for cell in cells) > len(cells):
        bad |= {cell for cell, code in codes.items() if code < _OPC_GOOD}
    return np.array([cell in bad for cell in cells], dtype=bool)


def without_sentinels(signal: Signal, option: Sentinels) -> Signal:
    """Return the signal without the readings that stand for no reading."""
    if option is None or option is False:
        return signal
    entries = option if isinstance(option, list | tuple) else [option]
    if not all(e == "auto" or (isinstance(e, Real) and not isinstance(e, bool)) for e in entries):
        raise InvalidInputError(
            f"data.sentinels must be auto, null or numbers such as [-9999]; got {option!r}."
        )
    for code in (entry for entry in entries if entry != "auto"):
        if (rows := np.flatnonzero(signal.values == code)).size:
            signal = signal.without(rows, f"holds {code:.12g}, one of data.sentinels")
    if "auto" in entries:
        for code in _sentinels(signal.values):
            fault = f"holds {code:.12g}, taken for no reading (data.sentinels=null keeps it)"
            signal = signal.without(np.flatnonzero(signal.values == code), fault)
    return signal


def _sentinels(values: Array) -> list[float]:
    """Return the customary codes among `values` that stand far from all the other values."""
    values = values[~np.isnan(values)]
    is_code = np.abs(values) >= _HUGE
    # Rounded, since a logger may have stored −999.9 in single precision.
    is_code[~is_code] = np.isin(values[~is_code].round(3), np.round(_CODES, 3))
    rest = values[~is_code]
    codes, counts = np.unique(values[is_code], return_counts=True)
    if not codes.size or not rest.size or np.count_nonzero(np.abs(codes) >= _HUGE) > _LEVELS:
        return []
    distances, levels = np.maximum(rest.min() - codes, codes - rest.max()), len(np.unique(rest))
    if levels >= _LEVELS:
        far = distances > min(np.ptp(rest), _JUMP * np.abs(np.diff(rest)).max())
    else:
        is_rare = (counts < _RARE * len(values)) & (levels > 1)
        is_odd = ((codes < 0) & ~np.isin(-codes, codes)) | (np.abs(codes) >= _HUGE)
        far = (distances > _JUMP * np.abs(rest).max()) & (is_rare | is_odd)
    return codes[far].tolist()


def spikes(values: Array) -> NDArray[np.int64]:
    """Return the rows of single readings that leap further than the signal usually ranges."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(np.unique(known := values[rows])) < _LEVELS:
        return rows[:0]
    span, steps = np.ptp(np.percentile(known, [1, 99])), np.diff(known)
    leap = max(span, _JUMP * np.median(np.abs(steps)))
    there, back = steps[:-1], steps[1:]
    return rows[1:-1][((there > leap) & (back < -leap)) | ((there < -leap) & (back > leap))]
