"""A small modelling layer that keeps every variable and row near unit scale.

Solver tolerances are absolute, so they mean something only on a scaled problem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nnmpc_torch.support.checks import Array

_UNREACHED = 1e12


@dataclass(frozen=True, eq=False)
class Expression:
    """The vector `matrix @ variables[columns] + constant`."""

    columns: NDArray[np.int64]
    matrix: Array
    constant: Array

    __array_ufunc__ = None  # makes NumPy defer `array @ expression` to this class

    @classmethod
    def of(cls, value: Expression | Array) -> Expression:
        if isinstance(value, Expression):
            return value
        return cls(np.empty(0, np.int64), np.empty((len(value), 0)), value)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: slice | NDArray[np.integer] | NDArray[np.bool_]) -> Expression:
        return Expression(self.columns, self.matrix[rows], self.constant[rows])

    def __rmatmul__(self, left: Array) -> Expression:
        return Expression(self.columns, left @ self.matrix, left @ self.constant)

    def __add__(self, other: Expression | Array) -> Expression:
        other = Expression.of(other)
        columns = np.union1d(self.columns, other.columns)
        matrix = self.over(columns) + other.over(columns)
        return Expression(columns, matrix, self.constant + other.constant)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return Expression(self.columns, -self.matrix, -self.constant)

    def __sub__(self, other: Expression | Array) -> Expression:
        return self + -other

    def over(self, columns: NDArray[np.int64]) -> Array:
        """Return the matrix, widened to a sorted superset of its columns."""
        matrix = np.zeros((len(self), len(columns)))
        matrix[:, np.searchsorted(columns, self.columns)] = self.matrix
        return matrix

    def at(self, values: Array) -> Array:
        return self.matrix @ values[self.columns] + self.constant


def stack(parts: Sequence[Expression | Array]) -> Expression:
    expressions = [Expression.of(part) for part in parts]
    columns = np.unique(np.concatenate([part.columns for part in expressions]))
    return Expression(
        columns,
        np.vstack([part.over(columns) for part in expressions]),
        np.concatenate([part.constant for part in expressions]),
    )


@dataclass(frozen=True)
class Outcome:
    """A solver's best point, if any, and its lower bound.

    The bound is infinite if it is proved that no point costs less than the program's cutoff.
    """

    values: Array | None
    bound: float

    @property
    def infeasible(self) -> bool:
        return self.bound == np.inf


class Program:
    """Minimise `Σ variables[squared]² + linear` subject to two-sided rows.

    A mixed-integer solver may ignore all that costs more than `cutoff`.
    """

    def __init__(self) -> None:
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.binary: list[bool] = []
        self.squared: list[int] = []
        self.cutoff = np.inf
        self.linear = Expression.of(np.zeros(1))
        self._rows: list[tuple[Expression, Array, Array]] = []

    def variables(self, lower: Array, upper: Array) -> Expression:
        """Add variables with these limits. One with both limits runs from 0 to 1 in the solver."""
        bounded = np.isfinite(lower) & np.isfinite(upper)
        low, high = np.where(bounded, lower, 0.0), np.where(bounded, upper, 1.0)
        columns = self._add(np.where(bounded, 0.0, lower), np.where(bounded, 1.0, upper), False)
        return Expression(columns, np.diag(high - low), low)

    def variables_around(
        self, centre: Array, size: Array, lower: Array, upper: Array
    ) -> Expression:
        """Add variables whose limits are absent or far. Each counts `size` from `centre`."""
        low, high = (lower - centre) / size, (upper - centre) / size
        # To a solver such a limit is infinite anyway, and leaving it out only relaxes.
        low[low < -_UNREACHED], high[high > _UNREACHED] = -np.inf, np.inf
        return Expression(self._add(low, high, False), np.diag(size), centre.copy())

    def binaries(self, count: int) -> Expression:
        columns = self._add(np.zeros(count), np.ones(count), True)
        return Expression(columns, np.eye(count), np.zeros(count))

    def require(
        self, value: Expression, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> None:
        size = np.abs(value.matrix).max(axis=1, initial=0.0)
        # Rounding in a large constant must not be blown up into a violation.
        size = np.maximum(size, 1e-6 * np.abs(value.constant))
        size[size == 0] = 1.0
        scaled = Expression(value.columns, value.matrix / size[:, None], np.zeros(len(value)))
        self._rows.append(
            (scaled, (lower - value.constant) / size, (upper - value.constant) / size)
        )

    def minimise_squares(self, residual: Expression) -> None:
        free = np.full(len(residual), np.inf)
        named = self.variables(-free, free)
        self.require(named - residual, 0.0, 0.0)
        self.squared += named.columns.tolist()

    def rows(self) -> tuple[sparse.csr_array, Array, Array]:
        """Return the matrix of all rows, and their lower and upper sides."""
        width = len(self.lower)
        blocks = [sparse.csr_array((0, width))]
        for value, _, _ in self._rows:
            row, column = value.matrix.nonzero()
            entries = (value.matrix[row, column], (row, value.columns[column]))
            blocks.append(sparse.csr_array(entries, shape=(len(value), width)))
        lower = np.concatenate([np.empty(0)] + [row[1] for row in self._rows])
        upper = np.concatenate([np.empty(0)] + [row[2] for row in self._rows])
        return sparse.vstack(blocks, format="csr"), lower, upper

    def costs(self, objective: Expression) -> Array:
        """Return a one-row expression's coefficient on every variable."""
        return objective.over(np.arange(len(self.lower)))[0]

    def _add(self, lower: Array, upper: Array, binary: bool) -> NDArray[np.int64]:
        start = len(self.lower)
        self.lower += lower.tolist()
        self.upper += upper.tolist()
        self.binary += [binary] * len(lower)
        return np.arange(start, len(self.lower))
