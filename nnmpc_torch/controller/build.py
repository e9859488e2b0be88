"""From a goal's targets to what one solve aims at."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from nnmpc_torch.controller.data import Basis
from nnmpc_torch.controller.targets import Targets
from nnmpc_torch.controller.tube_fit import within_tube
from nnmpc_torch.design.designer import Design, Designer
from nnmpc_torch.errors import InvalidInputError, NNMPCError, UnstabilisableError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.schedule import Anchors


class Window(NamedTuple):
    """The N + 1 stages from one step on, in the table of `kernels/window.py`.

    `design` is that of the last stage, and `is_last` says that the schedule ends at this step.
    """

    table: Array
    disturbance: Array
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
        self.targets, self._designer, self._lqr = targets, designer, targets.basis.mover.lqr
        kept: dict[bytes, Design] = {}
        if earlier is not None and earlier._designer is designer:
            kept = dict(zip(earlier._designed_at, earlier._designs, strict=True))
        self._designed_at: list[bytes] = []
        self._designs: list[Design] = []
        for row in range(len(targets.initial)):
            z, signals = targets.initial[row], targets.anchors.signals[row]
            point = z.tobytes() + signals.tobytes()
            self._designed_at.append(point)
            self._designs.append(kept.get(point) or designer.design(z, signals, self._lqr))

    @classmethod
    def of(cls, anchors: Anchors, basis: Basis, strict: bool) -> Tracker:
        """With `strict`, a reference that only the tube puts out of reach raises.

        The goal may call for another tube, so the basis to go on with is that of its `targets`.
        """

        def design(targets: Targets, basis: Basis) -> Tracker:
            return cls(targets, basis.designer)

        strict = strict and not basis.tuning.settle
        basis = basis.suited_to(anchors.points)
        return within_tube(basis, anchors.points, partial(Targets, anchors), design, strict)

    def retuned(self, old: Basis, basis: Basis, disturbance: Array, forecast: Array) -> Tracker:
        """The same goal after an `update`, with as little as possible done again."""

        def aim(basis: Basis) -> Targets:
            if basis.limits is old.limits:
                return self.targets
            return self.targets.rebased(basis, disturbance, forecast)

        def design(targets: Targets, basis: Basis) -> Tracker:
            if targets is self.targets and basis.designer is old.designer:
                return self
            return Tracker(targets, basis.designer, self)

        return within_tube(basis, self.targets.anchors.points, aim, design, strict=False)

    def window(self, step: int, disturbance: Array, forecast: Array) -> Window:
        """The last stage has no signals of its own, so it shares the last of `forecast` (N, q)."""
        goal, table = self.targets.goal, self.targets.ahead(step, disturbance, forecast)
        row = goal.row_at(step + len(forecast))
        if forecast.size:
            self._follow(row, self.targets.latest[row], forecast[-1])
        return Window(table, disturbance, self._designs[row], step + 1 == len(goal.order))

    def remodelled(
        self, basis: Basis, disturbance: Array, forecast: Array, must_go_on: bool
    ) -> tuple[Tracker, str | None]:
        """The same goal on a changed model, and what to warn of.

        With `must_go_on`, a reference that cannot be designed for gives way to the closest.
        """
        old, outputs = self.targets, len(basis.dynamics.C)
        if not old.goal.stated and old.goal.rows.shape[1] != outputs:
            raise InvalidInputError(
                f"The model now has {outputs} outputs, and the reference has "
                f"{old.goal.rows.shape[1]}. Call set_reference again."
            )
        try:
            anchors = Anchors.found(old.goal, basis, disturbance, forecast, not forecast.size)
            tracker = Tracker.of(anchors, basis, not forecast.size)
        except NNMPCError as error:
            if not must_go_on:
                raise
            signals = old.goal.signals(forecast)
            anchors, compromise = old.anchors.rescued(basis, disturbance, signals, old.latest)
            tracker = Tracker.of(anchors, basis, strict=False)
            outcome = tracker.targets.compromise or compromise
            return tracker, f"{error} {outcome or 'The loop keeps its reference.'}"
        news = tracker.targets.compromise
        return tracker, None if news == old.compromise else news

    def _follow(self, row: int, z: Array, signals: Array) -> None:
        point = z.tobytes() + signals.tobytes()
        if point != self._designed_at[row]:
            self._designed_at[row] = point
            try:
                self._designs[row] = self._designer.design(z, signals, self._lqr)
            except UnstabilisableError:  # the design before then stands
                return
