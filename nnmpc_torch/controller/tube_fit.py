"""Whether a tube leaves room for a schedule, and if not, how much of its box would."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnmpc_torch.controller.build import with_tube
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.step_limits import StepLimits
from nnmpc_torch.design.terminal.polyhedra import Polyhedron
from nnmpc_torch.design.terminal.sets import NoTerminalSetError
from nnmpc_torch.errors import UncertaintyTooLargeError
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.schedule import ScheduleTargets

# A reference within this many typical sizes of a limit was meant to lie on it, so it backs off.
_AT_A_LIMIT = 0.1
_ROUNDING = 1e-9  # of a typical size
_SMALLEST = 1e-12  # fraction of the box that is tried
_PRECISION = 1.02  # of the largest fraction, as a ratio


class _NoRoomError(Exception):
    """Its arguments are the limit at fault, or "" if none is, and what there is no room for."""


def within_tube(
    data: ControllerData,
    points: Array,
    fit: Callable[[ControllerData], ScheduleTargets],
    design: Callable[[ControllerData, ScheduleTargets], ControllerData],
    strict: bool,
) -> ControllerData:
    """Design for the targets of `fit`. If the tube is in their way, the error says how much fits.

    The tube of `data` suits the steady states `points`. With `strict`, the tube may move only a
    reference that lies at a limit.
    """
    if (gains := data.gains) is None:
        return design(data, fit(data))

    def attempt(data: ControllerData) -> ControllerData:
        _check_plans(data)
        targets = fit(data)
        if strict and not targets.schedule.stated:
            _check_references(data, targets)
        try:
            return design(data, targets)
        except NoTerminalSetError as error:
            raise _NoRoomError(error.limit, "a terminal set") from error

    try:
        return attempt(data)
    except _NoRoomError as error:
        refusal = error

    def fits(fraction: float) -> bool:
        nonlocal refusal
        smaller = with_tube(data, gains.scaled(fraction), points)
        try:
            attempt(replace(smaller, designer=replace(smaller.designer, any_set=True)))
        except _NoRoomError as error:
            refusal = error  # in the end, that of the limit which binds first
            return False
        return True

    if not fits(0.0) and isinstance(refusal.__cause__, NoTerminalSetError):
        raise refusal.__cause__  # the box is not to blame
    fraction = _largest(fits)
    limit, lost = refusal.args
    if limit:
        cause = f"The uncertainty is too large for {limit}: its tube leaves no room for {lost}."
    else:
        cause = (
            "The uncertainty is too large for a terminal set: the feedback cannot hold both the "
            "errors and the network's remainder in any set that was tried. No limit is at fault."
        )
    if fraction:
        share = f"The largest fraction of the box that fits is {fraction:g}."
    else:
        share = "No fraction of the box was found to fit."
    raise UncertaintyTooLargeError(f"{cause} {share} {_remedy(data, limit, lost)}", limit, fraction)


def _remedy(data: ControllerData, limit: str, lost: str) -> str:
    assert data.gains is not None and data.tube is not None
    rates = StepLimits.of(data.dynamics, data.spec).tightest_rates
    if data.spec.terminal != "none" and data.gains.is_loose(data.tube, rates):
        return (
            "The cause is that the proved bounds on this network's slopes are loose. Shorten the "
            'horizon, or use terminal="none", which can do without them.'
        )
    if not limit:
        return 'Shrink the box, try another reference, or use terminal="none".'
    closest = ' Or pass unreachable="closest".' * (lost == "the reference")
    return f"Shrink the box, widen the limit, or shorten the horizon.{closest}"


def unproved_steps(data: ControllerData, earlier: ControllerData | None = None) -> str | None:
    """Return a warning, if the tube is not proved for the whole horizon and `earlier` was."""
    if not _is_partial(data) or (earlier is not None and _is_partial(earlier)):
        return None
    assert data.tube is not None
    return (
        f"The tube is proved for {data.tube.proved_steps} of {data.spec.horizon} steps, since "
        "the bounds on this network's slopes are too loose for more. Later margins are an "
        "estimate. Each returned input still keeps the limits at the next step."
    )


def _is_partial(data: ControllerData) -> bool:
    return data.tube is not None and data.tube.proved_steps < data.spec.horizon


def _check_plans(data: ControllerData) -> None:
    if data.crowded is not None:
        raise _NoRoomError(data.crowded, "a plan")
    if data.spec.constraints is not None:
        every = list(range(len(data.limits.h)))
        if _is_empty(data.limits, every) and not _is_empty(data.given_limits, every):
            raise _NoRoomError(_most_tightened_in_conflict(data), "a plan")


def _is_empty(limits: Limits, rows: list[int]) -> bool:
    region = Polyhedron(limits.H[rows], limits.h[rows], limits.scale)
    return region.support(np.zeros(len(limits.scale))) == -np.inf


def _check_references(data: ControllerData, targets: ScheduleTargets) -> None:
    for z in targets.steady_states:
        excess, at_fault = data.given_limits.scaled_violation(z), data.excludes(z)
        if excess.max() > _ROUNDING:  # `update` has already put it out of reach
            continue
        if not targets.stranded:
            at_fault &= excess < -_AT_A_LIMIT
        if at_fault.any():
            row = int(np.where(at_fault, data.limits.scaled_violation(z), -np.inf).argmax())
            raise _NoRoomError(data.limits.names[row], "the reference")


def _most_tightened_in_conflict(data: ControllerData) -> str:
    """Name the limit that lost the most, among the tightened ones that contradict each other."""
    given = data.given_limits
    region = Polyhedron(given.H, given.h, given.scale)
    width, lost = given.h + [region.support(-row) for row in given.H], given.h - data.limits.h
    share = lost / np.maximum(width, _SMALLEST * lost + 1e-300)
    # Dropping each row that the contradiction can do without leaves only those that take part.
    order = conflict = share.argsort().tolist()
    for row in order:
        others = [other for other in conflict if other != row]
        if _is_empty(data.limits, others):
            conflict = others
    return given.names[conflict[-1]]


def _largest(fits: Callable[[float], bool]) -> float:
    """Bisect among numbers of three digits, so that the one that is shown was tried."""
    high = 1.0
    while not fits(low := float(f"{high / 8:.3g}")):
        if (high := low) < _SMALLEST:
            return 0.0
    while high > _PRECISION * low:
        middle = float(f"{(low * high) ** 0.5:.3g}")
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
