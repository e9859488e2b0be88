"""Neuron bounds for each stage of one solve, for the methods that encode every neuron."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.kernels import enclosure, riccati
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.support.checks import Array


class StageBounds:
    """Fills `lower` and `upper`, arrays over the neurons of each stage."""

    def __init__(self, setup: Setup, stages: Stages, lower: Array, upper: Array) -> None:
        self._setup, self.lower, self.upper = setup, lower, upper
        self._enclosure = enclosure.allocate(setup.network, stages)
        self._lq = riccati.allocate(len(lower), stages.u, len(stages.linear))
        self._scratch = stages.bound.copy()
        self._reach(stages, np.zeros(stages.u), 0)
        if (bounds := setup.bounds) is not None:
            for row, box in enumerate((bounds.input, *bounds.layers, bounds.output)):
                lower[:, row, : box.size], upper[:, row, : box.size] = box.numpy()
            self._fixed = lower[0].copy(), upper[0].copy()
            n = setup.dynamics.n
            self._covered = list(
                zip(lower[0, 0, :n].tolist(), upper[0, 0, :n].tolist(), strict=True)
            )
        self._moved = False

    def update(self, stages: Stages, start: Array) -> int:
        """Returns ENCLOSED, or EMPTY if that alone proves the problem infeasible."""
        if self._setup.bounds is None:
            return self._reach(stages, start, len(self.lower))
        for value, (low, high) in zip(start[stages.x :].tolist(), self._covered, strict=True):
            if not low <= value <= high:  # the fixed bounds say nothing about this first stage
                self._moved = True
                return self._reach(stages, start, 1)
        if self._moved:
            self.lower[0], self.upper[0] = self._fixed
            self._moved = False
        return enclosure.ENCLOSED

    def _reach(self, stages: Stages, start: Array, steps: int) -> int:
        work = self._enclosure
        ending = enclosure.enclose_reachable(
            self._setup.network, stages, work, self._lq, self._scratch, start, steps
        )
        self.lower[:steps], self.upper[:steps] = work.lower[:steps], work.upper[:steps]
        return ending
