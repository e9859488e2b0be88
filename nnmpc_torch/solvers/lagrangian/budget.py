"""What the Lagrangian bound may spend. Work is counted in estimated multiplications."""

from __future__ import annotations

from time import perf_counter

from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.base import Setup


def box_work(setup: Setup) -> float:
    """Estimate the work of bounding one stage's problem on one box."""
    network = setup.network
    passes = settings.DUAL_PASSES_PER_BOX + settings.DUAL_PASSES_PER_INPUT * network.widths[0]
    smooth = settings.DUAL_WORK_PER_SMOOTH_NEURON * network.smooth_neurons
    return float(settings.DUAL_WORK_PER_BOX + passes * setup.multiplications + smooth)


def step_work(setup: Setup, stages: int, multipliers: int) -> float:
    """Estimate the work of a step of dual ascent, where each stage reads so many multipliers."""
    points = len(settings.POOL_MUTATIONS) * (settings.POOL_LOCAL_STEPS + 2)
    of_point = settings.DUAL_WORK_PER_POINT + settings.DUAL_PASSES_PER_POINT * setup.multiplications
    return stages * (points * of_point + settings.DUAL_WORK_PER_PAIR * multipliers**2)


class Budget:
    """An amount of work and a deadline. Where the work ends first, runs repeat exactly."""

    def __init__(self, work: float, deadline: float) -> None:
        self._work, self._deadline = work, deadline
        self._began = perf_counter()
        self._spent = 0.0

    def spend(self, work: float) -> None:
        self._spent += work

    @property
    def used(self) -> float:
        """The fraction of the work or of the time, whichever is more."""
        seconds = max(self._deadline - self._began, 1e-9)
        return max(self._spent / self._work, (perf_counter() - self._began) / seconds)

    @property
    def whole(self) -> float:
        """The work that the whole budget is expected to allow."""
        return min(self._work, (self._deadline - self._began) * settings.WORK_PER_SECOND)

    def until(self, fraction: float) -> tuple[float, float]:
        """Return the work that is left, and the deadline, until this fraction is used."""
        seconds = fraction * (self._deadline - self._began)
        return fraction * self._work - self._spent, self._began + seconds
