"""Excel workbooks. A sheet becomes lines of text, so that titles and headers are found alike."""

from __future__ import annotations

import datetime
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from nnmpc_torch.errors import FileFormatError, NNMPCError
from nnmpc_torch.learning.logs import table
from nnmpc_torch.learning.logs.delimited import TextTable
from nnmpc_torch.learning.logs.table import Format, check_bytes


class SheetTable(TextTable):
    line_word = "row"

    def __init__(self, path: Path, sheet: str, lines: list[str], given: Format) -> None:
        self.sheet = sheet
        super().__init__(f"{path}, sheet {sheet!r}", lines, replace(given, delimiter="\t"))


def read_sheets(path: Path, given: Format) -> tuple[list[SheetTable], list[str]]:
    """The tables on `given.sheet` or on all sheets, and why each other sheet holds none."""
    tables, refusals = [], []
    for name, lines in _load(path, given).items():
        try:
            tables.append(SheetTable(path, name, lines, given))
        except FileFormatError as error:
            refusals.append(str(error).replace(", or set data.delimiter", ""))
    if not tables:
        raise FileFormatError(" ".join(refusals) or f"{path} has no worksheet.")
    return tables, refusals


def _load(path: Path, given: Format) -> dict[str, list[str]]:
    import openpyxl  # only a workbook pays for this import

    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            names = _chosen(path, [sheet.title for sheet in book.worksheets], given.sheet)
            return {name: _lines(path, book[name], given.decimal or ".") for name in names}
    except NNMPCError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise FileFormatError(
            f"{path} cannot be read as a workbook ({error}). Save it as xlsx without a password, "
            "or export it as CSV."
        ) from error


def _chosen(path: Path, names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if named := [name for name in names if name.casefold() == str(sheet).casefold()]:
        return named
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    raise FileFormatError(f"{path} has no sheet {sheet!r}. Set data.sheet to one of {names}.")


def _lines(path: Path, sheet: Any, decimal: str) -> list[str]:
    sheet.reset_dimensions()  # some exporters state a wrong size
    lines, size, width = [], 0, 0
    for row in sheet.iter_rows(values_only=True):
        lines.append("\t".join(_text(cell, decimal) for cell in row).rstrip("\t"))
        # A shared string or a far cell takes much more room here than in the file.
        size, width = size + len(lines[-1]), max(width, lines[-1].count("\t"))
        check_bytes(path, size + width * len(lines))
        if len(lines) > table.MAX_ROWS + 2:
            break  # the table refuses it
    return [line + "\t" * (width - line.count("\t")) for line in lines]


def _text(cell: Any, decimal: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, int | float):
        return str(cell + 0).replace(".", decimal)  # adding 0 makes a number of TRUE
    if isinstance(cell, datetime.timedelta):
        cell = datetime.datetime(2000, 1, 1) + cell
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
