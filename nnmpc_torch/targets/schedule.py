"""What a controller is asked to track, and the steady states that first answer it.

Here a target is a point `[x, u]`, and a disturbance is one vector: what is added to `[x⁺, y]`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.errors import UnreachableReferenceError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.calculator import TargetCalculator
from nnmpc_torch.targets.local_search import FROM_POINT, FROM_STARTS, HOLD_FROM_STARTS
from nnmpc_torch.targets.steady_state import Target, show


class Schedule(NamedTuple):
    """Step k asks for `rows[order[k]]`, and the last step's row is held.

    The rows are distinct references (p,) or, if `stated`, targets [x, u]. `exact` asks for a
    global search for their steady states.
    """

    rows: Array
    order: NDArray[np.int64]
    stated: bool
    exact: bool

    @classmethod
    def of(cls, steps: Array, *, stated: bool = False, exact: bool = False) -> Schedule:
        if len(steps) == 1:
            return cls(steps, np.zeros(1, np.int64), stated, bool(exact))
        rows, order = np.unique(steps, axis=0, return_inverse=True)
        return cls(np.ascontiguousarray(rows), order.ravel().astype(np.int64), stated, bool(exact))

    def row_at(self, step: int) -> int:
        return self.order.item(min(step, len(self.order) - 1))

    def signals(self, forecast: Array) -> Array:
        """Return, for each row, the forecast's value at the first step that asks for it."""
        return forecast.take(self.first_steps(len(forecast)), axis=0)

    def first_steps(self, steps: int) -> NDArray[np.int64]:
        """Return, for each row, the first step that asks for it, or the last of these `steps`."""
        if len(self.rows) == 1:
            return np.zeros(1, np.int64)
        return np.minimum(np.unique(self.order, return_index=True)[1], steps - 1)


class ScheduleTargets(NamedTuple):
    """A target for each row of a schedule, under one `disturbance` and its own row of `signals`.

    Attributes:
        steady_states: the targets within the model's own limits, (rows, n + m).
        points: the same, moved into the limits that `update` and a tube leave.
        compromise: a warning, if those limits keep a reference from being held.
        stranded: whether a point is left outside them.
    """

    schedule: Schedule
    disturbance: Array
    signals: Array
    steady_states: Array
    points: Array
    compromise: str | None = None
    stranded: bool = False

    @classmethod
    def at(
        cls, schedule: Schedule, disturbance: Array, signals: Array, steady_states: Array
    ) -> ScheduleTargets:
        return cls(schedule, disturbance.copy(), signals, steady_states, steady_states)


def find_targets(
    calculator: TargetCalculator,
    schedule: Schedule,
    disturbance: Array,
    forecast: Array,
    strict: bool,
) -> ScheduleTargets:
    """With `strict`, a reference out of reach raises, unless the calculator lets it settle."""
    signals = schedule.signals(forecast)
    if schedule.stated:
        return ScheduleTargets.at(schedule, disturbance, signals, schedule.rows)
    points = np.empty((len(signals), len(calculator.dynamics.scale)))
    attempts = HOLD_FROM_STARTS if strict else FROM_STARTS
    for row in range(len(points)):
        reference, z = schedule.rows[row], points[row]
        is_found = calculator.search_locally(reference, signals[row], disturbance, attempts, z)
        if strict and (schedule.exact or not is_found):
            target = calculator.under(disturbance, signals[row]).find(
                reference, exact=schedule.exact
            )
            z[:] = np.r_[target.x, target.u]
        elif schedule.exact:
            lenient = replace(calculator.under(disturbance, signals[row]), settle=True)
            with suppress(UnreachableReferenceError):  # what the local search found then stands
                target = lenient.find(reference, exact=True)
                z[:] = np.r_[target.x, target.u]
    return ScheduleTargets.at(schedule, disturbance, signals, points)


def follow_targets(
    calculator: TargetCalculator,
    schedule: Schedule,
    disturbance: Array,
    signals: Array,
    near: Array,
) -> ScheduleTargets:
    """Find the targets under other conditions, by local searches from the points `near`."""
    points = near.copy()
    if not schedule.stated:
        for reference, d, z in zip(schedule.rows, signals, points, strict=True):
            calculator.search_locally(reference, d, disturbance, FROM_POINT | FROM_STARTS, z)
    return ScheduleTargets.at(schedule, disturbance, signals, points)


def closest_targets(
    calculator: TargetCalculator,
    schedule: Schedule,
    disturbance: Array,
    signals: Array,
    near: Array,
) -> tuple[ScheduleTargets, str | None]:
    """Find the closest targets to a schedule that was refused, and name the first that misses."""
    points, compromise = near.copy(), None
    if not schedule.stated:
        for reference, d, z in zip(schedule.rows, signals, points, strict=True):
            own = calculator.under(disturbance, d)
            last = Target.at(own.dynamics, z)
            target = own.nearest(reference, last) or last
            z[:] = np.r_[target.x, target.u]
            if compromise is None and own.misses(target, reference):
                compromise = f"The loop tracks {show(target.y)} in place of {show(reference)}."
    return ScheduleTargets.at(schedule, disturbance, signals, points), compromise
