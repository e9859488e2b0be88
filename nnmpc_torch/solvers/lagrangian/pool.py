"""A pool of points for each stage: those that have lately been near its problem's minimum."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import stage_search
from nnmpc_torch.solvers.lagrangian.multipliers import MultiplierLayout
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.support.checks import Array


class Pool:
    """The `points` (N + 1, count, width), with their `costs` and `features`.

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
        self.points = np.zeros((count, settings.POOL_POINTS, width))
        self._stage = np.arange(count)[:, None]

    def begin(self, stages: Stages, weights: Array, plan: Array, slopes: Array, warm: bool) -> None:
        """Start a solve. `slopes` (N + 1, states, size) are the next state's, along the plan."""
        self._stages, self._weights, self._leverage = stages, weights, slopes**2
        self._rng = np.random.default_rng(0)
        self._use = np.zeros(self.points.shape[:2])
        if warm:
            self.points[:-2] = self.points[1:-1].copy()
        else:
            self.points[:] = self._drawn(settings.POOL_POINTS)
        self._minimise_locally(self.points, 0)
        self.pin(plan)

    def pin(self, plan: Array) -> None:
        """Make this plan's stages the first points, which are never replaced."""
        self.points[:, 0], self._use[:, 0] = plan, np.inf
        self.costs, self.features = self._costs_of(self.points), self._layout.features(self.points)

    def values(self, multipliers: Array) -> Array:
        """Return each point's value in its stage's problem, (N + 1, count)."""
        return self.costs + (self.features @ multipliers[self._layout.index][:, :, None])[:, :, 0]

    def note_use(self, shares: Array) -> None:
        self._use = np.maximum(settings.POOL_USE_DECAY * self._use, shares)

    def add(self, points: Array) -> None:
        """Put these points in the place of the least used."""
        count = points.shape[1]
        places = self._stage, np.argpartition(self._use, count, axis=1)[:, :count]
        self.points[places], self._use[places] = points, settings.POOL_FIRST_USE
        self.costs[places] = self._costs_of(points)
        self.features[places] = self._layout.features(points)

    def explore(self, multipliers: Array, softness: float) -> None:
        """Look for minima that the pool lacks at these multipliers."""
        self._layout.post(multipliers)
        mutations = np.array(settings.POOL_MUTATIONS)[:, None]
        luck = self._rng.random(self.costs.shape) ** 2
        ranks = np.argsort(self._above_minimum(multipliers, softness) * luck, axis=1)
        good = self.points[self._stage, ranks[:, : len(mutations)]]
        points = np.where(
            self._rng.random(good.shape) < mutations, self._drawn(len(mutations)), good
        )
        self._minimise_locally(points, settings.POOL_LOCAL_STEPS)
        self.add(points)

    def guide(self, multipliers: Array, softness: float, astray: bool) -> Array:
        """Return a chain of cheap points, each near where the one before leads, to start SQP at.

        It avoids the best plan. `astray` sends it through a point chosen at random.
        """
        states, problems, rng = self._stages.u, self._problems, self._rng
        extent = (problems.upper - problems.lower)[1:, None, :states] + 1e-9 * self._stages.scale[
            :states
        ]
        leaving = self.features[:-1, :, self._layout.following] / extent
        arriving = self.points[1:, :, :states] / extent
        squares = (leaving**2).sum(2)[:, :, None] + (arriving**2).sum(2)[:, None]
        misses = settings.POOL_JUMP_PENALTY * np.sqrt(
            np.abs(squares - 2 * leaving @ arriving.transpose(0, 2, 1))
        )
        noise = settings.POOL_CHAIN_NOISE * rng.random(self.costs.shape)
        scores = self._above_minimum(multipliers, softness) / settings.POOL_FAR + noise
        scores[:, 0] += 1.0
        stage, point = rng.integers(len(scores)), rng.integers(1, settings.POOL_POINTS)
        if astray:
            scores[stage, point] -= 2 * settings.POOL_JUMP_PENALTY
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
        """Return how many softnesses each point lies above its stage's least value."""
        values = self.values(multipliers)
        return np.minimum(
            (values - values.min(axis=1, keepdims=True)) / softness, settings.POOL_FAR
        )

    def _drawn(self, count: int) -> Array:
        """Return `count` random points in and around each stage's box."""
        lower, upper = self._problems.lower[:, None], self._problems.upper[:, None]
        part = self._stages.slack
        points = np.zeros((len(lower), count, self.points.shape[2]))
        shares = self._rng.uniform(
            -settings.POOL_OVERHANG, 1 + settings.POOL_OVERHANG, (len(lower), count, part)
        )
        points[..., :part] = lower[..., :part] + shares * (upper - lower)[..., :part]
        return points

    def _minimise_locally(self, points: Array, steps: int) -> None:
        squares = self._problems.squares
        curvature = (squares[1:, None] @ self._leverage)[:, 0]
        curvature[:, : self._stages.u] -= squares[:-1]
        stage_search.minimise_locally(
            self._network, self._stages, self._problems, np.maximum(curvature, 0.0), points, steps
        )

    def _costs_of(self, points: Array) -> Array:
        stages = self._stages
        error = points[..., : stages.f] - stages.reference[:, None, : stages.f]
        linear = (points @ stages.linear[:, :, None])[..., 0]
        return np.asarray(((error @ self._weights) * error).sum(axis=2) + linear)
