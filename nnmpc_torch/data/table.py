"""The table that every log format is read into, and the ways to name its columns."""

from __future__ import annotations

import difflib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array

MAX_BYTES = 500 * 10**6
MAX_ROWS = 5 * 10**6
MAX_COLUMNS = 1000
HEAD_ROWS = 400  # enough to tell what a column holds


@dataclass(frozen=True)
class Format:
    """The user's statements about an ambiguous file. With None the reader finds out, or refuses."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    time_format: str | None = None
    time_unit: str | None = None
    variable: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            kind, form = (bool, "true or false") if name == "header" else (str, "text, in quotes")
            is_index = name == "sheet" and type(value) is int
            if value is not None and not isinstance(value, kind) and not is_index:
                raise InvalidInputError(f"data.{name} must be null or {form}; got {value!r}.")


class Columns:
    """Named columns. `names` has an entry for each, which is empty if the file gives none."""

    source: str  # the file, and the sheet if it has any
    names: list[str]

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column}"

    def column(self, key: object) -> int:
        """Find a column by its index from 0, its name, or its name without case or a unit."""
        if isinstance(key, int) and not isinstance(key, bool):
            if not 0 <= key < len(self.names):
                raise FileFormatError(
                    f"{self.source} has columns 0 to {len(self.names) - 1}, so no column {key}."
                )
            return key
        spellings = (
            (str(key), self.names),
            (_loose(str(key)), map(_loose, self.names)),
            (_loose(str(key)), (split_unit(name)[0] for name in self.names)),
        )
        for wanted, spelled in spellings:
            found = [i for i, name in enumerate(spelled) if self.names[i] and name == wanted]
            if len(found) == 1:
                return found[0]
            if found:
                raise FileFormatError(
                    f"In {self.source}, {key!r} names each of the columns {found}. Give its index."
                )
        if not any(self.names):
            raise FileFormatError(
                f"{self.source} has no header, so no column {key!r}. Give indices, from 0."
            )
        hint = "" if "".join(self.names).isascii() else " If these look garbled, set data.encoding."
        stems = {split_unit(name)[0]: name for name in self.names if name}
        if close := difflib.get_close_matches(_loose(str(key)), stems, n=1, cutoff=0.7):
            hint = f" Did you mean {stems[close[0]]!r}?{hint}"
        raise FileFormatError(
            f"{self.source} has no column {key!r}. It has {self.names[:40]}.{hint}"
        )


class Table(Columns, ABC):
    """Rows of cells. `lines`, `cells` and `place` are about the rows of the last `read`."""

    lines: NDArray[np.int64]  # where each row stands in the file, from 1
    line_word = "line"
    stamped = False  # whether `read` found dates or times of day, which it gives in seconds

    @abstractmethod
    def head(self, column: int) -> list[str]:
        """Return the filled cells in a column's first rows."""

    @abstractmethod
    def read(
        self, columns: Sequence[int], time: Sequence[int] = (), texts: Sequence[int] = ()
    ) -> tuple[Array, Array | None]:
        """Return values (rows, columns) and times (rows,), with NaN for an unreadable cell.

        `time` is one column, or a date and a time of day. `texts` are loaded for `cells` only.
        """

    def length(self, column: int) -> int | None:
        """Return a column's number of rows, if the format lets columns differ in it."""
        return None

    def cells(self, column: int) -> list[str] | None:
        """Return a column as it was written, or None if the format stores numbers."""
        return None

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def check_size(self, rows: int) -> None:
        if rows > MAX_ROWS or len(self.names) > MAX_COLUMNS:
            raise FileFormatError(
                f"{self.source} is beyond the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} "
                "columns. Thin it out, or split it into several files."
            )


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise FileFormatError(
            f"{path} holds {size // 10**6:,} MB or more, and the limit is {MAX_BYTES // 10**6} MB. "
            "Thin it out, or split it into several files."
        )


def split_unit(name: str) -> tuple[str, str]:
    """Return a name's stem and unit: "Time (s)" gives ("time", "s")."""
    match = re.fullmatch(r"(.+?) ?[(\[](.*)[)\]]", _loose(name))
    return (match[1], match[2].strip()) if match else (_loose(name), "")


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
