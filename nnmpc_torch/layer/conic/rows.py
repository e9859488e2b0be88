"""Affine functions of the unknowns with tensors for coefficients, and sparse rows made of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.layer.conic.cones import Indices


class _Term(NamedTuple):
    """Entry i of stage k gains `Σⱼ values[:, k, i, j] · unknown[columns[k, i, j]]`.

    Either all entries read the same unknowns, and `columns` is (stages, 1, j); or each reads its
    own, and it is (stages, entries, 1).
    """

    values: Tensor
    columns: Indices


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector for each stage. `constant` is (samples or 1, stages, entries)."""

    terms: tuple[_Term, ...]
    constant: Tensor

    @classmethod
    def of(cls, columns: Indices) -> Affine:
        """Return the unknowns (stages, entries) themselves."""
        ones = torch.ones(1, *columns.shape, dtype=torch.float64)
        return cls((_Term(ones[..., None], columns[..., None]),), 0 * ones)

    def __add__(self, other: Affine) -> Affine:
        return Affine(self.terms + other.terms, self.constant + other.constant)

    def __neg__(self) -> Affine:
        return self.times(self.constant.new_tensor(-1.0))

    def __sub__(self, other: Affine) -> Affine:
        return self + -other

    def plus(self, constant: Tensor) -> Affine:
        return Affine(self.terms, self.constant + constant)

    def times(self, factors: Tensor) -> Affine:
        terms = (_Term(values * factors[..., None], columns) for values, columns in self.terms)
        return Affine(tuple(terms), self.constant * factors)

    def mapped(self, matrix: Tensor, bias: Tensor) -> Affine:
        terms = (
            _Term(matrix @ values, columns)
            if columns.shape[1] == 1
            else _Term(matrix * values.mT, columns.swapaxes(1, 2))
            for values, columns in self.terms
        )
        return Affine(tuple(terms), self.constant @ matrix.T + bias)

    def select(self, entries: slice) -> Affine:
        terms = (
            _Term(values[:, :, entries], columns if columns.shape[1] == 1 else columns[:, entries])
            for values, columns in self.terms
        )
        return Affine(tuple(terms), self.constant[..., entries])


class Pattern(NamedTuple):
    """Where the entries of `SparseRows` stand, in a form that can key a cache."""

    height: int
    places: bytes

    def rows_and_columns(self) -> Indices:
        return np.frombuffer(self.places, np.int64).reshape(2, -1)


class SparseRows:
    """The rows `matrix · unknowns + constants` of each sample, with one pattern for all."""

    def __init__(self) -> None:
        self._places: list[Indices] = []
        self._values: list[Tensor] = []
        self._constants: list[Tensor] = []
        self._height = 0

    def add(self, affine: Affine) -> None:
        stages, entries = affine.constant.shape[1:]
        rows = np.arange(stages * entries).reshape(stages, entries, 1)
        places = [np.reshape(np.broadcast_arrays(rows, t.columns), (2, -1)) for t in affine.terms]
        values = _joined([term.values.flatten(1) for term in affine.terms])
        own_rows, columns = np.hstack(places)
        self.add_entries(own_rows, columns, values, affine.constant.flatten(1))

    def add_entries(
        self, rows: Indices, columns: Indices, values: Tensor, constants: Tensor
    ) -> None:
        """Add rows by their entries.

        `rows` count from the first new one. The tensors are (samples or 1, ...).
        """
        self._places.append(np.stack([rows + self._height, columns]))
        self._values.append(values)
        self._constants.append(constants)
        self._height += constants.shape[1]

    def pattern(self) -> Pattern:
        return Pattern(self._height, np.hstack(self._places).astype(np.int64).tobytes())

    def numbers(self) -> tuple[Tensor, Tensor]:
        """Return the matrix's entries and the constants, each (samples or 1, ...)."""
        return _joined(self._values), _joined(self._constants)


def _joined(parts: list[Tensor]) -> Tensor:
    samples = max(map(len, parts))
    return torch.cat([part.expand(samples, -1) for part in parts], dim=1)
