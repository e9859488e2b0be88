"""Convert dates and times of day to seconds."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array

_REMEDY = "Set data.time_format, such as \"'%d/%m/%Y %H:%M:%S'\"."
# How each month's name starts, in English and German. `strptime` would follow the locale.
_MONTHS = (
    *("jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun"),
    *("jul", "aug", "sep", "oct|okt", "nov", "dec|dez"),
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? "
_ZONE = r" ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
_CLOCK = rf"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?(?:{_ZONE})?"
_DATE = (
    rf"\d+[-/.]\d+[-/.]\d+|(?:{_WEEKDAY})?"
    rf"(?:\d+\.?[-/ ]?{_MONTH}[-/, ]{{0,2}}\d+|{_MONTH}[-/ ]+\d+[-/, ]+\d+)"
)
STAMP = re.compile(
    rf"{_CLOCK}|(?:{_DATE})(?:(?:,? +|[T:_]){_CLOCK})?|{_WEEKDAY}{_MONTH} +\d+ {_CLOCK} \d{{4}}",
    re.IGNORECASE,
)


def are_stamps(cells: list[str]) -> bool:
    """Return whether most cells are dates or times of day. 1.234.567 counts as a number."""
    stamps = (s for s in cells if STAMP.fullmatch(s) and not re.fullmatch(r"\d+(\.\d{3})+", s))
    return 2 * sum(1 for _ in stamps) > len(cells)


def elapsed_seconds(
    parts: list[list[str]], pattern: str | None, place: Callable[[int], str]
) -> Array:
    """Return the seconds since the first stamp, with NaN for a cell that is no stamp.

    `parts` is one column, or a date and a time of day. Day and month may be in either order if it
    changes nothing.
    """
    texts = [text.strip() for text in parts[0]]
    if len(parts) > 1:
        texts = [f"{date} {time.strip()}" for date, time in zip(texts, parts[1], strict=True)]
    stamps, patterns = (texts, [pattern]) if pattern else _spelled_alike(texts)
    readings = [_parse(stamps, candidate) for candidate in patterns]
    fewest = min((np.isnan(seconds).sum() for seconds in readings), default=len(texts))
    readings = [seconds for seconds in readings if np.isnan(seconds).sum() == fewest]
    if 2 * fewest >= len(texts):
        row = int(np.isnan(readings[0]).argmax()) if readings else 0
        wanted = f"a time of the form {pattern!r}" if pattern else "a time"
        raise FileFormatError(f"{place(row)}: {texts[row]!r} is not {wanted}. {_REMEDY}")
    if len(parts) > 1:  # the time of day alone would do, and it agrees with the shorter reading
        return min(readings, key=lambda seconds: np.nanmax(np.abs(seconds)))
    if not np.array_equal(readings[0], readings[-1], equal_nan=True):
        raise FileFormatError(
            f"{place(0)}: in {texts[0]!r} the day or the month may be first. {_REMEDY}"
        )
    return readings[0]


def _parse(stamps: list[str], pattern: str) -> Array:
    try:
        series = pd.Series(stamps, dtype=object)
        series[series.isin(("now", "today"))] = ""  # pandas would read the computer's clock
        parsed = pd.to_datetime(series, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:  # the latter for a field that is given twice
        cause = "a field is repeated" if isinstance(error, re.error) else error
        raise InvalidInputError(f"{pattern!r} is not a time format ({cause}). {_REMEDY}") from error
    known = np.flatnonzero(parsed.notna())
    if not known.size:
        return np.full(len(stamps), np.nan)
    seconds = (parsed - parsed.iloc[known[0]]).dt.total_seconds().to_numpy(copy=True)
    if pattern.startswith(("%H", "%I")) and "%d" not in pattern:  # it starts again at midnight
        seconds[known[1:]] += 86400 * np.cumsum(np.diff(seconds[known]) < -43200)
    return seconds


def _spelled_alike(stamps: list[str]) -> tuple[list[str], list[str]]:
    """Return the stamps in one spelling, and the patterns that this spelling may have."""
    example = next((row for row, stamp in enumerate(stamps) if STAMP.fullmatch(stamp)), 0)
    if re.search(_MONTH, stamps[example], re.IGNORECASE):
        stamps = _with_numbered_months(stamps)
    stamps = [stamp.removesuffix("UTC").removesuffix("GMT").rstrip() for stamp in stamps]
    is_iso = re.match(r"\d{4}-\d\d-\d\d(?!.*[Mm]$)", stamps[example])
    # A fraction of a second may be left out where it is zero.
    if re.search(r":\d\d,\d" if is_iso else r":\d\d[.,]\d", "\n".join(stamps)):
        seconds = re.compile(r"(\d:\d\d:\d\d)(?:[.,](\d+))?")
        stamps = [seconds.sub(lambda m: f"{m[1]}.{m[2] or 0}", stamp) for stamp in stamps]
    return stamps, ["ISO8601"] if is_iso else _patterns(stamps[example])


def _with_numbered_months(stamps: list[str]) -> list[str]:
    """Respell each stamp, so that 14-Mar-24 08:00 becomes 2024-03-14 08:00."""
    clock = re.compile(rf"(?<!\d)(?=\d\d?:){_CLOCK}", re.IGNORECASE)

    @cache
    def numbered(date: str) -> str:
        months = [n for n, name in enumerate(_MONTHS, 1) if re.search(name, date, re.IGNORECASE)]
        numbers = re.findall(r"\d+", date)
        if len(months) != 1 or len(numbers) != 2:
            return "no date"
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        if len(year) <= 2:
            year = ("19" if year >= "69" else "20") + year  # as in strptime
        return f"{year}-{months[0]:02}-{day:0>2}"

    def respelled(stamp: str) -> str:
        if (time := clock.search(stamp)) is None:
            return numbered(stamp)
        return f"{numbered(stamp[: time.start()] + stamp[time.end() :])} {time[0]}"

    return list(map(respelled, stamps))


def _patterns(stamp: str) -> list[str]:
    twelve, zone = re.search(r" ?[AaPp][Mm]", stamp), re.search(rf":[^-+Z]*?({_ZONE})$", stamp)
    clock = "%I:%M" if twelve else "%H:%M"
    if re.search(r"\d:\d\d:\d", stamp):
        clock += ":%S"
    if re.search(r":\d\d\.\d", stamp):
        clock += ".%f"
    if twelve:
        clock += " %p" if twelve[0].startswith(" ") else "%p"
    if zone:
        clock += " %z" if zone[1].startswith(" ") else "%z"
    date = re.match(r"(\d+)([-/.])\d+\2(\d+)(,? +|[T:_]?)", stamp)
    if date is None:
        # "12:30" alone may be hours and minutes, or minutes and seconds.
        return [clock] if "%S" in clock else []
    year = "%Y" if len(date[3]) == 4 else "%y"
    orders = [("%Y", "%m", "%d")] if len(date[1]) == 4 else [("%d", "%m", year), ("%m", "%d", year)]
    return [date[2].join(order) + (date[4] + clock if date[4] else "") for order in orders]
