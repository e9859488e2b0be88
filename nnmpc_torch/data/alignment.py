"""Put a historian's tags, each stamped on its own, onto the times of one of them."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.data.clock import is_regular
from nnmpc_torch.data.screening import Signal, places
from nnmpc_torch.data.table import Table
from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.support.checks import Array

_SAME_SCAN = 0.25  # readings this share of a step apart count as simultaneous


def align(
    table: Table, held: list[Signal], outputs: list[Signal], max_gap: float
) -> tuple[list[Signal], list[str], list[str]]:
    """Return the signals at the slowest output's times, and two lists of sentences.

    The first says where readings are missing, and the second where they were held or interpolated.
    """
    signals = [_without_repeats(table, signal) for signal in (*held, *outputs)]
    for signal in signals[len(held) :]:
        if len(signal.values) < 3:
            raise FileFormatError(f"{table.source} has under 3 readings of {signal.name}.")
    slowest = max(signals[len(held) :], key=lambda signal: np.median(np.diff(_times(signal))))
    grid, aligned, missing, remarks = _times(slowest), [], [], []
    slack = _SAME_SCAN * np.median(np.diff(grid))
    for index, signal in enumerate(signals):
        times, values, is_held = _times(signal), signal.values, index < len(held)
        if not times.size:
            raise FileFormatError(f"{table.source} has no reading of {signal.name} with a time.")
        last = (np.searchsorted(times, grid + slack, side="right") - 1).clip(0)
        # Of a faster tag's readings in this scan, take the first that is not early.
        last = np.minimum(last, np.searchsorted(times, grid))
        is_exact, steps = np.abs(times[last] - grid) <= slack, np.diff(times)
        is_known = grid + slack >= times[0]
        # An input that is stored only when it changes has no gaps.
        if not is_held or (len(steps) > 1 and is_regular(steps) and not _on_change(values, grid)):
            usual = np.median(steps)
            span = np.r_[steps, np.inf][last]
            is_fresh = is_held & (grid - times[last] < usual - slack)
            is_known &= is_exact | is_fresh | (span <= max_gap * usual)
        taken = values[last]
        if not is_held:
            taken = np.where(is_exact, taken, np.interp(grid, times, values))
        if not is_known.all():
            where = places(table, slowest.lines[~is_known])
            missing.append(f"{where}: {signal.name} has no reading at this time.")
        if count := np.count_nonzero(is_known & ~is_exact):
            how = "held from its last reading" if is_held else "interpolated between its readings"
            remarks.append(f"{signal.name} is {how} at {count:,} of the times of {slowest.name}.")
        taken = np.where(is_known, taken, np.nan)
        aligned.append(Signal(signal.name, taken, slowest.lines, grid, faults={}))
    return aligned, missing, remarks


def _times(signal: Signal) -> Array:
    assert signal.seconds is not None
    return signal.seconds


def _on_change(values: Array, grid: Array) -> bool:
    """Return whether the tag seems to be stored only when its value changes."""
    return 2 * len(values) < len(grid) and bool(np.diff(values).all())


def _without_repeats(table: Table, signal: Signal) -> Signal:
    """Drop the readings that stand twice, as they do in exports that overlap."""
    repeats = np.flatnonzero(np.diff(_times(signal)) == 0)
    differ = np.abs(signal.values[repeats + 1] - signal.values[repeats]) > 0
    if differ.any():
        row = repeats[differ][0]
        raise FileFormatError(
            f"{places(table, signal.lines[row : row + 2])}: {signal.name} has two values at one "
            "time. Remove one, or export the times in UTC and in full."
        )
    kept = np.delete(np.arange(len(signal.values)), repeats)
    return Signal(signal.name, signal.values[kept], signal.lines[kept], _times(signal)[kept], {})
