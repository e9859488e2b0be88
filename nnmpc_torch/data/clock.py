"""Find a log's time column, and its unit."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from nnmpc_torch.data.layout import is_number
from nnmpc_torch.data.table import Table, split_unit
from nnmpc_torch.data.timestamps import are_stamps
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array, check_choice

_NAMES = ("t", "time", "timestamp", "time stamp", "datetime", "date time", "zeit")
_HINTS = re.compile(r"time|date|stamp|zeit|elapsed|epoch|\b(ts|utc|unix|datum|temps|tiempo)\b")
_MOST = 0.8  # the share of its steps that must suit a clock, in a column not named as one
_JITTER = 0.25  # how far a regular step may be from the usual one, as a share of it
_UNITS = {
    1e-9: "ns nanosecond",
    1e-6: "us μs microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
}
_SECONDS = {word: size for size, words in _UNITS.items() for word in words.split()}
_SECONDS |= {f"{word}s": size for word, size in _SECONDS.items() if len(word) > 2}
_SYMBOLS = tuple(words.split()[0] for words in _UNITS.values())


class Evidence(Enum):
    """The reason to take a column for the time. `keeps_time` must confirm any but NAME."""

    NAME = auto()  # it was chosen, or is called time
    CONTENT = auto()  # it holds dates, or numbers under a name that hints at time
    POSITION = auto()  # it is the first column, and holds numbers in a unit that is not known


@dataclass(frozen=True)
class Clock:
    """A candidate for the time: `columns` is one column, or a date and a time of day."""

    columns: tuple[int, ...]
    evidence: Evidence


def find_clocks(table: Table, time: str | int | None, taken: Collection[int]) -> list[Clock]:
    """Return the columns that may be the time, with the likeliest first."""
    if time is None:
        return []
    free = [column for column in range(len(table.names)) if column not in taken]
    stamps = [column for column in free if are_stamps(table.head(column))]
    if time != "auto":
        if (chosen := table.column(time)) in taken:
            raise InvalidInputError("data.time is also among the inputs or outputs.")
        return [Clock(_with_partner(table, chosen, stamps), Evidence.NAME)]
    if taken:
        free = [column for column in free if table.length(column) == table.length(min(taken))]
    for column in free:
        stem = _stem_and_unit(name := table.names[column])[0]
        # A capital T is usually a temperature.
        if stem in _NAMES and (stem != "t" or name[0] == "t"):
            return [Clock(_with_partner(table, column, stamps), Evidence.NAME)]
    clocks = [Clock(_with_partner(table, column, stamps), Evidence.CONTENT) for column in stamps]
    for column in free:
        stem, unit = _stem_and_unit(table.names[column])
        if column not in stamps and holds_numbers(table, column):
            if _HINTS.search(stem) or _is_unit(stem) or (column == 0 and unit in _SECONDS):
                clocks.append(Clock((column,), Evidence.CONTENT))
            elif column == 0:
                clocks.append(Clock((column,), Evidence.POSITION))
    return sorted(dict.fromkeys(clocks), key=lambda clock: clock.evidence.value)


def holds_numbers(table: Table, column: int) -> bool:
    """Return whether any of a column's first cells is a number. The sensor may have been off."""
    return any(map(is_number, table.head(column)))


def keeps_time(clock: Clock, readings: Array, stamped: bool) -> bool:
    """Return whether the readings advance as those of a clock would."""
    if clock.evidence is Evidence.NAME:
        return True
    steps = np.diff(readings[~np.isnan(readings)])
    if not steps.size:
        return False
    if clock.evidence is Evidence.POSITION:
        return bool((steps > 0).all()) and is_regular(steps)
    return bool(np.mean(steps > 0) >= _MOST or (stamped and np.mean(steps < 0) >= _MOST))


def is_regular(steps: Array) -> bool:
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= _JITTER * usual) >= _MOST)


def in_seconds(table: Table, clock: Clock, readings: Array, unit: str | None) -> Array:
    """Return the seconds since the earliest reading. `unit` overrules the column's name."""
    column, known = clock.columns[0], np.unique(readings[~np.isnan(readings)])
    if len(known) < 2:
        raise FileFormatError(
            f"In {table.source}, {table.label(column)} holds no time that advances. Set data.time "
            "to another column, or to null to take the rows as evenly spaced."
        )
    elapsed = readings - known[0]
    if table.stamped:
        return elapsed
    if unit is not None:
        return elapsed * _SECONDS[check_choice(unit, "data.time_unit", _SYMBOLS)]
    stem, unit = _stem_and_unit(table.names[column])
    if _is_unit(stem):
        unit = stem
    if unit in _SECONDS:
        return elapsed * _SECONDS[unit]
    if clock.evidence is Evidence.POSITION:
        return elapsed
    steps = np.diff(known)
    milliseconds = 1e3 * steps[steps < 1.5 * np.median(steps)].mean()
    is_round = milliseconds > 0.5 and abs(milliseconds - round(milliseconds)) < 0.05
    if unit:
        doubt = f"has the unknown unit {unit!r}"
    elif 20_000 < known[0] < 80_000 and milliseconds < 1e3 and not is_round:
        doubt = "may hold a spreadsheet's dates, in days"
    elif known[0] > 1e11:
        doubt = "is too large for a date in seconds"
    else:
        return elapsed
    raise FileFormatError(
        f"{table.place(0)}: {table.label(column)} {doubt}. Set data.time_unit to one of "
        f"{', '.join(_SYMBOLS)}."
    )


def _with_partner(table: Table, column: int, stamps: list[int]) -> tuple[int, ...]:
    """Return the column, or the neighbouring date and time of day that it is one of."""
    dates = [c for c in stamps if not any(":" in cell for cell in table.head(c))]
    times = [
        c for c in stamps if are_stamps([re.sub(r"^(?!\d+:).*", "", s) for s in table.head(c)])
    ]
    pairs = ((date, time) for date in dates for time in times if abs(date - time) == 1)
    return next((pair for pair in pairs if column in pair), (column,))


def _is_unit(stem: str) -> bool:
    """Return whether a name is a unit of time. A lone h or d is more often a signal."""
    return len(stem) > 1 and stem in _SECONDS


def _stem_and_unit(name: str) -> tuple[str, str]:
    """Split a name into its stem and its unit, which may also be its last word, as in time_ms."""
    stem, unit = split_unit(name)
    start, _, last = stem.replace("/", " ").rpartition(" ")
    return (start.strip(), last) if start and not unit and last in _SECONDS else (stem, unit)
