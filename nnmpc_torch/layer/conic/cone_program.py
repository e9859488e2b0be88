"""One sample's cone program. Its matrices are bare triplets, as SciPy's cost more to build."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nnmpc_torch.layer.conic.cones import Cones, Indices, Mask
from nnmpc_torch.support.checks import Array


class Triplets(NamedTuple):
    """A sparse matrix, as the row, the column and the value of each entry."""

    rows: Indices
    columns: Indices
    values: Array

    def times(self, vector: Array, height: int) -> Array:
        return np.bincount(self.rows, self.values * vector[self.columns], height).astype(float)

    def transposed(self) -> Triplets:
        return Triplets(self.columns, self.rows, self.values)

    def absolute(self) -> Triplets:
        return Triplets(self.rows, self.columns, np.abs(self.values))

    def where(self, kept: Mask | slice) -> Triplets:
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept])

    def compressed(self, height: int, width: int) -> sparse.csc_array:
        """Return the matrix in SciPy's form. The entries must be sorted by column."""
        starts = np.searchsorted(self.columns, np.arange(width + 1))
        return sparse.csc_array((self.values, self.rows, starts), (height, width))


class ConeProgram(NamedTuple):
    """Minimise `½ xᵀ P x + q · x` with the slack `s = G x + b` in the cones.

    At an optimum the multipliers z lie in the dual cones, `P x + q = Gᵀ z`, and `s ∘ z = 0`.
    `least` is the smallest curvature that matters: a slope of that size can move x by 1.
    """

    P: Triplets
    q: Array
    G: Triplets
    b: Array
    cones: Cones
    least: float = 1.0

    def slack(self, x: Array) -> Array:
        return self.G.times(x, len(self.b)) + self.b

    def slope(self, x: Array) -> Array:
        return self.P.times(x, len(x)) + self.q

    def cost(self, x: Array) -> float:
        return float(x @ (self.slope(x) + self.q)) / 2

    def dual_residual(self, x: Array, z: Array) -> Array:
        return self.slope(x) - self.G.transposed().times(z, len(x))
