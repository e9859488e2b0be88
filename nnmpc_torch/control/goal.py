"""What the controller is asked to track, and the steady states that first answer it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.design.target import Target, TargetFinder, show
from nnmpc_torch.errors import UnreachableReferenceError
from nnmpc_torch.model import Dynamics
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Goal:
    """Step k asks for `rows[order[k]]`, and the last step's row is held.

    The rows are distinct references (p,) or, if `stated`, targets [x, u].
    """

    rows: Array
    order: NDArray[np.intp]
    stated: bool
    exact: bool

    @classmethod
    def of(cls, steps: Array, *, stated: bool = False, exact: bool = False) -> Goal:
        rows, order = np.unique(steps, axis=0, return_inverse=True)
        return cls(rows, order.ravel(), stated, bool(exact))

    def rows_ahead(self, step: int, count: int) -> list[int]:
        ahead: list[int] = self.order[step : step + count].tolist()
        return ahead + ahead[-1:] * (count - len(ahead))

    def signals(self, forecast: Array) -> Array:
        """For each row, the forecast's value at the first step that asks for it."""
        first = np.unique(self.order, return_index=True)[1]
        return forecast[np.minimum(first, len(forecast) - 1)]

    def follow(self, row: int, finder: TargetFinder, near: Target | None) -> Target:
        """The row's target, by a local search from `near`. It never raises."""
        if self.stated:
            return Target.at(finder.dynamics, self.rows[row])
        # An estimate or a forecast that strays for a moment must not stop the loop.
        found = finder.follow(self.rows[row], near)
        return found or Target.at(finder.dynamics, finder.guess(self.rows[row], near))


@dataclass(frozen=True, eq=False)
class Anchors:
    """Each row's target within the model's own limits. The loop's searches start from them.

    They hold under the disturbances of `finder`, and each under its row of `signals` (rows, q).
    """

    goal: Goal
    finder: TargetFinder
    signals: Array
    targets: Sequence[Target]

    @classmethod
    def found(cls, goal: Goal, finder: TargetFinder, forecast: Array, strict: bool) -> Anchors:
        """With `strict`, a reference out of reach raises, unless the finder may settle."""
        signals = goal.signals(forecast)

        def find(row: int) -> Target:
            own = finder.at(signals[row])
            if not goal.stated and strict:
                return own.find(goal.rows[row], exact=goal.exact)
            if goal.exact:
                with suppress(UnreachableReferenceError):
                    return replace(own, settle=True).find(goal.rows[row], exact=True)
            return goal.follow(row, own, None)

        return cls(goal, finder, signals, [find(row) for row in range(len(goal.rows))])

    def followed(self, finder: TargetFinder, signals: Array, near: Sequence[Target]) -> Anchors:
        """Under another model or other conditions, by local searches from `near`."""
        targets = [self.goal.follow(row, finder.at(d), near[row]) for row, d in enumerate(signals)]
        return Anchors(self.goal, finder, signals, targets)

    def hold_under(self, disturbed: Dynamics) -> bool:
        own = self.finder.dynamics
        return np.array_equal(own.load, disturbed.load) and np.array_equal(
            own.output_offset, disturbed.output_offset
        )

    def compromise(self) -> str | None:
        """Names a reference that its target misses, if there is one."""
        for reference, target in zip(self.goal.rows, self.targets, strict=True):
            if not self.goal.stated and self.finder.misses(target, reference):
                return f"The loop tracks {show(target.y)} in place of {show(reference)}."
        return None
