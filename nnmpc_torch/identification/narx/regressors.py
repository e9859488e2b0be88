"""The past samples that predict the next output, and the state that holds them."""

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
class Regressors:
    """The last `output_lags` outputs, and `v_{k−lag}` for each lag in `lags[v]`.

    The drivers v are the m inputs, and then the exogenous signals. The model's state is `[y_k …
    y_{k−a+1}, u_{k−1} … u_{k−b}, d_{k−1} … d_{k−c}]`.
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
        """The numbers (a, b, c) of past outputs, inputs and exogenous signals in the state."""
        deepest = [own[-1] for own in self.lags]
        return self.output_lags, max(deepest[: self.inputs]), max(deepest[self.inputs :], default=0)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers (p, m, q) of outputs, inputs and exogenous signals."""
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
        """The column of [y, u, d] and the lag of each regressor, with the outputs first."""
        own = [(i, lag) for lag in range(self.output_lags) for i in range(self.outputs)]
        own += [(self.outputs + v, lag) for v, lags in enumerate(self.lags) for lag in lags]
        return np.array(own, np.int64)

    @cached_property
    def places(self) -> list[tuple[int, int]]:
        """The column of [y, u, d] and the lag of each entry of the model's [x, u, d]."""
        (a, b, c), (p, m, q) = self.depths, self.sizes
        outputs = [(i, lag) for lag in range(a) for i in range(p)]
        inputs = [(p + i, lag) for lag in range(1, b + 1) for i in range(m)]
        exogenous = [(p + m + i, lag) for lag in range(1, c + 1) for i in range(q)]
        present = [(p + i, 0) for i in range(m + q)]
        return outputs + inputs + exogenous + present

    def selection(self) -> Array:
        """Return the matrix from [x, u, d] to the regressors."""
        return np.eye(len(self.places))[[self.places.index((c, lag)) for c, lag in self.table]]

    def shift(self) -> Array:
        """Return the [A, B, E] that ages each past sample by one step. Its output rows are 0."""
        matrix = np.zeros((self.states, len(self.places)))
        for row, (column, lag) in enumerate(self.places[: self.states]):
            if lag:
                matrix[row, self.places.index((column, lag - 1))] = 1.0
        return matrix

    def read(self, experiment: Experiment) -> Array:
        """Return [x, u, d] at each sample from `first` on."""
        columns, lags = np.array(self.places).T
        rows = np.arange(self.first, len(experiment))
        return experiment.signals[rows[:, None] - lags, columns]


def spanning(
    outputs: int, inputs: int, output_lags: int, delays: Sequence[Sequence[int]], extra: int
) -> Regressors:
    """Return regressors that read each driver at its `delays`, and `extra` samples before each."""
    lags = (sorted({max(d, 0) + i for d in own for i in range(extra + 1)}) for own in delays)
    return Regressors(outputs, inputs, output_lags, tuple(map(tuple, lags)))
