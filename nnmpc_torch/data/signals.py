"""A file's signals, whether each has a column or they share one, as in a historian's export."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nnmpc_torch.data import screening
from nnmpc_torch.data.arrays import ArrayTable
from nnmpc_torch.data.clock import (
    Clock,
    Evidence,
    find_clocks,
    holds_numbers,
    in_seconds,
    keeps_time,
)
from nnmpc_torch.data.delimited import TextTable
from nnmpc_torch.data.layout import is_number
from nnmpc_torch.data.screening import Signal
from nnmpc_torch.data.table import MAX_COLUMNS, Columns, Format, Table, check_bytes
from nnmpc_torch.data.timestamps import are_stamps
from nnmpc_torch.data.workbook import read_sheets
from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.files import PathLike, existing_file

_TAG = re.compile(r".*(tag|name|point|variable|signal|item|sensor|channel|parameter|metric).*")
_NUMBERED_TAG = re.compile(r"tag[ _]?(id|index)?")
_VALUE = re.compile(r"(.*[ _.])?(value|val|reading|wert)")


@dataclass(frozen=True, eq=False)
class Signals:
    """The signals that were read from `table`. `time` has the time column's own faults."""

    table: Table
    each: list[Signal]
    clock: Clock | None
    time: Signal | None
    is_tagged: bool = False
    has_unit: bool = True  # whether the times are known or taken to be seconds

    def faults(self) -> list[str]:
        """Return a sentence for each kind of bad cell, with its lines."""
        return [
            f"{screening.places(self.table, signal.lines[rows])}: {signal.name} {fault}."
            for signal in filter(None, (self.time, *self.each))
            for fault, rows in signal.faults.items()
        ]


def open_tables(path: PathLike, given: Format) -> tuple[Sequence[Table], list[str]]:
    """Return a file's tables, and a sentence for each sheet that holds none."""
    file = existing_file(path)
    check_bytes(file, file.stat().st_size)
    suffix = file.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods"):
        raise FileFormatError(f"{file} is a spreadsheet of another kind. Save it as xlsx or CSV.")
    if suffix in (".xlsx", ".xlsm"):
        return read_sheets(file, given)
    if suffix in (".mat", ".npz"):
        return [ArrayTable(file, given)], []
    return [TextTable.load(file, given)], []


def read_columns(
    table: Table, columns: Sequence[int], time: str | int | None, unit: str | None
) -> Signals:
    ratings = {
        rating: rated
        for rating, rated in screening.quality_columns(table).items()
        if rating not in columns and set(rated) & set(columns)
    }
    clocks = [clock for clock in find_clocks(table, time, columns) if _may_keep_time(table, clock)]
    for clock in (*clocks, None):
        values, readings = table.read(columns, clock.columns if clock else (), list(ratings))
        if clock is None or (readings is not None and keeps_time(clock, readings, table.stamped)):
            break
    if len(values) < 3:
        raise FileFormatError(f"{table.source} has only {len(values)} rows of data.")
    found = _signals(table, columns, values, ratings, clock, readings, unit)
    if clock is not None and clock.evidence is Evidence.POSITION and unit is None:
        return replace(found, has_unit=False)
    return found


class Tags(Columns):
    """The signals of a table whose rows each hold a time, a tag and a value."""

    def __init__(self, table: Table, clock: Clock, tag: int, value: int, unit: str | None) -> None:
        ratings = {rating: [value] for rating in screening.quality_columns(table)}
        values, readings = table.read([value], clock.columns, [tag, *ratings])
        self._all = _signals(table, [value], values, ratings, clock, readings, unit)
        tags = [unicodedata.normalize("NFC", cell.strip()) for cell in table.cells(tag) or ()]
        self._codes, names = pd.factorize(np.array(tags, dtype=object))
        self.source, self.names = table.source, list(names)
        if len(names) > MAX_COLUMNS:
            raise FileFormatError(
                f"{table.source} has {len(names):,} tags in {table.label(tag)}, and the limit is "
                f"{MAX_COLUMNS:,}. Export fewer."
            )

    @classmethod
    def find(cls, table: Table, time: str | int | None, unit: str | None) -> Tags | None:
        if not isinstance(table, TextTable):
            return None
        ratings, names = screening.quality_columns(table), [n.casefold() for n in table.names]
        named = [column for column, name in enumerate(names) if _VALUE.fullmatch(name)]
        if not (clocks := find_clocks(table, time, named)):
            return None
        rest = [c for c in range(len(names)) if c not in (*clocks[0].columns, *ratings)]
        rest = [c for c in rest if table.head(c) and not are_stamps(table.head(c))]
        texts = [
            c for c in rest if _NUMBERED_TAG.fullmatch(names[c]) or not holds_numbers(table, c)
        ]
        numbers = [column for column in rest if column not in texts]
        tags = [column for column in texts if _TAG.fullmatch(names[column])]
        if tags and len(named) == 1:
            return cls(table, clocks[0], tags[0], named[0], unit)
        if texts and len(numbers) == 1:
            table.read(numbers, texts=texts)
            if not tags and any(map(is_number, set(table.cells(texts[0])))):
                return None  # a sensor that was off at first
            return cls(table, clocks[0], (tags or texts)[0], numbers[0], unit)
        return None

    def read(self, columns: Sequence[int]) -> Signals:
        """Return the readings of each of these tags, in the order of time."""
        (whole,) = self._all.each
        assert whole.seconds is not None
        each = []
        for column in columns:
            rows = np.flatnonzero((self._codes == column) & ~np.isnan(whole.seconds))
            rows = rows[np.argsort(whole.seconds[rows], kind="stable")]
            faults = {
                fault: own
                for fault, bad in whole.faults.items()
                if (own := np.flatnonzero(np.isin(rows, bad))).size
            }
            name = self.label(column)
            each.append(
                Signal(name, whole.values[rows], whole.lines[rows], whole.seconds[rows], faults)
            )
        return replace(self._all, each=each, is_tagged=True)


def _may_keep_time(table: Table, clock: Clock) -> bool:
    """Judge a clock on the first rows, to spare reading the file for one that plainly is none."""
    head = table.head(clock.columns[-1])
    return clock.evidence is Evidence.NAME or 2 * len(set(head)) > len(head)


def _signals(
    table: Table,
    columns: Sequence[int],
    values: Array,
    ratings: dict[int, list[int]],
    clock: Clock | None,
    readings: Array | None,
    unit: str | None,
) -> Signals:
    seconds, time = None, None
    if clock is not None and readings is not None:
        seconds = in_seconds(table, clock, readings, unit)
        name = screening.listed([table.label(column) for column in clock.columns])
        faults = screening.unreadable(seconds, table.cells(clock.columns[-1]))
        time = Signal(name, seconds, table.lines, seconds, faults)
    bad = {rating: screening.rated_bad(table.cells(rating) or []) for rating in ratings}
    each = []
    for column, numbers in zip(columns, values.T, strict=True):
        faults = screening.unreadable(numbers, table.cells(column))
        signal = Signal(table.label(column), numbers, table.lines, seconds, faults)
        for rating in (rating for rating, rated in ratings.items() if column in rated):
            if (rows := np.flatnonzero(bad[rating] & ~np.isnan(signal.values))).size:
                signal = signal.without(rows, f"is marked as bad in {table.label(rating)}")
        each.append(signal)
    return Signals(table, each, clock, time)
