"""Add a schedule to a controller's data: a target and a terminal design for each of its rows.

Every row is designed for at once, so that errors come before the loop runs.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nnmpc_torch.controller.build import with_tube_for
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.tube_fit import within_tube
from nnmpc_torch.design.designer import Design
from nnmpc_torch.errors import InvalidInputError, NNMPCError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.schedule import (
    ScheduleTargets,
    closest_targets,
    find_targets,
    follow_targets,
)
from nnmpc_torch.targets.steady_state import Target, show


class OperatingPoint(NamedTuple):
    """Where a loop stands: the disturbance of [x⁺, y], the forecast, and each row's last target."""

    disturbance: Array
    forecast: Array
    latest: Array


def with_targets(data: ControllerData, targets: ScheduleTargets, strict: bool) -> ControllerData:
    """With `strict`, a reference that only the tube puts out of reach raises."""
    points = targets.steady_states
    strict = strict and not data.calculator.settle
    fit = partial(_fit_to_limits, targets)
    return within_tube(with_tube_for(data, points), points, fit, _with_designs, strict)


def after_update(old: ControllerData, data: ControllerData, now: OperatingPoint) -> ControllerData:
    """Carry the schedule over to a new spec, with as little as possible done again."""
    if (targets := old.targets) is None:
        return data

    def fit(data: ControllerData) -> ScheduleTargets:
        if data.limits is old.limits:
            return targets
        # Other limits are judged under the present conditions.
        signals, present = np.tile(now.forecast[0], (len(targets.points), 1)), targets
        is_same = np.array_equal(now.disturbance, targets.disturbance)
        if not (is_same and np.array_equal(signals, targets.signals)):
            present = follow_targets(
                data.calculator, targets.schedule, now.disturbance, signals, now.latest
            )
        return _fit_to_limits(present, data)

    design = partial(_with_designs, earlier=old)
    return within_tube(data, targets.steady_states, fit, design, strict=False)


def after_model_change(
    old: ControllerData, data: ControllerData, now: OperatingPoint, must_go_on: bool
) -> tuple[ControllerData, str | None]:
    """Carry the schedule over to a changed model, and say what to warn of.

    With `must_go_on`, a reference that cannot be designed for is replaced by the closest.
    """
    if old.targets is None:
        return data, None
    schedule, outputs = old.targets.schedule, len(data.dynamics.C)
    if not schedule.stated and schedule.rows.shape[1] != outputs:
        raise InvalidInputError(
            f"The model now has {outputs} outputs, and the reference has "
            f"{schedule.rows.shape[1]}. Call set_reference again."
        )
    strict = not data.dynamics.q
    try:
        targets = find_targets(data.calculator, schedule, now.disturbance, now.forecast, strict)
        data = with_targets(data, targets, strict)
    except NNMPCError as error:
        if not must_go_on:
            raise
        inside = data.calculator.within(data.calculator.limits.narrowed(data.room))
        signals = schedule.signals(now.forecast)
        targets, missed = closest_targets(inside, schedule, now.disturbance, signals, now.latest)
        data = with_targets(data, targets, strict=False)
        return data, f"{error} {compromise(data) or missed or 'The loop keeps its reference.'}"
    return data, None if compromise(data) == compromise(old) else compromise(data)


def compromise(data: ControllerData) -> str | None:
    """Return a warning, if narrowed limits keep a reference from being held."""
    return None if data.targets is None else data.targets.compromise


def _with_designs(
    data: ControllerData, targets: ScheduleTargets, earlier: ControllerData | None = None
) -> ControllerData:
    """A design of `earlier` is kept if the same designer made it at the same point."""
    kept: dict[bytes, Design] = {}
    if earlier is not None and earlier.targets is not None and earlier.designer is data.designer:
        if earlier.targets is targets:
            return replace(data, targets=targets, designs=earlier.designs)
        kept = {_place(earlier.targets, row): known for row, known in enumerate(earlier.designs)}
    designs = []
    for row in range(len(targets.points)):
        known = kept.get(_place(targets, row)) if kept else None
        designs.append(known or data.designer.design(targets.points[row], targets.signals[row]))
    return replace(data, targets=targets, designs=tuple(designs))


def _place(targets: ScheduleTargets, row: int) -> bytes:
    return targets.points[row].tobytes() + targets.signals[row].tobytes()


def _fit_to_limits(targets: ScheduleTargets, data: ControllerData) -> ScheduleTargets:
    """Move each steady state that `update` or a tube excludes to the closest that they allow."""
    schedule, points, warning, stranded = targets.schedule, targets.steady_states, None, False
    if data.narrows_limits and not schedule.stated:
        points = points.copy()
        cause = "limits given to update" if data.tube is None else "limits that the tube leaves"
        for reference, signals, z in zip(schedule.rows, targets.signals, points, strict=True):
            if not data.excludes(z).any():
                continue
            calculator = data.narrowed_calculator().under(targets.disturbance, signals)
            excluded = Target.at(calculator.dynamics, z)
            found = calculator.nearest(reference, excluded)
            if schedule.exact:
                with suppress(NNMPCError):  # what the local search found then stands
                    found = replace(calculator, settle=True).find(reference, exact=True)
            if found is None:
                stranded = True
                warning = (
                    f"No steady state was found within the {cause}, so the target "
                    f"stays outside them, at the output {show(excluded.y)}."
                )
                continue
            z[:] = np.r_[found.x, found.u]
            has_moved = calculator.misses(found, excluded.y)
            if not calculator.settle and has_moved and calculator.misses(found, reference):
                warning = (
                    f"The {cause} exclude the reference. The loop tracks "
                    f"{show(found.y)} in place of {show(reference)}."
                )
    return targets._replace(points=points, compromise=warning, stranded=stranded)
