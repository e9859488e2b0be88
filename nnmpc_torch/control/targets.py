"""Each stage's target, as the schedule, the disturbances and the forecast move."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nnmpc_torch.control.basis import Basis
from nnmpc_torch.control.goal import Anchors
from nnmpc_torch.design.target import Target, show
from nnmpc_torch.errors import NNMPCError
from nnmpc_torch.model import Dynamics
from nnmpc_torch.support.checks import Array

_ON_A_LIMIT = 1e-9  # a target this many typical sizes from a limit lies on it


class Targets:
    """The anchors, moved into the limits that `update` has narrowed, and then followed.

    Attributes:
        initial: each row's target under the anchors' conditions.
        latest: each row's last target, where its next search starts.
        compromise: says so if the narrowed limits keep a reference from being held.
    """

    def __init__(self, anchors: Anchors, basis: Basis) -> None:
        self.anchors, self.goal = anchors, anchors.goal
        self.compromise: str | None = None
        self.initial = list(anchors.targets)
        self._finder = anchors.finder
        if basis.limits is not basis.own_limits and not self.goal.stated:
            self._finder = replace(anchors.finder, limits=basis.limits.narrowed(basis.room))
            most = -_ON_A_LIMIT if basis.room else _ON_A_LIMIT
            for row, target in enumerate(anchors.targets):
                if (basis.limits.excess(np.r_[target.x, target.u]) > most).any():
                    self.initial[row] = self._give_way(row, target)
        self.latest = list(self.initial)
        self._known: dict[tuple[int, bytes], Target] = {}
        self._is_disturbed = False

    def ahead(self, rows: list[int], disturbed: Dynamics, signals: Array) -> list[Target]:
        """For each stage, from its row of the goal and its exogenous signals (stages, q).

        A target of the call before is used again, so a shifted forecast needs one new search.
        """
        if disturbed is not self._finder.dynamics:
            self._finder, self._known = replace(self._finder, dynamics=disturbed), {}
            self._is_disturbed = not self.anchors.hold_under(disturbed)
        known, self._known, targets = self._known, {}, []
        for row, d in zip(rows, signals, strict=True):
            key = row, b"" if self.goal.stated else d.tobytes()
            target = known.get(key) or self._search(row, d)
            known[key] = self._known[key] = self.latest[row] = target
            targets.append(target)
        return targets

    def rebased(self, basis: Basis, disturbed: Dynamics, forecast: Array) -> Targets:
        """For other narrowed limits, which are judged under the present conditions."""
        anchors = self.anchors
        signals = np.tile(forecast[0], (len(self.initial), 1))
        if not (anchors.hold_under(disturbed) and np.array_equal(signals, anchors.signals)):
            anchors = anchors.followed(
                basis.finder(disturbed, basis.own_limits), signals, self.latest
            )
        return Targets(anchors, basis)

    def _search(self, row: int, d: Array) -> Target:
        if not self._is_disturbed and d.tobytes() == self.anchors.signals[row].tobytes():
            return self.initial[row]
        return self.goal.follow(row, self._finder.at(d), self.latest[row])

    def _give_way(self, row: int, anchor: Target) -> Target:
        finder, reference = self._finder.at(self.anchors.signals[row]), self.goal.rows[row]
        found = finder.nearest(reference, anchor)
        if self.goal.exact:
            with suppress(NNMPCError):  # what the local search found then stands
                found = replace(finder, settle=True).find(reference, exact=True)
        if found is None:
            self.compromise = (
                "No steady state was found within the limits given to update, so the target "
                f"stays outside them, at the output {show(anchor.y)}."
            )
        elif finder.misses(found, anchor.y) and finder.misses(found, reference):
            if not finder.settle:
                self.compromise = (
                    "The limits given to update exclude the reference. The loop tracks "
                    f"{show(found.y)} in place of {show(reference)}."
                )
        return found or anchor
