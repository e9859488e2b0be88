"""Dual ascent. Any multipliers give a sound bound, so nothing here needs proof.

The sum of each stage's least value over its pool is concave in the multipliers, and a soft minimum
makes it smooth. A damped Newton step climbs it, and is kept if it still gains once the pool has
explored there. The *merit* also charges the multipliers for the stage gaps that they will leave in
the proof.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import add_padded, clear, copy, dot, multiply
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.lanes import LANES, aligned_zeros, load, padded, store
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import multipliers as layouts
from nnmpc_torch.solvers.lagrangian import pool as pools
from nnmpc_torch.solvers.lagrangian.banded import solve_banded
from nnmpc_torch.solvers.lagrangian.multipliers import Layout, of_stage, post
from nnmpc_torch.solvers.lagrangian.pool import Pool, explore, measure_new, set_values
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.support.checks import Array

_NEGLIGIBLE = 16.0  # softnesses above the minimum, from which a point's share is left out


class Ascent(Struct):
    """The multipliers, and the workspace of the damped Newton method that improves them.

    A stage's `exposure` is the length of its coefficients on f, in f's typical sizes, and
    `exposing` is its square as a form in the multipliers. `expected_gaps[k]` is the stage gap that
    a proof is expected to leave for each unit of it. A square is expected to lose `resolution`
    times its range. `metric` and `ridge` measure the length of a step.
    """

    layout: Layout
    pool: Pool
    multipliers: Array
    exposure: Array
    expected_gaps: Array
    exposing: Array
    metric: Array
    ridge: Array
    # One stage's part of Newton's equations, from the points that are `listed`.
    listed: NDArray[np.uint32]
    shares: Array
    mean: Array
    spread: Array
    weighted: Array
    hessian: Array
    # All of them.
    band: Array
    factors: Array
    gradient: Array
    is_pinned: Array
    direction: Array
    move: Array
    trial: Array
    chosen: Array
    has_explored: bool = variable(default=False)
    resolution: float = variable(default=0.0)
    damping: float = variable(default=1.0)
    softness: float = variable(default=1.0)
    least_softness: float = variable(default=0.0)


def allocate(stages: Stages) -> Ascent:
    layout = layouts.allocate(stages)
    (count, features), size, points = layout.constant.shape, len(layout.live), settings.POOL_POINTS
    vectors = "multipliers", "ridge", "gradient", "is_pinned", "direction", "move", "trial"
    return Ascent(
        layout,
        pools.allocate(stages, layout),
        **zeros(size, *vectors, "chosen"),
        **zeros(count, "exposure", "expected_gaps"),
        **zeros((size, features), "band", "factors"),
        exposing=np.zeros((features, features)),
        metric=np.zeros((count, features, features)),
        listed=np.zeros(points, np.uint32),
        shares=np.zeros(points),
        mean=aligned_zeros(padded(features)),
        spread=aligned_zeros(points, padded(features)),
        weighted=np.zeros((features, points)),
        hessian=aligned_zeros(features, padded(features)),
    )


def begin(
    stages: Stages,
    problems: StageProblems,
    ascent: Ascent,
    weights: Array,
    plan: Array,
    jacobian: Array,
    size: float,
    warm: bool,
) -> None:
    """Start around the best `plan`, where the network has this `jacobian`.

    `size` is the scale of the cost.
    """
    layout, share = ascent.layout, size / len(plan)
    layouts.restate(layout, stages, problems)
    problems.centres[:-1] = plan[:, : stages.u]
    ascent.multipliers[:] = layouts.shifted(layout, ascent.multipliers) if warm else 0.0
    if not warm:
        ascent.expected_gaps[:] = 0.0
        ascent.resolution = settings.DUAL_COARSEST_RESOLUTION
    # The damping is how the features would answer the multipliers, were the network linear.
    slopes = np.tile(layout.matrix[:, : stages.f], (len(plan), 1, 1))
    slopes[..., stages.x : stages.slack] += layout.matrix[:, stages.f :] @ jacobian
    extent = (problems.upper - problems.lower)[:, None]
    curvature = 2 * weights * extent * extent.transpose(0, 2, 1)
    curvature += settings.ASCENT_LEAST_CURVATURE * share * np.eye(stages.f)
    scaled = slopes * extent
    ascent.metric[:] = scaled @ np.linalg.solve(curvature, scaled.transpose(0, 2, 1))
    ascent.ridge[:] = np.where(layout.is_square, 1, settings.ASCENT_RIDGE) * layout.scale**2 / share
    on_f = layout.matrix[:, stages.f :] * stages.scale[stages.f : plan.shape[1]]
    ascent.exposing[:] = on_f @ on_f.T
    ascent.damping = settings.ASCENT_WARM_DAMPING if warm else settings.ASCENT_COLD_DAMPING
    softness = settings.ASCENT_WARM_SOFTNESS if warm else settings.ASCENT_COLD_SOFTNESS
    ascent.softness, ascent.least_softness = (
        softness * share,
        settings.ASCENT_LEAST_SOFTNESS * share,
    )
    ascent.pool.leverage[:] = slopes[:, layout.block : layout.block + stages.u] ** 2
    ascent.has_explored = False
    pools.begin(stages, problems, ascent.pool, plan, warm)


@inner
def _form(matrix: Array, x: Array) -> float:
    """Return `xᵀ matrix x`, for a matrix that is positive semidefinite."""
    value = 0.0
    for i in range(len(x)):
        if x[i] != 0.0:
            value += x[i] * dot(matrix[i], x, len(x))
    return max(value, 0.0)


@inlined
def _charge(ascent: Ascent, i: int) -> float:
    return ascent.resolution * ascent.layout.is_square[i] * ascent.layout.scale[i]


@inner
def _charges(ascent: Ascent, multipliers: Array) -> float:
    """Return what a proof is expected to lose at these multipliers."""
    lost = 0.0
    for i in range(len(multipliers)):
        lost += abs(multipliers[i]) * _charge(ascent, i)
    for k in range(len(ascent.expected_gaps)):
        if ascent.expected_gaps[k] != 0.0:
            own = of_stage(ascent.layout, multipliers, k)
            lost += ascent.expected_gaps[k] * np.sqrt(_form(ascent.exposing, own))
    return lost


@inner
def _weigh(ascent: Ascent, k: int) -> tuple[int, float]:
    """List stage k's points that have a share in its soft minimum. Return their count and sum."""
    pool, count, total, inverse = ascent.pool, 0, 0.0, 1.0 / ascent.softness
    for index in range(len(ascent.shares)):
        ascent.shares[index] = (pool.least[k] - pool.values[k, index]) * inverse
        ascent.listed[count] = index
        count += ascent.shares[index] > -_NEGLIGIBLE
    for index in ascent.listed[:count]:
        ascent.shares[index] = np.exp(ascent.shares[index])
        total += ascent.shares[index]
    return count, total


@inner
def _merit(ascent: Ascent, multipliers: Array) -> float:
    """Return the merit of these multipliers, and leave the pool's values at them."""
    set_values(ascent.layout, ascent.pool, multipliers)
    merit = -_charges(ascent, multipliers)
    for k in range(len(ascent.pool.least)):
        _, total = _weigh(ascent, k)
        merit += ascent.pool.least[k] - ascent.softness * np.log(total)
    return merit


@inlined
def _add_stage(ascent: Ascent, k: int) -> None:
    """Add stage k to Newton's equations. Its Hessian is the covariance of its features."""
    layout, pool, mean, hessian = ascent.layout, ascent.pool, ascent.mean, ascent.hessian
    features, (count, total) = len(layout.matrix), _weigh(ascent, k)
    clear(mean)
    for index in range(pool.use.shape[1]):
        pool.use[k, index] *= settings.POOL_USE_DECAY
    for index in ascent.listed[:count]:
        ascent.shares[index] /= total
        pool.use[k, index] = max(pool.use[k, index], ascent.shares[index])
        add_padded(mean, ascent.shares[index], pool.features[k, index], features)
    for index in ascent.listed[:count]:
        spread, weight = ascent.spread[index], ascent.shares[index] / ascent.softness
        for i in range(0, features, LANES):
            store(spread, i, load(pool.features[k, index], i) - load(mean, i))
        for i in range(features):
            ascent.weighted[i, index] = weight * spread[i]
    multiply(ascent.weighted, ascent.spread, ascent.listed[:count], features, hessian)
    own, stiffness = of_stage(layout, ascent.multipliers, k), ascent.expected_gaps[k] ** 2
    if stiffness != 0.0:
        rounding = settings.ASCENT_CHARGE_ROUNDING * ascent.softness
        stiffness /= np.sqrt(stiffness * _form(ascent.exposing, own) + rounding**2)
    for i in range(features):
        place = k * layout.block + i
        ascent.gradient[place] += mean[i] - stiffness * dot(ascent.exposing[i], own, features)
        for j in range(i, features):
            added = ascent.damping * ascent.metric[k, i, j] + stiffness * ascent.exposing[i, j]
            ascent.band[place, j - i] += hessian[i, j] + added


@inner
def _find_direction(ascent: Ascent) -> bool:
    """Solve Newton's equations, at the pool's values. Return whether they have a solution.

    Each charge is a length, and the parabola that touches it from above stands in for it. A row's
    multiplier that would fall below zero is held there.
    """
    multipliers, gradient, direction = ascent.multipliers, ascent.gradient, ascent.direction
    band, signed, size = ascent.band, ascent.layout.signed, len(ascent.multipliers)
    rounding = settings.ASCENT_CHARGE_ROUNDING * ascent.softness
    clear(band)
    clear(gradient)
    for k in range(len(ascent.metric)):
        _add_stage(ascent, k)
    for i in range(size):
        charge = _charge(ascent, i)
        stiffness = charge**2 / np.sqrt((charge * multipliers[i]) ** 2 + rounding**2)
        gradient[i] -= stiffness * multipliers[i]
        band[i, 0] += settings.ASCENT_RIDGE * band[i, 0] + ascent.damping * ascent.ridge[i]
        band[i, 0] += stiffness
        ascent.is_pinned[i] = signed[i] != 0.0 and multipliers[i] <= 0.0 and gradient[i] < 0.0
    for _ in range(settings.ASCENT_PINNING_ROUNDS):
        copy(ascent.factors, band)
        for i in range(size):
            is_held = ascent.is_pinned[i] != 0.0 or ascent.layout.live[i] == 0.0
            pinning = settings.ASCENT_PINNING_WEIGHT * band[i, 0] if is_held else 0.0
            ascent.factors[i, 0] += pinning
            direction[i] = gradient[i] - pinning * multipliers[i]
        if not solve_banded(ascent.factors, direction):
            return False
        has_changed = False
        for i in range(size):
            is_pinned = signed[i] != 0.0 and multipliers[i] + direction[i] < 0.0
            has_changed |= is_pinned != (ascent.is_pinned[i] != 0.0)
            ascent.is_pinned[i] = is_pinned
        if not has_changed:
            break
    return True


@inlined
def _choose_length(ascent: Ascent) -> float:
    """Put the best of the steps along the direction into `chosen`, and return its merit."""
    layout, trial, move = ascent.layout, ascent.trial, ascent.move
    most, found = -np.inf, np.nan
    for length in settings.ASCENT_STEP_LENGTHS:
        distance = 0.0
        for i in range(len(trial)):
            step = length * ascent.direction[i] * layout.live[i]
            trial[i] = ascent.multipliers[i] + step
            trial[i] = max(trial[i], 0.0) if layout.signed[i] != 0.0 else trial[i]
            move[i] = trial[i] - ascent.multipliers[i]
            distance += ascent.ridge[i] * move[i] ** 2
        for k in range(len(ascent.metric)):
            distance += _form(ascent.metric[k], of_stage(layout, move, k))
        merit = _merit(ascent, trial)
        damped = merit - 0.5 * ascent.damping * distance
        if damped < most:  # it is concave, so shorter steps are worse still
            break
        if damped > most:
            most, found = damped, merit
            copy(ascent.chosen, trial)
    return found


@inner
def _explore_at(
    network: PackedNetwork, stages: Stages, problems: StageProblems, ascent: Ascent, at: Array
) -> None:
    post(stages, problems, ascent.layout, at)
    set_values(ascent.layout, ascent.pool, at)
    explore(network, stages, problems, ascent.layout, ascent.pool, ascent.softness)


@inlined
def _step(
    network: PackedNetwork, stages: Stages, problems: StageProblems, ascent: Ascent, best: float
) -> None:
    """Take one damped Newton step. `best` is the cost of the best plan."""
    before, count = _merit(ascent, ascent.multipliers), len(ascent.metric)
    promised = _choose_length(ascent) - before if _find_direction(ascent) else np.nan
    if not np.isfinite(promised):
        ascent.damping = settings.ASCENT_MOST_DAMPING
        return
    _explore_at(network, stages, problems, ascent, ascent.chosen)
    gain = _merit(ascent, ascent.chosen) - _merit(ascent, ascent.multipliers)
    if gain > 0.0:
        copy(ascent.multipliers, ascent.chosen)
    if gain > 0.5 * promised > 0.0:
        ascent.damping *= settings.ASCENT_DAMPING_AFTER_GAIN
    elif gain < 0.0:
        ascent.damping *= settings.ASCENT_DAMPING_AFTER_LOSS
    ascent.damping = min(
        max(ascent.damping, settings.ASCENT_LEAST_DAMPING), settings.ASCENT_MOST_DAMPING
    )
    if promised < settings.ASCENT_STALLED_STEP * ascent.softness * count:
        set_values(ascent.layout, ascent.pool, ascent.multipliers)
        gap = best + _charges(ascent, ascent.multipliers)
        for k in range(count):
            gap -= ascent.pool.least[k]
        wanted = max(
            settings.ASCENT_COOLING * ascent.softness, settings.ASCENT_SOFTNESS_OF_GAP * gap / count
        )
        ascent.softness = max(min(ascent.softness, wanted), ascent.least_softness)


@kernel
def climb(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    ascent: Ascent,
    best: float,
    most_steps: int,
    deadline: float,
) -> int:
    """Take steps, and return how many. `best` is the cost of the best plan.

    The stage problems, the pool's values and `exposure` are left at the last multipliers.
    """
    layout, steps = ascent.layout, 0
    measure_new(network, stages, problems, layout, ascent.pool)
    if not ascent.has_explored:
        _explore_at(network, stages, problems, ascent, ascent.multipliers)
        ascent.has_explored = True
    while steps < most_steps and not expired(deadline):
        _step(network, stages, problems, ascent, best)
        steps += 1
    post(stages, problems, layout, ascent.multipliers)
    set_values(layout, ascent.pool, ascent.multipliers)
    for k in range(len(ascent.exposure)):
        own = of_stage(layout, ascent.multipliers, k)
        ascent.exposure[k] = np.sqrt(_form(ascent.exposing, own))
    return steps
