"""The compiled searches and the compiled LQR of one model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import is_cached, specialised
from nnmpc_torch.design import doubling as regulator
from nnmpc_torch.model import point as plant
from nnmpc_torch.network.packed import Network
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets import horizon as window
from nnmpc_torch.targets import steady_state as steady
from nnmpc_torch.targets.calculator import TargetFinder

_KERNELS = window.fill_table, window.write_stages, regulator.regulate


class Mover:
    """Its kernels take seconds to compile, which a controller with one fixed target is spared.

    Until `engage` is called, targets and designs come from `design/` alone. Once the kernels are
    cached it is engaged from the start, so that a first reference rounds as a later one does. A
    kernel checks neither the types nor the shapes of its arrays.

    Attributes:
        finder: that of the undisturbed model within its own limits.
        region: those limits.
    """

    def __init__(self, finder: TargetFinder, network: Network, engaged: bool = False) -> None:
        self.finder, self._network, self.engaged = finder, network, False
        if engaged or all(map(is_cached, _KERNELS)):
            self.engage()

    def __reduce__(self) -> tuple[Any, ...]:
        return Mover, (self.finder, self._network, self.engaged)

    @cached_property
    def plant(self) -> plant.Plant:
        return plant.allocate(self.finder.dynamics, self._network)

    def engage(self) -> None:
        if self.engaged:
            return
        dynamics, own = self.finder.dynamics, self.plant
        self.region = steady.region_of(self.finder.limits)
        self.search = steady.allocate(own, self.finder)
        self._regulator = regulator.allocate(dynamics.n, dynamics.m)
        self._shape = dynamics.m, dynamics.n
        row, rows, both = np.zeros(1), np.zeros((1, 1)), (self.search, self.region)
        self._line, self._order = self.blank_table(1), np.zeros(1, np.int64)
        example = *both, rows, self._order, 0, rows, row, 0, *[rows] * 4
        self.fill_table = specialised(window.fill_table, *example)
        self.write_stages = specialised(window.write_stages, own, rows, row, rows, rows, rows)
        self._regulate = specialised(
            regulator.regulate, self._regulator, own, row, row, *[rows] * 4
        )
        self.engaged = True

    def blank_table(self, stages: int) -> Array:
        """For `fill_table`. It must be filled with NaN before its first use."""
        dynamics = self.finder.dynamics
        return np.empty((stages, len(dynamics.scale) + dynamics.s + 1 + dynamics.q))

    def find(
        self, reference: Array, signals: Array, disturbance: Array, mode: int, z: Array
    ) -> bool:
        """Put one target into `z`, as a table of one stage. `mode` is from `kernels/window.py`."""
        forecast, point = signals[None], z[None]
        given = self.search, self.region, reference[None], self._order, 0, forecast, disturbance
        self._line.fill(np.nan)
        return self.fill_table(*given, mode, forecast, point, point, self._line)

    def lqr(self, z: Array, signals: Array, Q: Array, R: Array) -> tuple[Array, Array] | None:
        """(K, P) on the linearisation at `z`, or None where SciPy has to decide."""
        if not self.engaged:
            return None
        K, P = np.empty(self._shape), np.empty(Q.shape)
        given = z, signals, np.ascontiguousarray(Q), np.ascontiguousarray(R)
        return (K, P) if self._regulate(self._regulator, self.plant, *given, K, P) else None
