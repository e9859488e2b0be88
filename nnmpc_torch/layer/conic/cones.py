"""The cones that a program's rows lie in: zero, non-negative, and then second-order ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import clarabel
import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.support.checks import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Cones:
    """The sizes of the cones. A second-order cone is `head ≥ ‖tail‖`, and starts with its head."""

    zero: int
    nonnegative: int
    second_order: tuple[int, ...]

    @property
    def linear(self) -> int:
        return self.zero + self.nonnegative

    @property
    def size(self) -> int:
        return self.linear + sum(self.second_order)

    @cached_property
    def heads(self) -> Indices:
        """The first row of each row's cone. A linear row is a cone by itself."""
        sizes = np.array(self.second_order, int)
        firsts = self.linear + np.cumsum(sizes) - sizes
        return np.concatenate([np.arange(self.linear), np.repeat(firsts, sizes)])

    @cached_property
    def tails(self) -> Indices:
        return np.flatnonzero(self.heads != np.arange(self.size))

    def for_clarabel(self) -> list[object]:
        linear = [clarabel.ZeroConeT(self.zero), clarabel.NonnegativeConeT(self.nonnegative)]
        return linear + [clarabel.SecondOrderConeT(size) for size in self.second_order]

    def largest(self, values: Array) -> Array:
        """Return, for each row, the largest value in its cone."""
        found = values.copy()
        np.maximum.at(found, self.heads[self.tails], values[self.tails])
        return found[self.heads]

    def onto_dual(self, vector: Array) -> Array:
        """Project onto the dual cones. These equal the cones, except that a zero row's is free."""
        found = vector.copy()
        found[self.zero : self.linear] = vector[self.zero : self.linear].clip(min=0.0)
        if self.second_order:
            heads, tails = self.heads, self.tails
            length = np.sqrt(np.bincount(heads[tails], vector[tails] ** 2, self.size))[heads]
            high, low = ((vector[heads] + sign * length).clip(min=0.0) for sign in (1, -1))
            found[self.linear :] = (high + low)[self.linear :] / 2
            shrink = np.where(low > 0, 1.0, high / np.where(length > 0, 2 * length, 1.0))
            found[tails] = (vector * shrink)[tails]
        return found
