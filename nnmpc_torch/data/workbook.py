"""Read Excel workbooks. A sheet becomes lines of text, whose header is found as in a CSV file."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from nnmpc_torch.data import table
from nnmpc_torch.data.delimited import TextTable
from nnmpc_torch.data.table import Format, check_bytes
from nnmpc_torch.errors import FileFormatError, NNMPCError

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_EMPTY_CELLS = 10**6  # in a sheet, beyond the number of its filled cells
_EMPTY_CELL = re.compile(rb"<c [^<>]*(?:/>|></c>)")


class SheetTable(TextTable):
    line_word = "row"

    def __init__(self, path: Path, sheet: str, lines: list[str], given: Format) -> None:
        self.sheet = sheet
        super().__init__(f"{path}, sheet {sheet!r}", lines, replace(given, delimiter="\t"))


def read_sheets(path: Path, given: Format) -> tuple[list[SheetTable], list[str]]:
    """Return the tables on `given.sheet` or on all sheets, and why each other sheet has none."""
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


def _lines(path: Path, sheet: ReadOnlyWorksheet, decimal: str) -> list[str]:
    _check_empty_cells(path, sheet)
    sheet.reset_dimensions()  # some exporters state a wrong size
    filled, size, width = dict[int, str](), 0, 0
    for index, row in enumerate(sheet.iter_rows(values_only=True)):
        if line := "\t".join(_text(cell, decimal) for cell in _trimmed(row)).rstrip("\t"):
            filled[index] = line
            # A shared string or a far cell takes much more room here than in the file.
            size, width = size + len(line), max(width, line.count("\t"))
            check_bytes(path, size + width * (index + 1))
        if index >= table.MAX_ROWS + 2:
            filled[index] = line
            break  # the table refuses it
    lines = (filled.get(index, "") for index in range(max(filled, default=-1) + 1))
    return [line + "\t" * (width - line.count("\t")) for line in lines]


def _check_empty_cells(path: Path, sheet: ReadOnlyWorksheet) -> None:
    """Refuse a sheet with too many formatted empty cells, which parse as slowly as numbers."""
    excess = 0
    with sheet._get_source() as xml:  # openpyxl has no public way to a sheet's bytes
        while excess <= MAX_EMPTY_CELLS and (chunk := xml.read(2**20)):
            excess += len(_EMPTY_CELL.findall(chunk)) - chunk.count(b"</v>") - chunk.count(b"</is>")
    if excess > MAX_EMPTY_CELLS:
        raise FileFormatError(
            f"{path}, sheet {sheet.title!r}, has over {MAX_EMPTY_CELLS:,} more formatted empty "
            "cells than filled ones. Delete the unused rows and columns, or export it as CSV."
        )


def _trimmed(row: Sequence[object]) -> Sequence[object]:
    """Cut off the empty cells at the end, of which one formatted cell can make 16,000."""
    left = len(row) - row.count(None)
    for end, cell in enumerate(row):
        if not left:
            return row[:end]
        if cell is not None:
            left -= 1
    return row


def _text(cell: object, decimal: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return "1" if cell else "0"
    if isinstance(cell, int | float):
        return str(cell).replace(".", decimal)
    if isinstance(cell, datetime.timedelta):
        cell = datetime.datetime(2000, 1, 1) + cell
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
