"""Find a text log's delimiter, header and first row of data."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from nnmpc_torch.data.table import Format
from nnmpc_torch.data.timestamps import STAMP
from nnmpc_torch.errors import FileFormatError

_NUMBER = r"[-+−]?(\d[\d.,]*\d|\d[.,]?|[.,]\d+)([eEdD][-+]?\d+)?"
_VALUE = re.compile(rf"{_NUMBER}|{STAMP.pattern}", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(?:^|([,;\t| ])) *+"(?:[^"]|"")*+$')
_QUOTED_LINES = 200  # the most that one cell may span
COMMENT = ("#", "%", "//")
_SAMPLE_LINES = 400


@dataclass(frozen=True)
class TextLayout:
    """The layout of a text log, whose data starts at line index `first`.

    A row has at least `fewest` fields, and at most one for each name.
    """

    delimiter: str
    first: int
    names: list[str]
    fewest: int


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into fields. A space as the delimiter stands for any run of white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def filled(row: list[str]) -> int:
    """Return the number of fields, without the empty ones at the end."""
    count = len(row)
    while count and not row[count - 1].strip():
        count -= 1
    return count


def is_comment(row: list[str]) -> bool:
    # A spreadsheet's error values, such as #N/A, start like a comment.
    first = row[0].lstrip()
    return first.startswith(COMMENT) and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#{3,})", first)


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, re.sub(r"(?<=\d)[\s'](?=\d{3})", "", cell)))


def join_quoted(lines: list[str]) -> None:
    """Move a quoted cell's further lines up to its first, leaving blanks so that numbers hold."""
    for first in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        opening = _OPEN_QUOTE.search(lines[first])
        if opening is None or is_comment([re.split("[,;\t|]", lines[first])[0]]):
            continue
        delimiter, quotes = opening[1] or ",", lines[first].count('"')
        fields = lines[first].count(delimiter, 0, opening.start() + 1) + 1
        for last in range(first + 1, min(first + _QUOTED_LINES, len(lines))):
            row = lines[last].split(delimiter)
            quotes += lines[last].count('"')
            # Two stray quotes must not swallow the rows between them.
            is_data = len(row) >= fields and _count_values(row[:1]) and _count_values(row) >= 2
            if opening[1] and is_data:
                break
            if quotes % 2 == 0:
                joined = " ".join(lines[first : last + 1])
                lines[first : last + 1] = [joined] + [""] * (last - first)
                break


def find_layout(path: str, lines: list[str], given: Format) -> TextLayout:
    not_blank = ((index, line) for index, line in enumerate(lines) if line.strip(' \t,;|"'))
    sample = list(islice(not_blank, _SAMPLE_LINES))
    if given.delimiter is not None and len(given.delimiter) != 1:
        raise FileFormatError(f"data.delimiter must be one character; got {given.delimiter!r}.")
    bulk = [line for _, line in sample if not line.lstrip().startswith(COMMENT)]
    bulk = bulk[len(bulk) // 2 :]
    delimiter = given.delimiter or _delimiter(bulk)
    if not _value_share(bulk, delimiter):
        raise FileFormatError(
            f"{path} holds no rows with two or more numbers. Check the file, or set data.delimiter."
        )
    rows = [next(split([line], delimiter)) for _, line in sample]
    fewest = mode(filled(row) for row in split(bulk, delimiter))
    values = [0 if is_comment(row) else _count_values(row) for row in rows]
    regular = [count > 0 and len(row) >= fewest for count, row in zip(values, rows, strict=True)]
    # Data is where rows of values go on, but for comments; a title may hold a number too.
    plain = [i for i, row in enumerate(rows) if not is_comment(row)]
    starts = (i for n, i in enumerate(plain) if all(regular[j] for j in plain[n : n + 2]))
    start = next(starts, 0)
    texts = [i for i in range(min(start + 30, len(rows))) if _is_header(rows[i], fewest, delimiter)]
    labelled = [i for i in texts if not is_comment(rows[i])]
    if labelled and not any(values[i] == filled(rows[i]) for i in range(start, labelled[-1])):
        start = max(start, labelled[-1] + 1)  # what came before was "key, value" notes
    above = [i for i in labelled if i < start] or [i for i in texts if i < start][-1:]
    header = _names_row(rows, above)
    if given.header and header is None:
        header, start = start, start + 1
    elif given.header is None and header is None and _counts_columns(rows[start]):
        raise FileFormatError(
            f"{path}, line {sample[start][0] + 1}, may be data or the columns' numbers. Set "
            "data.header to true or false."
        )
    # A damaged row at the top is data all the same, so that it gets reported.
    for i in reversed(range(0 if header is None else header + 1, start)):
        if values[i] and (header is not None or values[i] == filled(rows[i])):
            start = i
    if start >= len(rows):
        raise FileFormatError(f"{path} has a header and no data.")
    names = [""] * fewest
    if header is not None and given.header is not False:
        names = _clean(rows[header], delimiter)
        if delimiter == " " and len(names) != fewest:
            raise FileFormatError(
                f"{path}, line {sample[header][0] + 1}, has {len(names)} names for {fewest} "
                "columns. Put quotes around names with spaces, or set data.header=false."
            )
    elif delimiter != " ":
        names = [""] * max(fewest, filled(rows[start]))
    return TextLayout(delimiter, sample[start][0], names, fewest)


def _delimiter(lines: list[str]) -> str:
    marks = "\t;,|"
    # White space also splits what tabs leave whole, such as a date and its time of day.
    if not _value_share(lines, "\t") or any(_is_spaced(row) for row in split(lines, "\t")):
        marks += " "
    return max(marks, key=lambda mark: _value_share(lines, mark))


def _is_spaced(row: list[str]) -> bool:
    """Return whether a field holds several numbers, as opposed to groups of thousands."""
    fields = (re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell).split() for cell in row)
    return any(len(f) > 1 and all(re.fullmatch(_NUMBER, word) for word in f) for f in fields)


def _count_values(row: list[str]) -> int:
    return sum(bool(_VALUE.fullmatch(cell.strip())) for cell in row)


def _value_share(lines: list[str], delimiter: str) -> float:
    """Return the share of fields that are values, summed over the rows that have two or more."""
    rows = [[cell for cell in next(split([line], delimiter)) if cell.strip()] for line in lines]
    return sum(_count_values(row) / len(row) for row in rows if _count_values(row) >= 2)


def _clean(row: list[str], delimiter: str) -> list[str]:
    names = [cell.strip() for cell in row[: filled(row)]]
    if is_comment(row):
        names[0] = names[0].lstrip("#%/ ").strip('"')
        if delimiter == " " and not names[0]:
            del names[0]
    return names


def _is_header(row: list[str], fewest: int, delimiter: str) -> bool:
    names = _clean(row, delimiter)
    missing = {name.lower() for name in names} <= {"", "nan", "na", "n/a", "#n/a", "null", "-"}
    is_wide_enough = len(names) >= fewest and len(names) - names.count("") > 1
    return not missing and not _count_values(names) and is_wide_enough


def _names_row(rows: list[list[str]], candidates: list[int]) -> int | None:
    """Return the last row of text, or the one before it if the last holds the units."""
    unit = re.compile(r"[(\[].*[)\]]|.{0,4}|.+/.+")
    if len(candidates) > 1 and all(unit.fullmatch(cell.strip()) for cell in rows[candidates[-1]]):
        if filled(rows[candidates[-2]]) >= filled(rows[candidates[-1]]):
            return candidates[-2]
    return candidates[-1] if candidates else None


def _counts_columns(row: list[str]) -> bool:
    """Return whether a row reads 0, 1, 2, … or 1, 2, 3, …, as a header of numbers would."""
    cells = [cell.strip() for cell in row[: filled(row)]]
    return any(cells == [str(i) for i in range(base, base + len(cells))] for base in (0, 1))
