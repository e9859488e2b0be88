"""From a goal's targets to what one solve aims at."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nnmpc_torch.control.basis import Basis
from nnmpc_torch.control.goal import Anchors
from nnmpc_torch.control.targets import Targets
from nnmpc_torch.design.designer import Design, Designer
from nnmpc_torch.design.target import Target
from nnmpc_torch.errors import NNMPCError, UnstabilisableError
from nnmpc_torch.model import Dynamics
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Window:
    """The N + 1 stages from one step on: their targets and exogenous signals (N + 1, q).

    `design` is that of the last stage, and `is_last` says that the schedule ends at this step.
    """

    targets: Sequence[Target]
    disturbed: Dynamics
    signals: Array
    design: Design
    is_last: bool


class Tracker:
    """Designs for every distinct row of a goal up front, so that errors come before the loop.

    A design of `earlier` is kept if it was made by the same designer at the same point. A
    disturbance leaves the designs alone, but with exogenous signals they follow the last stage.
    """

    def __init__(
        self, targets: Targets, designer: Designer, earlier: Tracker | None = None
    ) -> None:
        self.targets, self._designer = targets, designer
        points = list(zip(targets.initial, targets.anchors.signals, strict=True))
        self._designed_at = [(target, d.tobytes()) for target, d in points]
        kept: dict[tuple[Target, bytes], Design] = {}
        if earlier is not None and earlier._designer is designer:
            kept = dict(zip(earlier._designed_at, earlier._designs, strict=True))
        self._designs: list[Design] = [
            kept.get((target, d.tobytes())) or designer.design(target, d) for target, d in points
        ]

    def window(self, step: int, disturbed: Dynamics, forecast: Array) -> Window:
        """The last stage has no signals of its own, so it shares the last of `forecast` (N, q)."""
        goal, signals = self.targets.goal, np.concatenate([forecast, forecast[-1:]])
        rows = goal.rows_ahead(step, len(signals))
        targets = self.targets.ahead(rows, disturbed, signals)
        row, point = rows[-1], (targets[-1], signals[-1].tobytes())
        if disturbed.q and point != self._designed_at[row]:
            self._designed_at[row] = point
            with suppress(UnstabilisableError):  # the design before then stands
                self._designs[row] = self._designer.design(targets[-1], signals[-1])
        return Window(targets, disturbed, signals, self._designs[row], step + 1 == len(goal.order))

    def remodelled(
        self, basis: Basis, disturbed: Dynamics, forecast: Array, must_go_on: bool
    ) -> tuple[Tracker, str | None]:
        """The same goal on a changed model, and what to warn of.

        With `must_go_on`, a reference that cannot be designed for gives way to the closest.
        """
        old, finder = self.targets, basis.finder(disturbed, basis.own_limits)
        try:
            anchors = Anchors.found(old.goal, finder, forecast, strict=not disturbed.q)
            tracker = Tracker(Targets(anchors, basis), basis.designer)
        except NNMPCError as error:
            if not must_go_on:
                raise
            inside = basis.finder(disturbed, basis.own_limits.narrowed(basis.room))
            anchors = old.anchors.followed(inside, old.goal.signals(forecast), old.latest)
            tracker = Tracker(Targets(anchors, basis), basis.designer)
            outcome = tracker.targets.compromise or anchors.compromise()
            return tracker, f"{error} {outcome or 'The loop keeps its reference.'}"
        news = tracker.targets.compromise
        return tracker, None if news == old.compromise else news
