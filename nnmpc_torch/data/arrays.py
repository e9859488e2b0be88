"""Read MAT and NPZ files."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import io

from nnmpc_torch.data.matlab import load_mat
from nnmpc_torch.data.table import HEAD_ROWS, Format, Table, check_bytes
from nnmpc_torch.errors import FileFormatError, NNMPCError
from nnmpc_torch.support.checks import Array, check_choice

_OBJECTS_HINT = (
    " The MATLAB objects {} cannot be read; save a table as table2struct(T, 'ToScalar', true)."
)


class ArrayTable(Table):
    """A table of arrays. A vector is a column, and a matrix `m` gives `m.0`, `m.1` and so on."""

    line_word = "row"

    def __init__(self, path: Path, given: Format) -> None:
        self.source = str(path)
        content, objects = _load(path)
        variables = dict(_numeric(content, ""))
        self._left_out = _OBJECTS_HINT.format(objects) if objects else ""
        if given.variable is not None:
            name = check_choice(given.variable, "data.variable", variables)
            variables = {name: variables[name]}
        if not variables:
            raise FileFormatError(f"{path} holds no real vector or matrix.{self._left_out}")
        self._variables = list(variables)
        columns: dict[str, np.ndarray] = {}
        for name, value in variables.items():
            if value.ndim == 1:
                columns[name] = value
            else:  # time runs along the longer side
                along = value.T if value.shape[0] >= value.shape[1] else value
                columns |= {f"{name}.{index}": column for index, column in enumerate(along)}
        self.names, self._columns = list(columns), list(columns.values())
        self.check_size(max(map(len, self._columns)))

    def column(self, key: object) -> int:
        if isinstance(key, int) and len(self._variables) > 1:
            raise FileFormatError(
                f"{self.source} holds the variables {self._variables}, so an index is ambiguous. "
                "Give names, or set data.variable."
            )
        try:
            return super().column(key)
        except FileFormatError as error:
            raise FileFormatError(f"{error}{self._left_out}") from None

    def head(self, column: int) -> list[str]:
        return [str(float(value)) for value in self._columns[column][:HEAD_ROWS]]

    def length(self, column: int) -> int:
        return len(self._columns[column])

    def read(
        self, columns: Sequence[int], time: Sequence[int] = (), texts: Sequence[int] = ()
    ) -> tuple[Array, Array | None]:
        wanted = [*columns, *time]
        lengths = {self.names[column]: len(self._columns[column]) for column in wanted}
        if len(set(lengths.values())) > 1:
            raise FileFormatError(
                f"In {self.source} the lengths differ: {lengths}. Trim them alike."
            )
        values = np.stack([self._columns[column] for column in wanted], axis=1).astype(float)
        values[~np.isfinite(values)] = np.nan
        self.lines = np.arange(1, len(values) + 1)
        return values[:, : len(columns)], values[:, -1] if time else None


def _load(path: Path) -> tuple[Mapping[str, object], list[str]]:
    try:
        if path.suffix.lower() == ".mat":
            return load_mat(path)
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as content:
            return dict(content), []
    except NNMPCError:
        raise
    except Exception as error:  # each reader has many ways to say that a file is damaged
        raise FileFormatError(
            f"{path} cannot be read ({error}). Save plain numeric arrays, with numpy.savez or "
            "with MATLAB's save -v7."
        ) from error


def _numeric(content: Mapping[str, object], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in content.items():
        if isinstance(value, io.matlab.MatlabOpaque | io.matlab.MatlabFunction):
            continue
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            if value.size > 1 and value.squeeze().ndim <= 2:
                yield prefix + name, value.squeeze()
