"""What every log format is read into, and how its columns are named."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array

MAX_BYTES = 500 * 10**6
MAX_ROWS = 5 * 10**6
MAX_COLUMNS = 1000


@dataclass(frozen=True)
class Format:
    """What to assume where a file is ambiguous. None is to find out, or to refuse."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    time_format: str | None = None
    time_unit: str | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            kind, form = (bool, "true or false") if name == "header" else (str, "text, in quotes")
            if value is not None and not isinstance(value, kind):
                raise InvalidInputError(f"data.{name} must be null or {form}; got {value!r}.")


class Table(ABC):
    """`names` has one entry per column, empty where the file gives none."""

    path: Path
    names: list[str]
    stamped = False  # whether `read` found dates or times of day, which it gives in seconds

    @abstractmethod
    def read(self, columns: list[int], time: int | None) -> tuple[Array, Array | None]:
        """Finite values (rows, columns), and the time column."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row that `read` returned stands in the file."""

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column}"

    def column(self, key: object) -> int:
        """By its index from 0, its name, or its name without regard to case or a unit."""
        if isinstance(key, int) and not isinstance(key, bool):
            if not 0 <= key < len(self.names):
                raise FileFormatError(
                    f"{self.path} has columns 0 to {len(self.names) - 1}, so no column {key}."
                )
            return key
        spellings: tuple[Callable[[str], str], ...] = (str, _loose, lambda n: split_unit(n)[0])
        for spelling in spellings:
            wanted = str(key) if spelling is str else _loose(str(key))
            found = [i for i, name in enumerate(self.names) if name and spelling(name) == wanted]
            if len(found) == 1:
                return found[0]
            if found:
                raise FileFormatError(
                    f"In {self.path}, {key!r} names each of the columns {found}. Give its index."
                )
        if not any(self.names):
            raise FileFormatError(
                f"{self.path} has no header, so no column {key!r}. Give indices, from 0."
            )
        hint = "" if "".join(self.names).isascii() else " If these look garbled, set data.encoding."
        raise FileFormatError(f"{self.path} has no column {key!r}. It has {self.names[:40]}.{hint}")

    def check_size(self, rows: int) -> None:
        if rows > MAX_ROWS or len(self.names) > MAX_COLUMNS:
            raise FileFormatError(
                f"{self.path} is beyond the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} "
                "columns. Thin it out, or split it into several files."
            )


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise FileFormatError(
            f"{path} holds {size // 10**6:,} MB or more, and the limit is {MAX_BYTES // 10**6} MB. "
            "Thin it out, or split it into several files."
        )


def split_unit(name: str) -> tuple[str, str]:
    """ "Time (s)" gives ("time", "s")."""
    match = re.fullmatch(r"(.+?) ?[(\[](.*)[)\]]", _loose(name))
    return (match[1], match[2].strip()) if match else (_loose(name), "")


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
