"""The local search along the steady states.

It either *holds* the reference with the least input, or *approaches* it as closely as it can. Each
step goes along the linearised steady states, and Newton's method brings it back to the true ones.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.matrices import accumulate, transform
from nnmpc_torch.model.point import first_kink, place_under
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.newton import clip_to_box, largest, newton_equations, restore
from nnmpc_torch.targets.projection import project
from nnmpc_torch.targets.workspace import Objective, Region, SteadySearch

# The attempts of `find_target`, in the order in which it makes them. They combine by `|`.
HOLD_FROM_POINT, APPROACH_FROM_POINT, HOLD_FROM_STARTS, APPROACH_FROM_STARTS = 1, 2, 4, 8
HOLDING = HOLD_FROM_POINT | HOLD_FROM_STARTS
FROM_POINT = HOLD_FROM_POINT | APPROACH_FROM_POINT
FROM_STARTS = HOLD_FROM_STARTS | APPROACH_FROM_STARTS
NEWTON_ONLY = 16  # stands alone: it holds the reference, with no regard for the input
NOT_FOUND = 0

# Costs within this share of each other are equal, and the first start wins. Raising it prefers
# earlier starts to cheaper targets.
ALIKE = 1e-9
# Costs within this amount of each other are equal too. Raising it does the same near zero cost.
NEGLIGIBLE = 1e-18
# A search takes at most this many steps along the steady states. Raising it lets slow searches get
# nearer to the optimum.
_MOST_STEPS = 50
# A step that saves nothing is divided by this. Raising it tries fewer lengths.
_SHRINK = 3.0
# No step is shorter than this many typical sizes. Raising it ends sooner, with a less exact
# optimum.
_LEAST_STEP = 1e-7
# A failed step is instead kept to one linear region of the network, at most this often in a search.
# Raising it crosses more kinks exactly.
_MOST_WALKS = 8
# Such a step leaves the region by this share of a neuron's size, to see the next one. Raising it
# ends further from an optimum on a kink.
_OVERSHOOT = 1e-8
# If such a step is within this many typical sizes and saves nothing, the optimum is on a kink.
# Raising it stops at kinks sooner.
_SETTLED = 1e-6
# A step must save this share of the cost. Raising it ends sooner.
_LEAST_GAIN = 1e-10


@inner
def _cost(search: SteadySearch, objective: Objective, point: Array) -> float:
    """Return the objective at `point`, and leave `goal − factor point` in `error`."""
    error, count = search.error, len(objective.goal)
    for i in range(count):
        error[i] = objective.goal[i] - dot(objective.factor[i], point, len(search.root))
    return dot(error, error, count)


@inner
def _descent_step(search: SteadySearch, region: Region, objective: Objective, rows: int) -> bool:
    """Put the best step along the linearised steady states into `qp.step`, within `rows` rows."""
    qp, wanted = search.qp, search.wanted[: search.rank]
    clear(wanted)
    transform(search.error, objective.pull, len(objective.goal), len(search.root), qp.free)
    return project(
        qp, objective.root, search.equations.basis, wanted, region.rows[:rows], region.room
    )


@inlined
def _keep_to_linear_region(
    search: SteadySearch, region: Region, objective: Objective, point: Array
) -> bool:
    """Bound `qp.step` by the kinks that it crosses, one by one. Return whether that was done."""
    model, z = search.model, search.z
    for rows in range(len(region.levels), len(region.rows)):
        for j in range(len(model.scale)):
            z[j] = (point[j] + search.qp.step[j]) * model.scale[j]
        distance = first_kink(model, z, 2 * _OVERSHOOT, region.rows[rows])
        if distance < 0.0:
            return rows > len(region.levels)
        region.room[rows] = distance + _OVERSHOOT
        if not _descent_step(search, region, objective, rows + 1):
            break
    return False


@inner
def _try(
    search: SteadySearch,
    region: Region,
    objective: Objective,
    count: int,
    point: Array,
    length: float,
    step: Array,
) -> bool:
    """Take the step if it saves cost once it is brought back to the steady states."""
    candidate, cost = search.candidate, _cost(search, objective, point)
    copy(candidate, point)
    accumulate(candidate, length, step, len(search.root))
    if restore(search, region, candidate, count) and (
        _cost(search, objective, candidate) < cost * (1 - _LEAST_GAIN)
    ):
        copy(point, candidate)
        return True
    return False


@inner
def _descend(search: SteadySearch, region: Region, holding: bool, point: Array) -> float:
    """Move `point` to a local optimum, and return its cost: infinity if none is found."""
    objective, step = search.hold if holding else search.approach, search.qp.step
    size, count = len(search.root), search.model.u
    if holding:
        count += len(search.output_scale)
    if not restore(search, region, point, count):
        return np.inf
    walks, direction = 0 if search.has_kinks else _MOST_WALKS, search.direction[: len(step)]
    for _ in range(_MOST_STEPS):
        if search.rank < size:
            newton_equations(search, count)
        _cost(search, objective, point)
        if search.rank == size or not _descent_step(search, region, objective, len(region.levels)):
            break
        copy(direction, step)
        length, reach = 1.0, largest(step, size)
        if reach <= _LEAST_STEP:
            break
        has_moved = _try(search, region, objective, count, point, length, direction)
        if not has_moved and walks < _MOST_WALKS:
            restore(search, region, point, count)  # the trial has left its own values behind
            newton_equations(search, count)
            _cost(search, objective, point)
            copy(step, direction)
            if _keep_to_linear_region(search, region, objective, point):
                walks, is_short = walks + 1, largest(step, size) <= _SETTLED
                has_moved = _try(search, region, objective, count, point, length, step)
                if is_short and not has_moved:
                    break
        while not has_moved and length / _SHRINK * reach > _LEAST_STEP:
            length /= _SHRINK
            has_moved = _try(search, region, objective, count, point, length, direction)
        if not has_moved:
            break
    return _cost(search, objective, point)


@inner
def _start(search: SteadySearch, place: int, z: Array, warm: bool, point: Array) -> None:
    size = len(search.root)
    for j in range(size):
        point[j] = z[j] / search.model.scale[j] if warm else search.starts[place, j]
    if not warm:
        _cost(search, search.approach, point)
        transform(search.error, search.lift, len(search.lift), size, search.row)
        accumulate(point, 1.0, search.row, size)


@inner
def _best(search: SteadySearch, region: Region, holding: bool, warm: bool, z: Array) -> bool:
    """Search from `z` if `warm`, and else from every start. Among equals, the first one wins."""
    count, least = 1 if warm else len(search.starts), np.inf
    for i in range(count):
        _start(search, i, z, warm, search.found[i])
        search.costs[i] = _descend(search, region, holding, search.found[i])
        least = min(least, search.costs[i])
    for i in range(count if least < np.inf else 0):
        if search.costs[i] <= least * (1 + ALIKE) + NEGLIGIBLE:
            clip_to_box(search, region, search.found[i], z)
            return True
    return False


@kernel
def find_target(
    search: SteadySearch,
    region: Region,
    reference: Array,
    signals: Array,
    disturbance: Array,
    pinned_at: Array,
    attempts: int,
    z: Array,
) -> int:
    """Put a steady state [x, u] into `z`, and return the attempt that found it, or NOT_FOUND.

    `disturbance` is added to [x⁺, y]. `pinned_at` is where the state stands in each unmovable
    direction, or is empty if that is not known. If no attempt succeeds, a `z` that was given as a
    start stays, and any other becomes the first of the search's own starts.
    """
    n = search.model.u
    place_under(search.model, signals, disturbance)
    copy(search.pinned_at[: len(pinned_at)], pinned_at)
    search.pinned = len(pinned_at)
    for i in range(len(reference)):
        search.approach.goal[i] = (reference[i] - disturbance[n + i]) / search.output_scale[i]
    for place in range(4):
        attempt = attempts & (1 << place)
        holding, warm = (attempt & HOLDING) != 0, (attempt & FROM_POINT) != 0
        if attempt and _best(search, region, holding, warm, z):
            return attempt
    if attempts & FROM_POINT:
        return NOT_FOUND
    point, is_newton = search.candidate, attempts == NEWTON_ONLY
    _start(search, 0, z, is_newton, point)
    is_steady = is_newton and restore(search, region, point, n + len(reference))
    clip_to_box(search, region, point, z)
    return NEWTON_ONLY if is_steady else NOT_FOUND
