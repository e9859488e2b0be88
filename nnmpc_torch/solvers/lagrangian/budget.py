"""What the priced bound may spend: until a deadline, or an amount of work, so that runs repeat."""

from __future__ import annotations

from time import perf_counter

from nnmpc_torch.solvers.base import Setup

# Work is counted in estimated multiplications. These only plan it, so they need not be exact.
PER_SECOND = 4e9
_PER_BOX, _PER_SMOOTH_NEURON, _PER_STEP = 4000, 1500, 1.5e6
_PASSES_PER_BOX, _PASSES_PER_STEP = 4, 60  # through the network, the second for each stage


def box_work(setup: Setup) -> float:
    widths = setup.network.widths
    zonotope = (widths[1:-2] @ widths[2:-1]) * (widths[0] + widths[1:-2].sum() / 4) / 2
    smooth = _PER_SMOOTH_NEURON * setup.network.smooth_neurons
    return float(_PER_BOX + _PASSES_PER_BOX * setup.multiplications + zonotope + smooth)


def step_work(setup: Setup, shape: tuple[int, ...]) -> float:
    """Of the ascent, for (stages, the prices that each reads)."""
    stages, multipliers = shape
    return _PER_STEP + stages * (_PASSES_PER_STEP * setup.multiplications + 200 * multipliers**2)


class Budget:
    def __init__(self, work: float, deadline: float) -> None:
        self.deadline, self._work, self._began = deadline, work, perf_counter()
        self._spent = 0.0

    def spend(self, work: float) -> None:
        self._spent += work

    @property
    def used(self) -> float:
        """The fraction of the work or of the time, whichever is more."""
        seconds = max(self.deadline - self._began, 1e-9)
        return max(self._spent / self._work, (perf_counter() - self._began) / seconds)

    @property
    def whole(self) -> float:
        """About how much work it holds."""
        return min(self._work, (self.deadline - self._began) * PER_SECOND)

    def until(self, fraction: float) -> tuple[float, float]:
        """(the work left, the deadline) for a step that must end when this fraction is used."""
        seconds = fraction * (self.deadline - self._began)
        return fraction * self._work - self._spent, self._began + seconds
