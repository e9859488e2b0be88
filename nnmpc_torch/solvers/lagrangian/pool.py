"""A pool of points for each stage: those that have lately been near its problem's minimum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import copy, copy_part, dot, padded_dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.lanes import aligned_zeros, padded
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian.local_search import descend
from nnmpc_torch.solvers.lagrangian.multipliers import Layout, of_stage, set_features
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems, quadratic_cost, true_value
from nnmpc_torch.support.checks import Array

_MULTIPLIER, _MODULUS = 48271, 2**31 - 1  # of Park and Miller's random numbers


class Pool(Struct):
    """The `points` (N + 1, count, width), with their `costs` and `features` unless `is_new`.

    Each stage's first point is the best plan's, so the pool never promises more than that costs.
    `values` are the points' values in their stages' problems, and `least` the lowest of each stage.
    `leverage[k]` is the square of the next state's slope by ζ, along the plan.
    """

    points: Array
    costs: Array
    features: Array
    is_new: NDArray[np.int64]
    values: Array
    least: Array
    use: Array
    leverage: Array
    # Scratch space.
    curvature: Array
    ranks: Array
    own: Array
    found: Array
    seed: int = variable(default=1)


def allocate(stages: Stages, layout: Layout) -> Pool:
    (count, width), features = stages.linear.shape, padded(len(layout.matrix))
    shape = count, settings.POOL_POINTS
    return Pool(
        points=np.zeros((*shape, width)),
        features=aligned_zeros(*shape, features),
        is_new=np.zeros(shape, np.int64),
        **zeros(shape, "costs", "values", "use"),
        least=np.zeros(count),
        leverage=np.zeros((count, stages.u, stages.f)),
        curvature=np.zeros(stages.f),
        ranks=np.zeros(settings.POOL_POINTS),
        own=aligned_zeros(features),
        found=np.zeros((len(settings.POOL_MUTATIONS), width)),
    )


def begin(stages: Stages, problems: StageProblems, pool: Pool, plan: Array, warm: bool) -> None:
    """Start a solve, from the last one's points or from random ones."""
    points, lower, upper = pool.points, problems.lower[:, None], problems.upper[:, None]
    if warm:
        points[:-2] = points[1:-1].copy()
    else:
        overhang, shape = settings.POOL_OVERHANG, (*points.shape[:2], stages.f)
        shares = np.random.default_rng(0).uniform(-overhang, 1 + overhang, shape)
        shares[..., stages.slack :] = 0.0
        points[..., : stages.f] = lower + shares * (upper - lower)
    points[..., : stages.f] = points[..., : stages.f].clip(lower, upper)
    pool.use[:], pool.is_new[:], pool.seed = 0.0, True, 1
    pin(pool, plan)


def pin(pool: Pool, plan: Array) -> None:
    """Make this plan's stages the first points, which are never replaced."""
    pool.points[:, 0], pool.use[:, 0], pool.is_new[:, 0] = plan, np.inf, True


def add(pool: Pool, points: Array) -> None:
    """Put a point for each stage in the place of its least used."""
    places = np.arange(len(points)), pool.use.argmin(axis=1)
    pool.points[places], pool.is_new[places] = points, True
    pool.use[places] = settings.POOL_FIRST_USE


@inner
def measure_new(
    network: PackedNetwork, stages: Stages, problems: StageProblems, layout: Layout, pool: Pool
) -> None:
    """Work out the f, the cost and the features of each new point."""
    for k in range(len(pool.points)):
        for index in range(pool.points.shape[1]):
            if pool.is_new[k, index]:
                zeta, pool.is_new[k, index] = pool.points[k, index], 0
                true_value(network, stages, problems, k, zeta)
                pool.costs[k, index] = quadratic_cost(stages, problems, k, zeta)
                pool.costs[k, index] += dot(stages.linear[k], zeta, len(zeta))
                set_features(stages, problems, layout, k, zeta, pool.features[k, index])


@inner
def set_values(layout: Layout, pool: Pool, multipliers: Array) -> None:
    features = len(layout.matrix)
    for k in range(len(pool.points)):
        copy_part(pool.own, of_stage(layout, multipliers, k), features)
        least = np.inf
        for index in range(pool.points.shape[1]):
            value = pool.costs[k, index] + padded_dot(pool.features[k, index], pool.own, features)
            pool.values[k, index], least = value, min(least, value)
        pool.least[k] = least


@inlined
def _random(pool: Pool) -> float:
    pool.seed = pool.seed * _MULTIPLIER % _MODULUS
    return pool.seed / _MODULUS


@inner
def _take_lowest(ranks: Array) -> int:
    """Return where the lowest rank is, and make it the highest."""
    place = len(ranks) - 1
    for index in range(len(ranks)):
        place = index if ranks[index] < ranks[place] else place
    ranks[place] = np.inf
    return place


@inner
def explore(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    layout: Layout,
    pool: Pool,
    softness: float,
) -> None:
    """Look for minima that the pool lacks, at the multipliers of `problems` and of its values."""
    for k in range(len(pool.points)):
        lower, upper, ranks = problems.lower[k], problems.upper[k], pool.ranks
        for j in range(stages.f):
            curvature = -problems.squares[k, j] if j < stages.u else 0.0
            for i in range(layout.squares):
                curvature += problems.squares[k + 1, i] * pool.leverage[k, i, j]
            pool.curvature[j] = max(curvature, 0.0)
        for index in range(len(ranks)):
            above = min((pool.values[k, index] - pool.least[k]) / softness, settings.POOL_FAR)
            ranks[index] = above * _random(pool) ** 2
        for index in range(len(pool.found)):
            zeta = pool.found[index]
            copy(zeta, pool.points[k, _take_lowest(ranks)])
            for j in range(stages.f):
                if _random(pool) < settings.POOL_MUTATIONS[index]:
                    share = _random(pool)
                    share += settings.POOL_OVERHANG * (2.0 * share - 1.0)
                    zeta[j] = lower[j] + share * (upper[j] - lower[j]) if j < stages.slack else 0.0
            descend(network, stages, problems, k, pool.curvature, zeta)
        copy(ranks, pool.use[k])
        for index in range(len(pool.found)):
            place = _take_lowest(ranks)
            copy(pool.points[k, place], pool.found[index])
            pool.use[k, place], pool.is_new[k, place] = settings.POOL_FIRST_USE, 1
    measure_new(network, stages, problems, layout, pool)


def guides(
    stages: Stages, problems: StageProblems, layout: Layout, pool: Pool, softness: float
) -> Iterator[Array]:
    """Yield chains of cheap points, each near where the one before leads, to start SQP at.

    They avoid the best plan. All but the first pass through a point chosen at random.
    """
    states, rng, stage = stages.u, np.random.default_rng(pool.seed), np.arange(len(pool.points))
    extent = (problems.upper - problems.lower)[1:, None, :states] + 1e-9 * stages.scale[:states]
    leaving = pool.features[:-1, :, layout.block : layout.block + states] / extent
    arriving = pool.points[1:, :, :states] / extent
    squares = (leaving**2).sum(2)[:, :, None] + (arriving**2).sum(2)[:, None]
    misses = settings.POOL_JUMP_PENALTY * np.sqrt(
        np.abs(squares - 2 * leaving @ arriving.transpose(0, 2, 1))
    )
    poorness = np.minimum((pool.values - pool.least[:, None]) / softness / settings.POOL_FAR, 1.0)
    poorness[:, 0] += 1.0
    for index in range(settings.DUAL_RESTARTS):
        totals = poorness + settings.POOL_CHAIN_NOISE * rng.random(poorness.shape)
        if index > 0:
            astray = rng.integers(len(totals)), rng.integers(1, settings.POOL_POINTS)
            totals[astray] -= 2 * settings.POOL_JUMP_PENALTY
        for k, miss in enumerate(misses):
            totals[k + 1] += (totals[k, :, None] + miss).min(axis=0)
        path = [totals[-1].argmin()]
        for k in reversed(range(len(misses))):
            path.append((totals[k] + misses[k, :, path[-1]]).argmin())
        yield pool.points[stage, path[::-1]]
