"""Dates and times of day as seconds."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array

_REMEDY = "Set data.time_format, such as \"'%d/%m/%Y %H:%M:%S'\"."


def elapsed_seconds(texts: list[str], pattern: str | None, place: Callable[[int], str]) -> Array:
    """Seconds since the first stamp. Day and month may be in either order if it changes nothing."""
    stamps = pd.Series(texts, dtype=object).str.strip()
    if pattern is None:  # one spelling for fractions of a second, whether a row has any or not
        stamps = stamps.str.replace(r"(\d:\d\d:\d\d)(?:[.,](\d+))?", _with_fraction, regex=True)
    readings, furthest = [], 0
    for candidate in [pattern] if pattern else _patterns(stamps.iloc[0]):
        try:
            parsed = pd.to_datetime(stamps, format=candidate, errors="coerce", utc=True)
        except (ValueError, re.error) as error:  # the latter for a field that is given twice
            cause = "a field is repeated" if isinstance(error, re.error) else error
            raise InvalidInputError(
                f"{candidate!r} is not a time format ({cause}). {_REMEDY}"
            ) from error
        if parsed.isna().any():
            furthest = max(furthest, int(parsed.isna().to_numpy().argmax()))
            continue
        seconds = (parsed - parsed.iloc[0]).dt.total_seconds().to_numpy(copy=True)
        if candidate.startswith(("%H", "%I")):  # a time of day starts again at midnight
            seconds[1:] += 86400 * np.cumsum(np.diff(seconds) < -43200)
        readings.append(seconds)
    if not readings:
        wanted = f"a time of the form {pattern!r}" if pattern else "a time"
        raise FileFormatError(f"{place(furthest)}: {texts[furthest]!r} is not {wanted}. {_REMEDY}")
    if not np.array_equal(readings[0], readings[-1]):
        raise FileFormatError(
            f"{place(0)}: in {texts[0]!r} the day or the month may be first. {_REMEDY}"
        )
    return readings[0]


def _with_fraction(match: re.Match[str]) -> str:
    return f"{match[1]}.{match[2] or 0}"


def _patterns(stamp: str) -> list[str]:
    if re.match(r"\d{4}-\d\d-\d\d(?!.*[Mm]$)", stamp):
        return ["ISO8601"]
    twelve = re.search(r" ?[AaPp][Mm]$", stamp)
    clock = ("%I" if twelve else "%H") + (":%M:%S.%f" if stamp.count(":") > 1 else ":%M")
    clock += twelve[0][:-2] + "%p" if twelve else ""
    date = re.match(r"(\d+)([-/.])\d+\2(\d+)([ T]?)", stamp)
    if date is None:
        # "12:30" alone may be hours and minutes, or minutes and seconds.
        return [clock] if stamp.count(":") > 1 else []
    year = "%Y" if len(date[3]) == 4 else "%y"
    orders = [("%Y", "%m", "%d")] if len(date[1]) == 4 else [("%d", "%m", year), ("%m", "%d", year)]
    return [date[2].join(order) + (date[4] + clock if date[4] else "") for order in orders]
