"""Read CSV, TSV and text that is separated by white space."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from nnmpc_torch.data import layout
from nnmpc_torch.data.table import HEAD_ROWS, Format, Table
from nnmpc_torch.data.timestamps import are_stamps, elapsed_seconds
from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.support.checks import Array, check_choice
from nnmpc_torch.support.text import read_text

_BATCH = 1024  # cells that are converted at once, unless one of them is not a plain number
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:G\d{3})+(?:D\d*)?"  # G groups thousands, and D is the decimal mark


class TextTable(Table):
    def __init__(self, source: str, lines: list[str], given: Format) -> None:
        self.source, self._lines, self._given = source, lines, given
        self.names = []
        self.check_size(len(lines) - 2)
        try:
            self._layout = layout.find_layout(source, lines, given)
        except csv.Error as error:
            raise FileFormatError(
                f"{source} is not a table ({error}). Export it as CSV."
            ) from error
        self.names = self._layout.names
        self.check_size(0)

    @classmethod
    def load(cls, path: Path, given: Format) -> TextTable:
        # A code page can change only the names: digits are the same in all of them.
        lines = read_text(path, given.encoding, fallback="cp1252").split("\n")
        layout.join_quoted(lines)
        return cls(str(path), lines, given)

    def head(self, column: int) -> list[str]:
        return [cell for row in self._head if (cell := row[column].strip())]

    def cells(self, column: int) -> list[str]:
        return self._cells[column]

    def read(
        self, columns: Sequence[int], time: Sequence[int] = (), texts: Sequence[int] = ()
    ) -> tuple[Array, Array | None]:
        self._cells = {column: list[str]() for column in (*columns, *time, *texts)}
        lines, targets = array("q"), list(self._cells.items())
        for number, row in self._rows():
            lines.append(number)
            for column, cells in targets:
                cells.append(row[column])
        self.lines = np.array(lines)
        self.stamped = bool(time) and self._holds_stamps(time[0])
        numeric_columns = columns if self.stamped else (*columns, *time)
        numeric = {column: self._cells[column] for column in numeric_columns}
        decimal = self._decimal_mark(numeric)
        numbers = {column: _numbers(cells, decimal) for column, cells in numeric.items()}
        values = np.stack([numbers[column] for column in columns], axis=1)
        if not self.stamped:
            return values, numbers[time[0]] if time else None
        parts = [self._cells[column] for column in time]
        return values, elapsed_seconds(parts, self._given.time_format, self.place)

    def _holds_stamps(self, column: int) -> bool:
        head = self.head(column)
        if self._given.time_format is not None or are_stamps(head):
            return True
        return bool(head and re.search(r"\d[-/:]\d|\d\.\d+\.\d", head[0]))

    @cached_property
    def _head(self) -> list[list[str]]:
        return [row for _, row in islice(self._rows(), HEAD_ROWS)]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row of data with its line's number, and with a cell for every name."""
        first, delimiter, width = self._layout.first, self._layout.delimiter, len(self.names)
        # Comments are blanked first, since a quote in one would swallow the lines after it.
        lines = (
            ""
            if line.lstrip().startswith(layout.COMMENT) and layout.is_comment(line.split(delimiter))
            else line
            for line in islice(self._lines, first, None)
        )
        reader, number = layout.split(lines, delimiter), first
        try:
            for number, row in enumerate(reader, start=first + 1):
                if reader.line_num + first != number:  # type: ignore[attr-defined]
                    raise csv.Error("a quote is left open")
                if not (count := layout.filled(row)):
                    continue
                if count > width or len(row) < self._layout.fewest:
                    raise FileFormatError(
                        f"{self.source}, line {number}, has {count} fields where {width} "
                        "are expected. Mend or remove it; decimal commas need another delimiter."
                    )
                yield number, row if count == width else row + [""] * (width - len(row))
        except csv.Error as error:
            raise FileFormatError(f"{self.source}, line {number}: {error}. Mend it.") from error

    def _decimal_mark(self, cells: dict[int, list[str]]) -> str:
        if self._given.decimal is not None:
            return check_choice(self._given.decimal, "data.decimal", (".", ","))
        # A quality string, such as "Bad, sensor fault", says nothing about the numbers.
        numeric = re.compile(r"[\W_]*+\d[\W\deEdD]*").fullmatch
        commas = ((row, s) for texts in cells.values() for row, s in enumerate(texts) if "," in s)
        with_comma = [(row, s) for row, s in commas if numeric(s)]
        if not with_comma:
            return "."
        sample = "\n".join(s for _, s in with_comma[:1000])
        for mark, other in ((".", ","), (",", ".")):
            if re.search(rf"\d\{other}\d{{3}}\{mark}\d", sample):
                return mark
        grouped = re.compile(_GROUPED.replace("G", ",").replace("D", r"\."))
        has_points = any("." in s and numeric(s) for texts in cells.values() for s in texts)
        if has_points or all(grouped.fullmatch(s.strip()) for _, s in with_comma):
            row, text = with_comma[0]
            raise FileFormatError(
                f"{self.place(row)}: the comma in {text!r} may mark decimals or thousands. Set "
                "data.decimal to \"','\" or \"'.'\"."
            )
        return ","


def _numbers(texts: list[str], decimal: str) -> Array:
    other = "." if decimal == "," else ","
    separator = f"[{other} \xa0\u202f']"
    grouped = re.compile(_GROUPED.replace("G", separator).replace("D", "\\" + decimal))

    def number(text: str) -> float:
        text = text.strip().replace("−", "-")
        if grouped.fullmatch(text):
            text = re.sub(separator, "", text)
        try:
            if other in text or "_" in text:
                return np.nan
            return float(text.replace(",", ".").replace("D", "E"))
        except ValueError:
            return np.nan

    def batch(cells: list[str]) -> list[float]:
        joined = "\n".join(cells)
        if other not in joined and "_" not in joined:
            with suppress(ValueError):
                return list(map(float, joined.replace(",", ".").split("\n")))
        return list(map(number, cells))

    values = np.empty(len(texts))
    for start in range(0, len(texts), _BATCH):
        values[start : start + _BATCH] = batch(texts[start : start + _BATCH])
    return np.where(np.isfinite(values), values, np.nan)
