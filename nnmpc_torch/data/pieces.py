"""Cut a log where rows are missing, and sample each piece evenly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.data.screening import listed, places
from nnmpc_torch.data.table import MAX_ROWS, Table
from nnmpc_torch.errors import FileFormatError, InvalidInputError
from nnmpc_torch.support.checks import Array

_UNEVEN = 1.5  # from this many usual steps on, a step hides a missing row
_EVEN = 0.01  # steps within this share of the sample time need no resampling
_NEARLY_EVEN = 0.25  # the same, where a column is only guessed to be the time
_LISTED = 5  # gaps whose length is given


@dataclass(frozen=True, eq=False)
class Cuts:
    """The rows of each piece in the order of time, and the usual step between them.

    `gaps` says where the log was split for lack of rows, and `bridged` where it was not.
    """

    pieces: list[NDArray[np.int64]]
    step: float | None
    gaps: list[str]
    bridged: list[str]


def cut(
    table: Table,
    lines: NDArray[np.int64],
    seconds: Array | None,
    usable: NDArray[np.bool_],
    max_gap: float,
    unit: str = " s",
) -> Cuts:
    """Split a log at its gaps. `lines`, `seconds` and `usable` have an entry for each row."""
    if seconds is None:
        rows = np.flatnonzero(usable)
        return Cuts(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), None, [], [])
    timed = np.flatnonzero(~np.isnan(seconds))
    if np.median(np.diff(seconds[timed])) < 0:  # the newest row comes first
        timed = timed[::-1]
    if (backwards := np.flatnonzero(np.diff(seconds[timed]) <= 0)).size:
        raise FileFormatError(
            f"{places(table, lines[timed[backwards[:1] + 1]])}: time does not advance. Sort the "
            "rows and remove repeats, or set data.time=null to take the rows as evenly spaced."
        )
    rows = timed[usable[timed]]
    if len(rows) < 2:
        return Cuts([rows], None, [], [])
    steps, skipped = np.diff(seconds[rows]), np.abs(np.diff(rows)) - 1
    usual = float(np.median(steps))
    # A signal that is logged on every tenth row leaves nine out each time, and that is no gap.
    has_bad_rows = skipped > np.median(skipped)
    breaks = (steps > max_gap * usual) | (has_bad_rows & (max_gap < 2))
    if breaks.all():
        return Cuts(np.split(rows, len(rows)), usual, [], [])
    inner = steps[~breaks]
    step = float(f"{inner.mean() if inner.max() < _UNEVEN * usual else usual:.6g}")

    gaps, bridged, every = [], [], np.diff(seconds[timed])
    is_gap = (every > max_gap * usual) & (np.abs(np.diff(timed)) == 1)
    if is_gap.any():
        sizes = [f"{size:.6g}{unit}" for size in every[is_gap][:_LISTED]]
        what = f"{'gaps' if len(sizes) > 1 else 'a gap'} of {listed(sizes)}"
        if is_gap.sum() > _LISTED:
            what = f"{is_gap.sum():,} gaps of up to {every.max():.6g}{unit}"
        gaps.append(
            f"{places(table, lines[timed[1:][is_gap]])}: {what}, where the usual step is "
            f"{usual:.4g}{unit}."
        )
    if (is_bridged := ~breaks & ((steps > _UNEVEN * usual) | has_bad_rows)).any():
        bridged.append(
            f"{places(table, lines[rows[1:][is_bridged]])}: steps of up to "
            f"{steps[is_bridged].max():.6g}{unit} are interpolated across, as "
            f"data.max_gap={max_gap:g} allows."
        )
    return Cuts(np.split(rows, np.flatnonzero(breaks) + 1), step, gaps, bridged)


def is_even(seconds: Array, step: float, has_unit: bool) -> bool:
    tolerance = _EVEN if has_unit else _NEARLY_EVEN
    return bool(np.abs(np.diff(seconds) / step - 1).max() < tolerance)


def resample(seconds: Array, u: Array, y: Array, step: float) -> tuple[Array, Array]:
    """Return (u, y) at an even step: y is interpolated, and u is averaged over each step."""
    seconds = seconds - seconds[0]
    edges = step * np.arange(int(seconds[-1] / step + _EVEN) + 2)
    known = np.r_[seconds, seconds[-1] + 2 * step]
    integral = np.vstack([np.zeros(u.shape[1]), np.cumsum(np.diff(known)[:, None] * u, axis=0)])
    held = np.diff([np.interp(edges, known, column) for column in integral.T]).T / step
    outputs = np.array([np.interp(edges[:-1], seconds, column) for column in y.T]).T
    return held.clip(u.min(axis=0), u.max(axis=0)), outputs


def check_samples(duration: float, step: float) -> None:
    if duration / step > MAX_ROWS:
        raise InvalidInputError(
            f"data.sample_time={step:g} gives over {MAX_ROWS:,} rows; raise it."
        )
