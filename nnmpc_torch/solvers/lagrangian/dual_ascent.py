"""Dual ascent. Any multipliers give a sound bound, so nothing here needs proof.

The sum of each stage's least value over its pool is concave in the multipliers, and a soft minimum
makes it smooth. A damped Newton step climbs it, and is kept if it still gains once the pool has
explored there. The *merit* also charges the multipliers for the stage gaps that they will leave in
the proof.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian.multipliers import MultiplierLayout
from nnmpc_torch.solvers.lagrangian.pool import Pool
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.support.checks import Array


class DualAscent:
    """The multipliers, and the damped Newton method that improves them.

    `expected_gaps[k]` is the stage gap that a proof is expected to leave, for each unit of stage
    k's `exposure`. A square is expected to lose `resolution` times its range.
    """

    def __init__(self, network: PackedNetwork, stages: Stages, problems: StageProblems) -> None:
        self._problems = problems
        self.layout = layout = MultiplierLayout(stages)
        self.pool = Pool(network, stages, problems, layout)
        self.multipliers, self.expected_gaps = np.zeros(layout.size), np.zeros(len(stages.bound))
        self._triangle = i, j = np.tril_indices(layout.index.shape[1])
        self._in_band = ((i - j) * layout.size + layout.index[:, j]).ravel()
        self.uses_squares, self.resolution = False, settings.ASCENT_FIRST_RESOLUTION

    def begin(
        self, stages: Stages, weights: Array, plan: Array, jacobian: Array, size: float, warm: bool
    ) -> None:
        """Start around the best `plan`, where the network has this `jacobian`.

        `size` is the scale of the cost.
        """
        layout, problems, count = self.layout, self._problems, len(plan)
        layout.restate(stages, problems)
        problems.centres[:-1] = plan[:, : stages.u]
        share = size / count
        self.multipliers = layout.shifted(self.multipliers) if warm else np.zeros(layout.size)
        if not warm:
            self.expected_gaps[:] = 0.0
            self.uses_squares, self.resolution = False, settings.ASCENT_FIRST_RESOLUTION
        # The damping is how the features would answer the multipliers, were the network linear.
        slopes = np.tile(layout.matrix[:, : stages.f], (count, 1, 1))
        slopes[..., stages.x : stages.slack] += layout.matrix[:, stages.f :] @ jacobian
        extent = (problems.upper - problems.lower)[:, None]
        curvature = 2 * weights * extent * extent.transpose(0, 2, 1)
        curvature += settings.ASCENT_LEAST_CURVATURE * share * np.eye(stages.f)
        scaled = slopes * extent
        self._metric = scaled @ np.linalg.solve(curvature, scaled.transpose(0, 2, 1))
        self._ridge = (
            np.where(layout.is_square, 1.0, settings.ASCENT_RIDGE) * layout.scale**2 / share
        )
        self._exposing = layout.matrix[:, stages.f :] * stages.scale[stages.f : plan.shape[1]]
        self._damping = settings.ASCENT_WARM_DAMPING if warm else 1.0
        self._least_softness = settings.ASCENT_LEAST_SOFTNESS * share
        self.softness = (
            settings.ASCENT_WARM_SOFTNESS if warm else settings.ASCENT_COLD_SOFTNESS
        ) * share
        self.pool.begin(stages, weights, plan, slopes[:, layout.following], warm)
        self.pool.explore(self.multipliers, self.softness)

    @property
    def estimate(self) -> float:
        """An estimate of the bound at the present multipliers. The true one is no higher."""
        return float(self.pool.values(self.multipliers).min(axis=1).sum())

    def exposure(self, multipliers: Array) -> Array:
        """Return the length of each stage's coefficients on f, in f's typical sizes."""
        return np.asarray(
            np.sqrt(((multipliers[..., self.layout.index] @ self._exposing) ** 2).sum(-1))
        )

    def step(self, best: float) -> None:
        """Take one damped Newton step. `best` is the cost of the best plan."""
        multipliers, pool, layout = self.multipliers, self.pool, self.layout
        values = pool.values(multipliers)
        trials = multipliers + np.outer(settings.ASCENT_STEP_LENGTHS, self._direction(values))
        trials = np.vstack([np.where(layout.signed, np.maximum(trials, 0.0), trials), multipliers])
        moves = trials - multipliers
        local = moves[:, layout.index].transpose(1, 2, 0)
        merits = self._merit(values + (pool.features @ local).transpose(2, 0, 1), trials)
        distances = ((self._metric @ local) * local).sum(axis=(0, 1)) + moves**2 @ self._ridge
        chosen = (merits - 0.5 * self._damping * distances)[:-1].argmax()
        pair, promised = trials[[chosen, -1]], merits[chosen] - merits[-1]
        if not np.isfinite(promised):
            self._damping = settings.ASCENT_MOST_DAMPING
            return
        pool.explore(pair[0], self.softness)
        there, here = self._merit(np.array([pool.values(own) for own in pair]), pair)
        if there > here:
            self.multipliers = pair[0]
        if there - here > 0.5 * promised > 0:
            self._damping = max(
                settings.ASCENT_DAMPING_AFTER_GAIN * self._damping, settings.ASCENT_LEAST_DAMPING
            )
        elif there < here:
            self._damping = min(
                settings.ASCENT_DAMPING_AFTER_LOSS * self._damping, settings.ASCENT_MOST_DAMPING
            )
        if promised < settings.ASCENT_STALLED_STEP * self.softness * len(values):
            gap = best - self.estimate + float(self._charges(self.multipliers))
            wanted = max(
                settings.ASCENT_COOLING * self.softness,
                settings.ASCENT_SOFTNESS_OF_GAP * gap / len(values),
            )
            self.softness = max(min(self.softness, wanted), self._least_softness)

    @property
    def _charge(self) -> Array:
        return np.asarray(self.resolution * self.layout.is_square * self.layout.scale)

    def _charges(self, multipliers: Array) -> Array:
        """Return what a proof is expected to lose at these multipliers."""
        gaps = self.exposure(multipliers) @ self.expected_gaps if self.expected_gaps.any() else 0.0
        return np.asarray(np.abs(multipliers) @ self._charge + gaps)

    def _merit(self, values: Array, multipliers: Array) -> Array:
        least = values.min(axis=-1)
        weight = np.exp((least[..., None] - values) / self.softness).sum(axis=-1)
        return np.asarray(
            (least - self.softness * np.log(weight)).sum(-1) - self._charges(multipliers)
        )

    def _direction(self, values: Array) -> Array:
        """Return Newton's direction.

        Each stage's Hessian is the covariance of its features, so the whole is banded.
        """
        multipliers, features, index = self.multipliers, self.pool.features, self.layout.index
        shares = np.exp((values.min(axis=1, keepdims=True) - values) / self.softness)
        shares /= shares.sum(axis=1, keepdims=True)
        self.pool.note_use(shares)
        mean = shares[:, None] @ features
        spread, slope = features - mean, mean[:, 0]
        hessian = (spread * (shares / self.softness)[:, :, None]).transpose(0, 2, 1) @ spread
        hessian += self._damping * self._metric
        # Each charge is a length, and the parabola that touches it from above stands in for it.
        rounding = settings.ASCENT_CHARGE_ROUNDING * self.softness
        if self.expected_gaps.any():
            stiffness = self.expected_gaps**2 / np.hypot(
                self.expected_gaps * self.exposure(multipliers), rounding
            )
            bend = stiffness[:, None, None] * (self._exposing @ self._exposing.T)
            hessian = hessian + bend
            slope = slope - (bend @ multipliers[index][:, :, None])[..., 0]
        stiffness = self._charge**2 / np.hypot(self._charge * multipliers, rounding)
        gradient = np.bincount(index.ravel(), slope.ravel()) - stiffness * multipliers
        entries = hessian[:, self._triangle[0], self._triangle[1]].ravel()
        band = np.bincount(self._in_band, entries, index.shape[1] * len(multipliers))
        diagonal = self._damping * self._ridge + stiffness
        return self._solve(
            np.asarray(band, float).reshape(-1, len(multipliers)), diagonal, gradient
        )

    def _solve(self, band: Array, added: Array, gradient: Array) -> Array:
        """Solve the banded system. A row's multiplier that would fall below zero is held there."""
        layout, multipliers = self.layout, self.multipliers
        live = layout.live if self.uses_squares else layout.live & ~layout.is_square
        diagonal = (1 + settings.ASCENT_RIDGE) * band[0] + added
        pinned = layout.signed & (multipliers <= 0) & (gradient < 0)
        for _ in range(settings.ASCENT_PINNING_ROUNDS):
            pinning = settings.ASCENT_PINNING_WEIGHT * diagonal * (pinned | ~live)
            band[0] = diagonal + pinning
            _, step, failed = lapack.dpbsv(band, gradient - pinning * multipliers, lower=1)
            before, pinned = pinned, layout.signed & (multipliers + step < 0)
            if failed or np.array_equal(before, pinned):
                break
        return np.full(len(multipliers), np.nan) if failed else step * live
