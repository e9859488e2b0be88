"""CSV, TSV and white-space separated text."""

from __future__ import annotations

import csv
import re
from array import array
from itertools import islice
from pathlib import Path

import numpy as np

from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.learning.logs.layout import filled, find_layout, is_comment, split
from nnmpc_torch.learning.logs.table import Format, Table
from nnmpc_torch.learning.logs.timestamps import elapsed_seconds
from nnmpc_torch.support.checks import Array, check_choice
from nnmpc_torch.support.text import read_text

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:G\d{3})+(?:D\d*)?"  # G groups thousands, and D is the decimal mark


class TextTable(Table):
    def __init__(self, path: Path, given: Format) -> None:
        self.path, self._given, self.names = path, given, []
        # A code page can change only the names: digits are the same in all of them.
        text = read_text(path, given.encoding, fallback="cp1252")
        self.check_size(text.count("\n") - 1)
        self._lines = text.split("\n")
        try:
            self._layout = find_layout(path, self._lines, given)
        except csv.Error as error:
            raise FileFormatError(f"{path} is not a table ({error}). Export it as CSV.") from error
        self.names = self._layout.names
        self.check_size(0)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self._line_numbers[row]}"

    def read(self, columns: list[int], time: int | None) -> tuple[Array, Array | None]:
        cells = self._cells([*columns, *([] if time is None else [time])])
        seconds = None
        if time is not None and re.search(r"\d[-/:]\d|\d\.\d+\.\d", cells[time][0]):
            seconds = elapsed_seconds(cells.pop(time), self._given.time_format, self.place)
            self.stamped = True
        decimal = self._decimal_mark(cells)
        numbers = {column: self._numbers(column, texts, decimal) for column, texts in cells.items()}
        values = np.stack([numbers[column] for column in columns], axis=1)
        return values, seconds if time is None else numbers.get(time, seconds)

    def _cells(self, columns: list[int]) -> dict[int, list[str]]:
        layout, cells = self._layout, {column: list[str]() for column in columns}
        self._line_numbers = array("l")
        lines = islice(self._lines, layout.first, None)
        # Comments are blanked first, since a quote in one would swallow the lines after it.
        reader = split(
            ("" if is_comment([s.split(layout.delimiter)[0]]) else s for s in lines),
            layout.delimiter,
        )
        number = layout.first
        try:
            for number, row in enumerate(reader, start=layout.first + 1):
                if reader.line_num + layout.first != number:  # type: ignore[attr-defined]
                    raise csv.Error("a quote is left open")
                if not (count := filled(row)):
                    continue
                if count > len(self.names) or len(row) < layout.fewest:
                    raise FileFormatError(
                        f"{self.path}, line {number}, has {count} fields where {len(self.names)} "
                        "are expected. Mend or remove it; decimal commas need another delimiter."
                    )
                self._line_numbers.append(number)
                for column, texts in cells.items():
                    texts.append(row[column] if column < count else "")
        except csv.Error as error:
            raise FileFormatError(f"{self.path}, line {number}: {error}. Mend it.") from error
        return cells

    def _decimal_mark(self, cells: dict[int, list[str]]) -> str:
        if self._given.decimal is not None:
            return check_choice(self._given.decimal, "data.decimal", (".", ","))
        with_comma = [
            (row, s) for texts in cells.values() for row, s in enumerate(texts) if "," in s
        ]
        if not with_comma:
            return "."
        for mark, other in (".,", ",."):
            if re.search(
                rf"\d\{other}\d{{3}}\{mark}\d", "\n".join(s for _, s in with_comma[:1000])
            ):
                return mark
        grouped = re.compile(_GROUPED.replace("G", ",").replace("D", r"\."))
        has_points = any("." in s for texts in cells.values() for s in texts)
        if has_points or all(grouped.fullmatch(s.strip()) for _, s in with_comma):
            row, text = with_comma[0]
            raise FileFormatError(
                f"{self.place(row)}: the comma in {text!r} may mark decimals or thousands. Set "
                "data.decimal to \"','\" or \"'.'\"."
            )
        return ","

    def _numbers(self, column: int, texts: list[str], decimal: str) -> Array:
        other = "." if decimal == "," else ","
        grouped = re.compile(
            _GROUPED.replace("G", f"[{other} \xa0\u202f']").replace("D", "\\" + decimal)
        )

        def number(text: str) -> float:
            text = text.strip().replace("−", "-")
            if grouped.fullmatch(text):
                text = re.sub(f"[{other} \xa0\u202f']", "", text)
            try:
                if other in text or "_" in text:
                    return np.nan
                return float(text.replace(",", ".").replace("D", "E"))
            except ValueError:
                return np.nan

        values = np.fromiter(map(number, texts), float, len(texts))
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            text = texts[bad[0]].strip()
            fault = f"holds {text[:40]!r}, not a finite number" if text else "is empty"
            raise FileFormatError(
                f"{self.place(bad[0])}: {self.label(column)} {fault} ({bad.size} such rows in "
                "all). Fill it in, or split the file there into separate experiments."
            )
        return values
