"""For each stage, the points that have lately been near its term's minimum."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers.lagrangian import stage_search
from nnmpc_torch.solvers.lagrangian.multipliers import MultiplierLayout
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.support.checks import Array

_POINTS = 64
# Each exploration descends from good points, with these shares of their entries drawn afresh.
_MUTATIONS = np.array([0.0, 0.0, 0.3, 0.5, 0.75, 1.0])[:, None]
_DESCENT_STEPS = 10
_OVERHANG = 0.2  # of a side: draws reach beyond the box, since minima often lie on its faces
_FAR = 30.0  # softnesses above the minimum, beyond which all points are as poor
_MEMORY, _NEWCOMER = 0.85, 0.05  # what a step leaves of a point's use, and a new point's use
_MISS, _CHANCE = 5.0, 0.3  # in a guide's score: a jump across a whole box, and the noise


class Pool:
    """`points` is (N + 1, count, width), and `costs` and `features` are theirs.

    Each stage's first point is the best plan's, so the pool never promises more than that costs.
    """

    def __init__(
        self,
        network: PackedNetwork,
        stages: Stages,
        problems: StageProblems,
        layout: MultiplierLayout,
    ) -> None:
        self._network, self._problems, self._layout = network, problems, layout
        count, width = stages.linear.shape
        self.points, self._stage = np.zeros((count, _POINTS, width)), np.arange(count)[:, None]

    def begin(self, stages: Stages, weights: Array, plan: Array, slopes: Array, warm: bool) -> None:
        """`slopes` (N + 1, states, size) are those of the next state, along the plan."""
        self._stages, self._weights, self._leverage = stages, weights, slopes**2
        self._rng, self._use = np.random.default_rng(0), np.zeros(self.points.shape[:2])
        if warm:
            self.points[:-2] = self.points[1:-1].copy()
        else:
            self.points[:] = self._drawn(_POINTS)
        self._minimise_locally(self.points, 0)
        self.pin(plan)

    def pin(self, plan: Array) -> None:
        self.points[:, 0], self._use[:, 0] = plan, np.inf
        self.costs, self.features = self._costs_of(self.points), self._layout.features(self.points)

    def values(self, multipliers: Array) -> Array:
        return self.costs + (self.features @ multipliers[self._layout.index][:, :, None])[:, :, 0]

    def note_use(self, shares: Array) -> None:
        self._use = np.maximum(_MEMORY * self._use, shares)

    def add(self, points: Array) -> None:
        """In place of the least used."""
        count = points.shape[1]
        places = self._stage, np.argpartition(self._use, count, axis=1)[:, :count]
        self.points[places], self._use[places] = points, _NEWCOMER
        self.costs[places] = self._costs_of(points)
        self.features[places] = self._layout.features(points)

    def explore(self, multipliers: Array, softness: float) -> None:
        """Look for minima that the pool lacks at these prices."""
        self._layout.post(multipliers)
        luck = self._rng.random(self.costs.shape) ** 2
        ranks = np.argsort(self._above_minimum(multipliers, softness) * luck, axis=1)
        good = self.points[self._stage, ranks[:, : len(_MUTATIONS)]]
        points = np.where(
            self._rng.random(good.shape) < _MUTATIONS, self._drawn(len(_MUTATIONS)), good
        )
        self._minimise_locally(points, _DESCENT_STEPS)
        self.add(points)

    def guide(self, multipliers: Array, softness: float, astray: bool) -> Array:
        """A chain of cheap points, each near where the one before leads, for a descent to start at.

        It avoids the best plan. `astray` sends it through a point chosen at random.
        """
        states, problems, rng = self._stages.u, self._problems, self._rng
        extent = (problems.upper - problems.lower)[1:, None, :states] + 1e-9 * self._stages.scale[
            :states
        ]
        leaving = self.features[:-1, :, self._layout.following] / extent
        arriving = self.points[1:, :, :states] / extent
        squares = (leaving**2).sum(2)[:, :, None] + (arriving**2).sum(2)[:, None]
        misses = _MISS * np.sqrt(np.abs(squares - 2 * leaving @ arriving.transpose(0, 2, 1)))
        scores = self._above_minimum(multipliers, softness) / _FAR + _CHANCE * rng.random(
            self.costs.shape
        )
        scores[:, 0] += 1.0
        scores[rng.integers(len(scores)), rng.integers(1, _POINTS)] -= 2 * _MISS * astray
        totals, choices = scores[0], []
        for miss, score in zip(misses, scores[1:], strict=True):
            through = totals[:, None] + miss
            choices.append(through.argmin(axis=0))
            totals = through.min(axis=0) + score
        path = [totals.argmin()]
        for choice in reversed(choices):
            path.append(choice[path[-1]])
        return self.points[self._stage[:, 0], path[::-1]]

    def _above_minimum(self, multipliers: Array, softness: float) -> Array:
        values = self.values(multipliers)
        return np.minimum((values - values.min(axis=1, keepdims=True)) / softness, _FAR)

    def _drawn(self, count: int) -> Array:
        lower, upper, part = (
            self._problems.lower[:, None],
            self._problems.upper[:, None],
            self._stages.slack,
        )
        points = np.zeros((len(lower), count, self.points.shape[2]))
        shares = self._rng.uniform(-_OVERHANG, 1 + _OVERHANG, (len(lower), count, part))
        points[..., :part] = lower[..., :part] + shares * (upper - lower)[..., :part]
        return points

    def _minimise_locally(self, points: Array, steps: int) -> None:
        squares = self._problems.squares
        curvature = (squares[1:, None] @ self._leverage)[:, 0]
        curvature[:, : self._stages.u] -= squares[:-1]
        work = self._network, self._stages, self._problems
        stage_search.minimise_locally(*work, np.maximum(curvature, 0.0), points, steps)

    def _costs_of(self, points: Array) -> Array:
        stages = self._stages
        error = points[..., : stages.f] - stages.reference[:, None, : stages.f]
        linear = (points @ stages.linear[:, :, None])[..., 0]
        return np.asarray(((error @ self._weights) * error).sum(axis=2) + linear)
