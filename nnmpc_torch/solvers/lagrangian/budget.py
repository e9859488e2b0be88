"""What the priced bound may spend: until a deadline, or an amount of work, so that runs repeat."""

from __future__ import annotations

from time import perf_counter

from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.base import Setup


def box_work(setup: Setup) -> float:
    widths = setup.network.widths
    zonotope = (widths[1:-2] @ widths[2:-1]) * (widths[0] + widths[1:-2].sum() / 4) / 2
    smooth = settings.DUAL_WORK_PER_SMOOTH_NEURON * setup.network.smooth_neurons
    return float(
        settings.DUAL_WORK_PER_BOX
        + settings.DUAL_PASSES_PER_BOX * setup.multiplications
        + zonotope
        + smooth
    )


def step_work(setup: Setup, shape: tuple[int, ...]) -> float:
    """Of the ascent, for (stages, the prices that each reads)."""
    stages, multipliers = shape
    return settings.DUAL_WORK_PER_STEP + stages * (
        settings.DUAL_PASSES_PER_STEP * setup.multiplications + 200 * multipliers**2
    )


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
        return min(self._work, (self.deadline - self._began) * settings.WORK_PER_SECOND)

    def until(self, fraction: float) -> tuple[float, float]:
        """(the work left, the deadline) for a step that must end when this fraction is used."""
        seconds = fraction * (self.deadline - self._began)
        return fraction * self._work - self._spent, self._began + seconds
