"""Training rows in one standardised array, and the windows that predictions run over."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.data import Experiment
from nnmpc_torch.support.checks import Array

# Each row is (start, steps): from the samples up to `start`, predict the next `steps`.
Spans: TypeAlias = NDArray[np.int64]

_FEW_ROWS = 5000  # up to here one block of held-out rows says too little, and three are used
_HELD_OUT, _HELD_OUT_OF_FEW = 0.15, 0.2  # of the rows, in each block


@dataclass(frozen=True, eq=False)
class Fold:
    fitted: Spans
    held_out: Spans


@dataclass(frozen=True, eq=False)
class Series:
    """The standardised columns [y, u, d] of all experiments, one piece after another."""

    values: Array
    mean: Array
    spread: Array
    pieces: Spans

    @classmethod
    def of(cls, experiments: Sequence[Experiment]) -> Series:
        together = np.vstack([entry.signals for entry in experiments])
        mean, spread = together.mean(axis=0), together.std(axis=0)
        sizes = np.array([len(entry) for entry in experiments])
        values = np.ascontiguousarray((together - mean) / spread)
        return cls(values, mean, spread, np.c_[sizes.cumsum() - sizes, sizes - 1])

    def after(self, rows: int) -> Series:
        """Start the predictions `rows` later in each piece, so that they may read further back."""
        pieces = self.pieces + np.array([rows, -rows])
        return replace(self, pieces=pieces[pieces[:, 1] > 0])

    @property
    def rows(self) -> int:
        return int(self.pieces[:, 1].sum())

    def folds(self, fraction: float) -> list[Fold]:
        """Return the folds. The first holds out the last rows: `fraction` of them, if not 0."""
        if fraction or self.rows > _FEW_ROWS:
            return [self._fold(1 - (fraction or _HELD_OUT), 1)]
        size = _HELD_OUT_OF_FEW
        return [self._fold(begin, begin + size) for begin in (1 - size, 0.5, 0.2)]

    def _fold(self, begin: float, end: float) -> Fold:
        """Hold out the rows between two fractions, counted over all pieces in turn."""
        before, sizes = self.pieces[:, 1].cumsum() - self.pieces[:, 1], self.pieces[:, 1]

        def part(low: float, high: float) -> Spans:
            first, last = (
                (round(edge * self.rows) - before).clip(0, sizes) for edge in (low, high)
            )
            return np.c_[self.pieces[:, 0] + first, last - first][last > first]

        return Fold(np.vstack([part(0, begin), part(end, 1)]), part(begin, end))


def windows(spans: Spans, length: int, most_rows: int) -> Spans:
    """Return windows of about `length` that cover the spans, or an even sample of them."""
    found = []
    for start, steps in spans:
        count = max(round(steps / length), 1)
        edges = np.linspace(0, steps, count + 1).round().astype(np.int64)
        found.append(np.c_[start + edges[:-1], np.diff(edges)])
    every = np.vstack(found)
    kept = np.clip(round(len(every) * most_rows / every[:, 1].sum()), 1, len(every))
    return every[np.linspace(0, len(every) - 1, kept).round().astype(int)]
