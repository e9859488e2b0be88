"""What the controller is asked to track, and the steady states that first answer it.

Here a target is a point `[x, u]`, and a disturbance is one vector: what is added to `[x⁺, y]`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.controller.data import Basis
from nnmpc_torch.errors import UnreachableReferenceError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.calculator import Target, show
from nnmpc_torch.targets.horizon import CLOSEST, FOLLOWED, HOLDING


class Goal(NamedTuple):
    """Step k asks for `rows[order[k]]`, and the last step's row is held.

    The rows are distinct references (p,) or, if `stated`, targets [x, u].
    """

    rows: Array
    order: NDArray[np.int64]
    stated: bool
    exact: bool

    @classmethod
    def of(cls, steps: Array, *, stated: bool = False, exact: bool = False) -> Goal:
        if len(steps) == 1:
            return cls(steps, np.zeros(1, np.int64), stated, bool(exact))
        rows, order = np.unique(steps, axis=0, return_inverse=True)
        return cls(np.ascontiguousarray(rows), order.ravel().astype(np.int64), stated, bool(exact))

    def row_at(self, step: int) -> int:
        return self.order.item(min(step, len(self.order) - 1))

    def signals(self, forecast: Array) -> Array:
        """For each row, the forecast's value at the first step that asks for it."""
        if len(self.rows) == 1:
            return forecast[:1]
        first = np.unique(self.order, return_index=True)[1]
        return forecast[np.minimum(first, len(forecast) - 1)]


class Anchors(NamedTuple):
    """Each row's target within the model's own limits. The loop's searches start from them.

    The `points` hold under the `disturbance`, and each under its row of `signals` (rows, q).
    """

    goal: Goal
    disturbance: Array
    signals: Array
    points: Array

    @classmethod
    def found(
        cls, goal: Goal, basis: Basis, disturbance: Array, forecast: Array, strict: bool
    ) -> Anchors:
        """With `strict`, a reference out of reach raises, unless the tuning lets it settle."""
        signals = goal.signals(forecast)
        if goal.stated:
            return cls(goal, disturbance, signals, goal.rows)
        points = np.empty((len(signals), len(basis.dynamics.scale)))
        for row in range(len(points)):
            given = goal.rows[row], signals[row], disturbance
            _find(basis, *given, goal.exact, strict, points[row])
        return cls(goal, disturbance, signals, points)

    def followed(self, basis: Basis, disturbance: Array, signals: Array, near: Array) -> Anchors:
        """Under other conditions, by local searches from `near`."""
        points, mover = near.copy(), basis.mover
        if not self.goal.stated:
            mover.engage()
            for reference, d, z in zip(self.goal.rows, signals, points, strict=True):
                mover.find(reference, d, disturbance, FOLLOWED, z)
        return Anchors(self.goal, disturbance, signals, points)

    def rescued(
        self, basis: Basis, disturbance: Array, signals: Array, near: Array
    ) -> tuple[Anchors, str | None]:
        """On a changed model that refused the goal: the closest targets, and one that misses."""
        inside = basis.finder(disturbance, basis.own_limits.narrowed(basis.room))
        points, compromise = near.copy(), None
        for reference, d, z in zip(self.goal.rows, signals, points, strict=True):
            if self.goal.stated:
                break
            last = Target.at(inside.dynamics, z)
            target = inside.at(d).nearest(reference, last) or last
            z[:] = np.r_[target.x, target.u]
            if compromise is None and inside.misses(target, reference):
                compromise = f"The loop tracks {show(target.y)} in place of {show(reference)}."
        return Anchors(self.goal, disturbance, signals, points), compromise

    def hold_under(self, disturbance: Array) -> bool:
        return disturbance.tolist() == self.disturbance.tolist()


def _find(
    basis: Basis,
    reference: Array,
    signals: Array,
    disturbance: Array,
    exact: bool,
    strict: bool,
    z: Array,
) -> None:
    """Put a reference's target into `z`. What the compiled search leaves open goes to `design/`."""
    mover = basis.mover
    if not strict:
        mover.engage()
    if mover.engaged:
        is_found = mover.find(reference, signals, disturbance, HOLDING if strict else CLOSEST, z)
        if not exact and (is_found or not strict):
            return
    finder = basis.finder(disturbance, basis.own_limits).at(signals)
    with suppress(*() if strict else (UnreachableReferenceError,)):
        target = (finder if strict else replace(finder, settle=True)).find(reference, exact=exact)
        z[:] = np.r_[target.x, target.u]
