"""Support functions of polyhedra, and the largest robustly invariant subset of one."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import highspy
import numpy as np

from nnmpc_torch.design.lqr import spectral_radius
from nnmpc_torch.support.checks import Array

# Each step must land this far inside the set, relative to its size, so that solver tolerances
# cannot carry a state out. Raising it gives smaller sets.
_MARGIN = 1e-6
# A set is given up beyond this many rows. Raising it finds the sets of slower loops.
_MAX_ROWS = 3000
# The series for the smallest invariant set is summed in blocks of this many steps. Raising it sums
# more steps than a fast loop needs.
_BLOCK = 64
# That series has at most this many steps. Raising it is more exact for slow loops.
_MAX_STEPS = 20_000


class Polyhedron:
    """A growing set of rows `H e ≤ h` on one warm LP. `scale` is the typical size of e."""

    def __init__(self, H: Array, h: Array, scale: Array) -> None:
        self._scale = scale
        self._columns = np.arange(len(scale), dtype=np.int32)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        for side in ("primal", "dual"):
            self._highs.setOptionValue(f"{side}_feasibility_tolerance", 1e-9)
        self._highs.addVars(len(scale), np.full(len(scale), -np.inf), np.full(len(scale), np.inf))
        self.rows: list[tuple[Array, float]] = []
        for row, bound in zip(H, h, strict=True):
            self.add(row, bound)

    def size(self, row: Array) -> float:
        return float(np.linalg.norm(row * self._scale)) or 1.0

    def add(self, row: Array, bound: float) -> None:
        size = self.size(row)
        self.rows.append((row / size, bound / size))
        self._highs.addRow(-np.inf, bound / size, len(row), self._columns, row * self._scale / size)

    def support(self, direction: Array) -> float:
        """Return the maximum of `direction · e`.

        That is −inf on an empty set, and inf if it is unbounded or the LP is not solved.
        """
        size = self.size(direction)
        self._highs.changeColsCost(len(direction), self._columns, -direction * self._scale / size)
        self._highs.run()
        status = self._highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return -self._highs.getObjectiveValue() * size
        return -np.inf if status == highspy.HighsModelStatus.kInfeasible else np.inf

    def point(self) -> Array:
        """Return where the last support was attained."""
        return np.array(self._highs.getSolution().col_value) * self._scale

    def box(self) -> tuple[Array, Array]:
        """Return the lower and upper ends of the smallest box around the set."""
        axes = np.eye(len(self._scale))
        lower = -np.array([self.support(-axis) for axis in axes])
        return lower, np.array([self.support(axis) for axis in axes])

    def needed_rows(self) -> tuple[Array, Array]:
        """Return (H, h) without the rows that the others imply."""
        kept = []
        for index, (row, bound) in enumerate(self.rows):
            self._highs.changeRowBounds(index, -np.inf, bound + 1.0)
            if self.support(row) > bound + 1e-9:
                self._highs.changeRowBounds(index, -np.inf, bound)
                kept.append((row, bound))
        return np.array([row for row, _ in kept]), np.array([bound for _, bound in kept])


@dataclass(frozen=True, eq=False)
class DisturbedSystem:
    """The system `e⁺ = A e + centre + generators w`, with every |wᵢ| ≤ 1."""

    A: Array
    centre: Array
    generators: Array

    def widened(self, lower: Array, upper: Array) -> DisturbedSystem:
        """Return the system with any vector of this box added at each step."""
        generators = np.c_[self.generators, np.diag(upper - lower) / 2]
        return DisturbedSystem(self.A, self.centre + (lower + upper) / 2, generators)

    def push(self, rows: Array) -> Array:
        """Return the most that one step's disturbance adds to each row."""
        return rows @ self.centre + np.abs(rows @ self.generators).sum(axis=-1)

    def reach(self, rows: Array) -> Array:
        """Return each row's largest value on the smallest invariant set: inf if A is unstable."""
        if spectral_radius(self.A) >= 1:
            return np.full(len(rows), np.inf)
        total = np.zeros(len(rows))
        negligible = 1e-9 * np.abs(rows).max(axis=1, initial=0.0)
        # The series is summed in blocks of steps, since one at a time is mostly Python's overhead.
        block, power = rows[None], self.A
        while len(block) < _BLOCK:
            block, power = np.concatenate([block, block @ power]), power @ power
        for _ in range(_MAX_STEPS // _BLOCK):
            total += self.push(block).sum(axis=0)
            block = block @ power
            if (np.abs(block[0]).max(axis=1, initial=0.0) <= negligible).all():
                break
        return total

    def invariant_subset(self, H: Array, h: Array, scale: Array) -> Polyhedron | None:
        """Return Kolmanovsky and Gilbert's maximal invariant subset of `H e ≤ h`, if it has one."""
        region = Polyhedron(H, h, scale)
        waiting = deque(region.rows)
        while waiting:
            row, bound = waiting.popleft()
            # What e must satisfy for e⁺ to satisfy this row.
            row, bound = row @ self.A, bound - float(self.push(row)) - _MARGIN
            support = region.support(row)
            if support == -np.inf or len(region.rows) > _MAX_ROWS:
                return None
            if support > bound:
                region.add(row, bound)
                waiting.append(region.rows[-1])
        return region if region.support(H[0]) > -np.inf else None
