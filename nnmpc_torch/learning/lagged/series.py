"""Training rows in one standardised array, and the windows that predictions run over."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.learning.lagged.taps import MAX_STATES, signals
from nnmpc_torch.learning.logs import Experiment
from nnmpc_torch.support.checks import Array

# Each row is (start, steps): from the samples up to `start`, predict the next `steps`.
Spans: TypeAlias = NDArray[np.int64]

_MOST_OVERLAP = 3  # on a short log, windows overlap, so that no one noisy start rules
_ENOUGH_STARTS = 16
_FEW_ROWS = 5000  # up to here one block of held-out rows says too little, and three are used
_HELD_OUT, _HELD_OUT_OF_FEW = 0.15, 0.2  # of the rows, in each block


@dataclass(frozen=True, eq=False)
class Fold:
    fitted: Spans
    held_out: Spans


@dataclass(frozen=True, eq=False)
class Series:
    """`values` is [y, u, d]. Before each piece its first row repeats, as if it had been at rest."""

    values: Array
    mean: Array
    spread: Array
    pieces: Spans

    @classmethod
    def of(cls, experiments: Sequence[Experiment], history: int) -> Series:
        """A prediction starts only after `history` real samples."""
        parts = [signals(entry) for entry in experiments]
        together = np.vstack(parts)
        mean, spread = together.mean(axis=0), together.std(axis=0)
        padded = [np.pad(part, ((MAX_STATES, 0), (0, 0)), mode="edge") for part in parts]
        ends, sizes = np.cumsum([len(part) for part in padded]), np.array([*map(len, parts)])
        pieces = np.c_[ends - sizes + history - 1, sizes - history]
        values = np.ascontiguousarray((np.vstack(padded) - mean) / spread)
        return cls(values, mean, spread, pieces[pieces[:, 1] > 0])

    @property
    def rows(self) -> int:
        return int(self.pieces[:, 1].sum())

    def folds(self, fraction: float) -> list[Fold]:
        """The first holds out the last rows: `fraction` of them, if that is given."""
        if fraction or self.rows > _FEW_ROWS:
            return [self._fold(1 - (fraction or _HELD_OUT), 1)]
        size = _HELD_OUT_OF_FEW
        return [self._fold(begin, begin + size) for begin in (1 - size, 0.5, 0.2)]

    def _fold(self, begin: float, end: float) -> Fold:
        """Counted over all pieces in turn, so that short ones are not cut up."""
        before, sizes = self.pieces[:, 1].cumsum() - self.pieces[:, 1], self.pieces[:, 1]

        def part(low: float, high: float) -> Spans:
            first, last = (
                (round(edge * self.rows) - before).clip(0, sizes) for edge in (low, high)
            )
            return np.c_[self.pieces[:, 0] + first, last - first][last > first]

        return Fold(np.vstack([part(0, begin), part(end, 1)]), part(begin, end))


def windows(spans: Spans, length: int, most_rows: int, overlap: bool = True) -> Spans:
    """They cover the spans, or an even sample of them. A shorter span is one window."""
    rows = spans[:, 1].sum()
    wanted = min(most_rows, _ENOUGH_STARTS * length) // rows
    repeats = np.clip(wanted, 1, _MOST_OVERLAP if overlap else 1)
    stride, found = max(length // repeats, 1), []
    for start, steps in spans:
        offsets = np.arange(0, max(steps - stride // 2, 1) if overlap else steps, stride)
        found.append(np.c_[start + offsets, np.minimum(steps - offsets, length)])
    every = np.vstack(found)
    count = max(round(len(every) * most_rows / every[:, 1].sum()), 1)
    return every[
        np.unique(np.linspace(0, len(every) - 1, min(count, len(every))).round()).astype(int)
    ]
