"""The record that a kernel keeps of its iterations, and the table that shows it to a user."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import numpy as np

from nnmpc_torch.compiled.jit import inlined
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.solvers import settings
from nnmpc_torch.support.checks import Array

LOGGER = logging.getLogger("nnmpc_torch.solvers")


class IterationLog(Struct):
    """A solve has written `count` rows. Once `rows` is full, each new one replaces the last."""

    rows: Array
    count: int = variable(default=0)

    def kept_rows(self) -> Array:
        """Return a copy of the rows of the last solve."""
        return self.rows[: self.count].copy()

    @property
    def lost(self) -> int:
        """The number of rows that there was no room for."""
        return max(self.count - len(self.rows), 0)


def allocate_log(columns: int) -> IterationLog:
    return IterationLog(np.zeros((settings.LOG_ROWS, columns)))


@inlined
def claim_row(log: IterationLog) -> int:
    """Count one more row, and return its place in `rows`."""
    log.count += 1
    return min(log.count, len(log.rows)) - 1


def show(value: float, style: str) -> str:
    """Format a number of a row. NaN stands for one that does not apply."""
    return "-" if math.isnan(value) else format(value, style)


def table_lines(header: Sequence[str], rows: Sequence[Sequence[str]], lost: int) -> list[str]:
    """Align the cells in columns, and say how many rows were `lost`."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in (header, *rows)]
    if lost:
        lines.insert(-1, f"({lost} rows are left out)")
    return lines
