"""Neuron bounds for each stage of one solve, for the methods that encode every neuron."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.branch_and_bound import enclosure
from nnmpc_torch.solvers.qp import riccati
from nnmpc_torch.support.checks import Array


class StageBounds:
    """Fills `lower` and `upper`, arrays over the neurons of each stage."""

    def __init__(self, setup: Setup, stages: Stages, lower: Array, upper: Array) -> None:
        self._setup = setup
        self.lower, self.upper = lower, upper
        self._enclosure = enclosure.allocate(setup.network, stages)
        self._lq = riccati.allocate(stages, with_outputs=True)
        self._scratch = stages.bound.copy()
        self._moved = True  # whether `lower` and `upper` differ from the fixed bounds
        self._reach(stages, np.zeros(stages.u), 0)  # this only compiles the kernel
        self._fixed = np.zeros((2, *lower.shape[1:]))
        if (bounds := setup.bounds) is not None:
            for row, box in enumerate((*bounds.layers, bounds.output), start=1):
                self._fixed[:, row, : box.size] = box.numpy()
            sides = (side[: setup.dynamics.n].tolist() for side in bounds.input.numpy())
            self._covered = list(zip(*sides, strict=True))

    def update(self, stages: Stages, start: Array) -> int:
        """Bound the neurons from this start. Return ENCLOSED, or EMPTY if no plan can exist."""
        if self._setup.bounds is None or stages.unusual:
            return self._reach(stages, start, len(self.lower))
        self._restore()
        for value, (low, high) in zip(start[stages.x :].tolist(), self._covered, strict=True):
            if not low <= value <= high:  # the fixed bounds say nothing about this first stage
                return self._reach(stages, start, 1)
        return enclosure.ENCLOSED

    def fix(self, states: Array) -> NDArray[np.bool_]:
        """Put in the fixed bounds, and return which of the first states (count, n) they cover."""
        self._restore()
        lower, upper = np.transpose(self._covered)
        return ((lower <= states) & (states <= upper)).all(axis=1)

    def _restore(self) -> None:
        if self._moved:
            self.lower[:], self.upper[:] = self._fixed
            self._moved = False

    def _reach(self, stages: Stages, start: Array, steps: int) -> int:
        work = self._enclosure
        self._moved = True
        ending = enclosure.enclose_reachable(
            self._setup.network, stages, work, self._lq, self._scratch, start, steps
        )
        self.lower[:steps], self.upper[:steps] = work.lower[:steps], work.upper[:steps]
        return ending
