"""One file as an evenly sampled experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.learning.logs.arrays import ArrayTable
from nnmpc_torch.learning.logs.clock import in_seconds, time_column, usual_step
from nnmpc_torch.learning.logs.delimited import TextTable
from nnmpc_torch.learning.logs.table import MAX_ROWS, Format, check_bytes
from nnmpc_torch.support.checks import Array, check_positive
from nnmpc_torch.support.files import PathLike, existing_file


@dataclass(frozen=True, eq=False)
class Experiment:
    """`inputs` (T, m) and `exogenous` (T, q) are held until the next sample of `outputs` (T, p)."""

    inputs: Array
    outputs: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    sample_time: float | None
    exogenous: Array = field(default_factory=lambda: np.empty((0, 0)))
    exogenous_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.exogenous.shape[1]:
            object.__setattr__(self, "exogenous", np.empty((len(self.inputs), 0)))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: slice) -> Experiment:
        u, y, d = self.inputs[rows], self.outputs[rows], self.exogenous[rows]
        return replace(self, inputs=u, outputs=y, exogenous=d)


def read_experiment(
    path: PathLike,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    *,
    time: str | int | None = "auto",
    sample_time: float | None = None,
    max_gap: float = 1.5,
    given: Format | None = None,
) -> Experiment:
    """Columns go by name or index. `time="auto"` takes a column that is named like one.

    Time steps above `max_gap` times the usual one are refused; the rest are resampled.
    """
    file = existing_file(path)
    check_bytes(file, file.stat().st_size)
    if file.suffix.lower() in (".xls", ".xlsx", ".ods"):
        raise FileFormatError(f"{file} is a spreadsheet. Export it as CSV.")
    kind = ArrayTable if file.suffix.lower() in (".mat", ".npz") else TextTable
    given = given or Format()
    table = kind(file, given)
    columns = [table.column(key) for key in (*inputs, *outputs)]
    if not inputs or not outputs or len(set(columns)) < len(columns):
        raise InvalidInputError("data.inputs and data.outputs each need columns of their own.")
    clock = time_column(table, time, columns)
    values, seconds = table.read(columns, clock)
    if len(values) < 3:
        raise FileFormatError(f"{file} has only {len(values)} rows of data.")
    if sample_time is not None:
        sample_time = check_positive(sample_time, "data.sample_time")
    u, y = values[:, : len(inputs)], values[:, len(inputs) :]
    if clock is not None and seconds is not None:
        seconds = in_seconds(table, clock, seconds, given.time_unit)
        usual = usual_step(table, seconds, check_positive(max_gap, "data.max_gap"))
        sample_time = sample_time or usual
        u, y = _resample(seconds, u, y, sample_time)
    names = tuple(table.label(column) for column in columns)
    return Experiment(u, y, names[: len(inputs)], names[len(inputs) :], sample_time)


def _resample(seconds: Array, u: Array, y: Array, step: float) -> tuple[Array, Array]:
    """Outputs are interpolated. Inputs are held, then averaged over each new step."""
    if np.abs(np.diff(seconds) / step - 1).max() < 0.01:
        return u, y
    if seconds[-1] / step > MAX_ROWS:
        raise InvalidInputError(
            f"data.sample_time={step:g} gives over {MAX_ROWS:,} rows; raise it."
        )
    edges = step * np.arange(int(seconds[-1] / step + 0.01) + 2)
    known = np.r_[seconds, seconds[-1] + 2 * step]
    integral = np.vstack([np.zeros(u.shape[1]), np.cumsum(np.diff(known)[:, None] * u, axis=0)])
    held = np.diff([np.interp(edges, known, column) for column in integral.T]).T / step
    outputs = np.array([np.interp(edges[:-1], seconds, column) for column in y.T]).T
    return held.clip(u.min(axis=0), u.max(axis=0)), outputs
