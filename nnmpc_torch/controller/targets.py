"""Each stage's target, as the schedule, the disturbances and the forecast move."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nnmpc_torch.controller.data import Basis
from nnmpc_torch.errors import NNMPCError
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.calculator import Target, show
from nnmpc_torch.targets.horizon import FOLLOWED, STATED, UNDISTURBED
from nnmpc_torch.targets.schedule import Anchors


class Targets:
    """The anchors, moved into the limits that `update` and a tube leave, and then followed.

    Attributes:
        initial: each row's target under the anchors' conditions.
        latest: each row's last target, where its next search starts.
        compromise: says so if the narrowed limits keep a reference from being held.
        stranded: whether a target is left outside them.
    """

    def __init__(self, anchors: Anchors, basis: Basis) -> None:
        self.anchors, self.goal, self.basis = anchors, anchors.goal, basis
        self.compromise: str | None = None
        self.initial, self.stranded = anchors.points, False
        if basis.limits is not basis.own_limits and not self.goal.stated:
            self.initial = anchors.points.copy()
            for row, z in enumerate(anchors.points):
                if basis.excludes(z).any():
                    self.initial[row] = self._give_way(row)
        self.latest = self.initial.copy()
        # The last answer of `ahead`, the disturbance behind it, and the last one of `shown`.
        self._table = basis.mover.blank_table(basis.tuning.horizon + 1)
        self._disturbance, self._mode = b"", STATED
        self._shown: tuple[bytes, Target] | None = None

    def ahead(self, step: int, disturbance: Array, forecast: Array) -> Array:
        """The table of `kernels/window.py`, from this step on and under `forecast` (N, q).

        A search that finds no steady state leaves its target as it was: an estimate or a forecast
        that strays for a moment must not stop the loop.
        """
        goal, anchors, mover, table = self.goal, self.anchors, self.basis.mover, self._table
        if disturbance.tobytes() != self._disturbance:
            self._disturbance = disturbance.tobytes()
            if not goal.stated:
                self._mode = UNDISTURBED if anchors.hold_under(disturbance) else FOLLOWED
            table.fill(np.nan)
        if not mover.engaged:
            if self._mode != FOLLOWED and len(goal.rows) == 1 and not forecast.size:
                z = self.initial[0]
                return np.tile(np.r_[z, self.basis.dynamics.chain(z), 0.0], (len(table), 1))
            mover.engage()
        mover.fill_table(
            mover.search,
            self.basis.region,
            goal.rows,
            goal.order,
            step,
            forecast,
            disturbance,
            self._mode,
            anchors.signals,
            self.initial,
            self.latest,
            table,
        )
        return table.copy()

    def shown(self, table: Array, disturbance: Array) -> Target:
        """The first stage's target for the user: the same object while it stands still."""
        dynamics, z = self.basis.dynamics, table[0, : self.initial.shape[1]]
        offset = disturbance[dynamics.n :]
        key = z.tobytes() + offset.tobytes()
        if self._shown is None or self._shown[0] != key:
            self._shown = key, Target.at(dynamics, z, offset)
        return self._shown[1]

    def rebased(self, basis: Basis, disturbance: Array, forecast: Array) -> Targets:
        """For other narrowed limits, which are judged under the present conditions."""
        anchors = self.anchors
        signals = np.tile(forecast[0], (len(self.initial), 1))
        if not (anchors.hold_under(disturbance) and np.array_equal(signals, anchors.signals)):
            anchors = anchors.followed(basis, disturbance, signals, self.latest)
        return Targets(anchors, basis)

    def _give_way(self, row: int) -> Array:
        basis, anchors, reference = self.basis, self.anchors, self.goal.rows[row]
        finder = basis.finder(anchors.disturbance, basis.limits.narrowed(basis.room))
        finder = finder.at(anchors.signals[row])
        anchor = Target.at(finder.dynamics, anchors.points[row])
        found = finder.nearest(reference, anchor)
        if self.goal.exact:
            with suppress(NNMPCError):  # what the local search found then stands
                found = replace(finder, settle=True).find(reference, exact=True)
        cause = "limits given to update" if basis.tube is None else "limits that the tube leaves"
        if found is None:
            self.stranded = True
            self.compromise = (
                f"No steady state was found within the {cause}, so the target "
                f"stays outside them, at the output {show(anchor.y)}."
            )
            return anchors.points[row]
        if not finder.settle and finder.misses(found, anchor.y) and finder.misses(found, reference):
            self.compromise = (
                f"The {cause} exclude the reference. The loop tracks "
                f"{show(found.y)} in place of {show(reference)}."
            )
        return np.r_[found.x, found.u]
