"""Which past samples predict the next output, and the state that holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.data import Experiment
from nnmpc_torch.support.checks import Array

MAX_STATES = 100


@dataclass(frozen=True)
class Taps:
    """`y_{k+1}` is read from the last `output_lags` outputs, and `v_{k−lag}` for each of `lags[v]`.

    The drivers v are the m inputs, and then the exogenous signals. The state is
    `[y_k … y_{k−a+1}, u_{k−1} … u_{k−b}, d_{k−1} … d_{k−c}]`.
    """

    outputs: int
    inputs: int
    output_lags: int
    lags: tuple[tuple[int, ...], ...]

    @property
    def dead_times(self) -> tuple[int, ...]:
        return tuple(own[0] for own in self.lags)

    @property
    def depths(self) -> tuple[int, int, int]:
        """(a, b, c)."""
        deepest = [own[-1] for own in self.lags]
        return self.output_lags, max(deepest[: self.inputs]), max(deepest[self.inputs :], default=0)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """(p, m, q)."""
        return self.outputs, self.inputs, len(self.lags) - self.inputs

    @property
    def states(self) -> int:
        return int(np.dot(self.depths, self.sizes))

    @property
    def first(self) -> int:
        """The first sample that has a whole state."""
        return max(self.output_lags - 1, *self.depths[1:])

    @cached_property
    def table(self) -> NDArray[np.int64]:
        """(column of [y, u, d], lag) for each regressor, the outputs first."""
        own = [(i, lag) for lag in range(self.output_lags) for i in range(self.outputs)]
        own += [(self.outputs + v, lag) for v, lags in enumerate(self.lags) for lag in lags]
        return np.array(own, np.int64)

    @cached_property
    def places(self) -> list[tuple[int, int]]:
        """(column of [y, u, d], lag) for each entry of the model's [x, u, d]."""
        (a, b, c), (p, m, q) = self.depths, self.sizes
        blocks = (0, p, range(a)), (p, m, range(1, b + 1)), (p + m, q, range(1, c + 1))
        state = [(at + i, lag) for at, size, lags in blocks for lag in lags for i in range(size)]
        return state + [(p + v, 0) for v in range(m + q)]

    def selection(self) -> Array:
        """The matrix from [x, u, d] to the regressors."""
        return np.eye(len(self.places))[[self.places.index((c, lag)) for c, lag in self.table]]

    def shift(self) -> Array:
        """[A, B, E] that moves each past sample one place on, with zeros for the outputs."""
        matrix = np.zeros((self.states, len(self.places)))
        for row, (column, lag) in enumerate(self.places[: self.states]):
            if lag:
                matrix[row, self.places.index((column, lag - 1))] = 1.0
        return matrix

    def read(self, experiment: Experiment) -> Array:
        """[x, u, d] at each sample from `first` on."""
        (columns, lags), rows = np.array(self.places).T, np.arange(self.first, len(experiment))
        return signals(experiment)[rows[:, None] - lags, columns]


def signals(experiment: Experiment) -> Array:
    """[y, u, d], (T, p + m + q)."""
    return np.hstack([experiment.outputs, experiment.inputs, experiment.exogenous])


def spanning(
    outputs: int, inputs: int, output_lags: int, delays: Sequence[Sequence[int]], extra: int
) -> Taps:
    """Each driver is read at each of its `delays`, and for `extra` samples before."""
    lags = (sorted({max(d, 0) + i for d in own for i in range(extra + 1)}) for own in delays)
    return Taps(outputs, inputs, output_lags, tuple(map(tuple, lags)))
