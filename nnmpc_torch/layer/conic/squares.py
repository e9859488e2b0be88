"""Balance the cones in which cvxpy writes a square.

It states `‖x‖² ≤ t` as `‖(c − t, 2 x)‖ ≤ c + t` with c = 1, which loses all accuracy if x is far
from 1 in the user's units. A hyperbolic rotation of the first two rows maps the cone to itself,
multiplies c by any factor, and divides t by it. We choose the factor that makes c as large as x.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.layer.conic.cone_program import Triplets
from nnmpc_torch.layer.conic.cones import Cones, Indices
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Rotation:
    """A hyperbolic rotation of some cones.

    For the cones that start at `heads`, `first row + sign · second row` is a constant.
    """

    heads: Indices
    signs: Array
    factors: Array

    def vector(self, values: Array) -> Array:
        """Rotate constants or multipliers, which is the same as the rotation is symmetric."""
        first, second = values[self.heads], self.signs * values[self.heads + 1]
        grown, shrunk = (first + second) * self.factors / 2, (first - second) / self.factors / 2
        rotated = values.copy()
        rotated[self.heads], rotated[self.heads + 1] = grown + shrunk, self.signs * (grown - shrunk)
        return rotated

    def matrix(self, G: Triplets, height: int) -> Triplets:
        divisors = np.ones(height)
        divisors[self.heads] = divisors[self.heads + 1] = self.factors
        return G._replace(values=G.values / divisors[G.rows])


def balancing(G: Triplets, b: Array, cones: Cones, row_sizes: Array) -> Rotation | None:
    """Return the rotation that balances the squares, or None if no cone holds one."""
    sizes = np.array(cones.second_order, int)
    heads = (cones.linear + np.cumsum(sizes) - sizes)[sizes > 2]
    if not len(heads):
        return None
    leading = np.zeros(len(b), bool)
    leading[heads] = leading[heads + 1] = True
    top = G.where(leading[G.rows])
    owners = cones.heads[top.rows]
    places, place_of = np.unique(top.columns * len(b) + owners, return_inverse=True)
    signs = np.zeros(len(heads))
    for sign in (1.0, -1.0):
        sums = np.bincount(place_of, np.where(top.rows == owners, 1.0, sign) * top.values)
        varies = np.isin(heads, places[sums != 0] % len(b))
        signs[~varies & (row_sizes[heads] > 0) & (b[heads] + sign * b[heads + 1] > 0)] = sign
    squared = cones.largest(np.where(leading, 0.0, np.maximum(row_sizes, np.abs(b))))[heads]
    chosen = (signs != 0) & (squared > 0)
    heads, signs = heads[chosen], signs[chosen]
    factors = squared[chosen] / (b[heads] + signs * b[heads + 1])
    return Rotation(heads, signs, factors) if len(heads) else None
