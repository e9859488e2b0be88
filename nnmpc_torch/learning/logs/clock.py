"""A log's time column: which it is, its unit, and its usual step."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.learning.logs.table import Table, split_unit
from nnmpc_torch.support.checks import Array, check_choice

_NAMES = ("t", "time", "timestamp", "time stamp", "datetime", "date time", "zeit")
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


def time_column(table: Table, time: str | int | None, taken: list[int]) -> int | None:
    if time != "auto":
        clock = None if time is None else table.column(time)
        if clock in taken:
            raise InvalidInputError("data.time is also among the inputs or outputs.")
        return clock
    for column, name in enumerate(table.names):
        stem = _stem_and_unit(name)[0]
        # A capital T is usually a temperature.
        if stem in _NAMES and (stem != "t" or name[0] == "t") and column not in taken:
            return column
    return None


def in_seconds(table: Table, column: int, readings: Array, unit: str | None) -> Array:
    """Seconds since the first reading. `unit` overrules the one in the column's name."""
    elapsed = readings - readings[0]
    if table.stamped:
        return elapsed
    if unit is not None:
        return elapsed * _SECONDS[check_choice(unit, "data.time_unit", _SYMBOLS)]
    if (unit := _stem_and_unit(table.names[column])[1]) in _SECONDS:
        return elapsed * _SECONDS[unit]
    milliseconds = 1e3 * elapsed[-1] / (len(elapsed) - 1)
    is_round = milliseconds > 0.5 and abs(milliseconds - round(milliseconds)) < 0.05
    if unit:
        doubt = f"has the unknown unit {unit!r}"
    elif 20_000 < readings[0] < 80_000 and milliseconds < 1e3 and not is_round:
        doubt = "may hold a spreadsheet's dates, in days"
    elif readings[0] > 1e11:
        doubt = "is too large for a date in seconds"
    else:
        return elapsed
    raise FileFormatError(
        f"{table.place(0)}: {table.label(column)} {doubt}. Set data.time_unit to one of "
        f"{', '.join(_SYMBOLS)}."
    )


def usual_step(table: Table, seconds: Array, max_gap: float) -> float:
    steps = np.diff(seconds)
    if (backwards := np.flatnonzero(steps <= 0)).size:
        raise FileFormatError(
            f"{table.place(backwards[0] + 1)}: time does not advance. Sort the rows and remove "
            "repeats, or set data.time=null to take the rows as evenly spaced."
        )
    usual = float(np.median(steps))
    if (gaps := np.flatnonzero(steps > max_gap * usual)).size:
        raise FileFormatError(
            f"{table.place(gaps[0] + 1)}: a gap of {steps[gaps[0]]:.4g} s, where the usual step is "
            f"{usual:.4g} s ({gaps.size} gaps in all). Split the file there into separate "
            f"experiments, or allow it with data.max_gap={steps.max() / usual + 0.1:.1f}."
        )
    return float(f"{steps.mean() if steps.max() < 1.5 * usual else usual:.6g}")


def _stem_and_unit(name: str) -> tuple[str, str]:
    """The unit may also be the last word, as in time_ms."""
    stem, unit = split_unit(name)
    start, _, last = stem.replace("/", " ").rpartition(" ")
    return (start.strip(), last) if start and not unit and last in _SECONDS else (stem, unit)
