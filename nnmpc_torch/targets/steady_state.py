"""The local search along the steady states: `design/equilibria.py`, compiled.

It works on `point = [x, u] / scale`. A search either *holds* the reference with the least input, or
*approaches* it as closely as it can.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.lanes import padded
from nnmpc_torch.compiled.matrices import accumulate, transform, transpose
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.model.point import (
    Plant,
    advance,
    find_slopes,
    first_kink,
    with_padding,
)
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets import projection
from nnmpc_torch.targets.calculator import TargetFinder
from nnmpc_torch.targets.local_search import (
    ALIKE,
    DECREASE,
    HALVINGS,
    LEAST_GAIN,
    LEAST_STEP,
    MOST_DESCENTS,
    MOST_NEWTON_STEPS,
    MOST_WALKS,
    NEGLIGIBLE,
    OVERSHOOT,
    RANK,
    RIDGE,
    ROUNDING,
    SETTLED,
    SHRINK,
    TOLERANCE,
    SteadyProblem,
)
from nnmpc_torch.targets.projection import Frame, Projection, extend, inner_product, project

_KINKS_PER_VARIABLE = 4  # that may bound one step


class Region(Struct):
    """`rows point ≤ levels`, each of typical size 1, and the box of [x, u].

    A step must keep `rows step ≤ room`. Both have spare entries, for the kinks that bound it.
    """

    rows: Array
    levels: Array
    lower: Array
    upper: Array
    room: Array


class Objective(Struct):
    """`|factor point − goal|²`. Its best step without constraints is `(goal − factor point) pull`.

    `root` is the inverse square root of its Hessian.
    """

    factor: Array
    goal: Array
    pull: Array
    root: Array


class Search(Struct):
    """The outputs are scaled too: `approach` has C as its factor, and the reference as its goal.

    Start i is `starts[i] + (the outputs' error there) lift`. Newton's equations are
    `equations.basis[:rank] step = wanted`.
    """

    plant: Plant
    has_kinks: int
    hold: Objective
    approach: Objective
    output_scale: Array
    starts: Array
    lift: Array
    identity: Array
    qp: Projection
    equations: Frame
    wanted: Array
    # The Jacobian's rows in the basis of `equations`, their transpose, and its own frame.
    coefficients: Array
    columns: Array
    fit: Frame
    root: Array
    found: Array
    costs: Array
    residual: Array
    error: Array
    z: Array
    row: Array
    trial: Array
    direction: Array
    candidate: Array
    rank: int = variable(default=0)


def region_of(limits: Limits) -> Region:
    rows = limits.H * limits.scale
    sizes = np.maximum(np.abs(rows).sum(axis=1), 1e-300)
    box = limits.lower.copy(), limits.upper.copy()
    rows = np.pad(rows / sizes[:, None], ((0, _KINKS_PER_VARIABLE * len(limits.scale)), (0, 0)))
    return Region(with_padding(rows), limits.h / sizes, *box, np.zeros(len(rows)))


def allocate(plant: Plant, finder: TargetFinder) -> Search:
    dynamics = finder.dynamics
    scale, (p, n) = dynamics.scale, dynamics.C.shape
    hold, approach = map(_objective, finder.problems(np.zeros(p)))
    starts, lift = finder.scattered()
    most = max(len(scale), n + p)
    width = padded(most + 1)
    return Search(
        plant=plant,
        has_kinks=int(plant.network.kinked.any()),
        hold=hold,
        approach=approach,
        output_scale=dynamics.output_scale,
        starts=starts / scale,
        lift=with_padding(lift / scale),
        identity=with_padding(np.eye(len(scale))),
        qp=projection.allocate(len(scale)),
        equations=projection.allocate_frame(most),
        fit=projection.allocate_frame(most),
        **zeros((most, width), "coefficients", "columns"),
        **zeros((len(scale), width), "root"),
        **zeros((len(starts), width), "found"),
        costs=np.zeros(len(starts)),
        **zeros(width, "wanted", "residual", "error", "z", "row"),
        **zeros(width, "trial", "direction", "candidate"),
    )


def _objective(problem: SteadyProblem) -> Objective:
    factor, hessian, size = problem.quadratic()
    values, vectors = np.linalg.eigh(hessian)
    pull = np.linalg.solve(hessian, factor.T / size).T.astype(float)
    root = vectors / np.sqrt(values) @ vectors.T
    return Objective(
        with_padding(factor), np.zeros(len(factor)), with_padding(pull), with_padding(root)
    )


@inner
def _cost(search: Search, objective: Objective, point: Array) -> float:
    """Leaves `goal − factor point` in `error`."""
    error, count = search.error, len(objective.goal)
    for i in range(count):
        error[i] = objective.goal[i] - dot(objective.factor[i], point, len(search.root))
    return dot(error, error, count)


@inner
def _clip(search: Search, region: Region, point: Array, z: Array) -> None:
    """Move `point` into the box, and restate it in `z` in the user's units."""
    scale = search.plant.scale
    for j in range(len(scale)):
        z[j] = min(max(point[j] * scale[j], region.lower[j]), region.upper[j])
        point[j] = z[j] / scale[j]


@inner
def _measure(search: Search, region: Region, point: Array, count: int) -> float:
    """Clip `point` to the box, and fill `count` residuals there. Returns their sum of squares."""
    plant, residual, n = search.plant, search.residual, len(search.plant.offset)
    _clip(search, region, point, search.z)
    advance(plant, search.z)
    for i in range(n):
        residual[i] = (plant.following[i] - search.z[i]) / plant.scale[i]
    for i in range(count - n):
        residual[n + i] = dot(search.approach.factor[i], point, n) - search.approach.goal[i]
    return dot(residual, residual, count)


@inner
def _is_inside(region: Region, point: Array) -> bool:
    """Leaves what each row has to spare in `room`."""
    inside = True
    for i in range(len(region.levels)):
        room = region.levels[i] - inner_product(region.rows[i], point, len(region.lower))
        region.room[i] = room
        inside &= room >= -TOLERANCE
    return inside


@inner
def _largest(values: Array, count: int) -> float:
    found = 0.0
    for j in range(count):
        found = max(found, abs(values[j]))
    return found


@inner
def _linearise(search: Search, count: int) -> None:
    """Newton's equations where `_measure` last was, as independent orthonormal rows."""
    plant, rows, frame = search.plant, search.coefficients, search.equations
    n, size, longest, rank = len(plant.offset), len(plant.scale), 0.0, 0
    find_slopes(plant)
    for i in range(count):
        for j in range(size):
            if i < n:
                rows[i, j] = (plant.jacobian[i, j] - (i == j)) * plant.scale[j] / plant.scale[i]
            else:
                rows[i, j] = search.approach.factor[i - n, j]
        longest = max(longest, _largest(rows[i], size))
    for i in range(count):
        length = extend(frame, rank, rows[i], size)
        copy(rows[i], frame.triangle[rank])
        if rank < size and length > RANK * longest:
            search.wanted[rank] = -(search.residual[i] + dot(rows[i], search.wanted, rank)) / length
            rank += 1
        else:
            rows[i, rank] = 0.0
    search.rank = rank
    if rank < count:
        _fit(search, count)


@inlined
def _fit(search: Search, count: int) -> None:
    """Dependent rows may disagree, so `wanted` is their least-squares solution."""
    fit, rank = search.fit, search.rank
    transpose(search.coefficients, count, rank, search.columns)
    for i in range(rank):
        extend(fit, i, search.columns[i], count)
    for i in range(rank - 1, -1, -1):
        wanted = -inner_product(fit.basis[i], search.residual, count)
        for j in range(i + 1, rank):
            wanted -= fit.triangle[j, i] * search.wanted[j]
        search.wanted[i] = wanted / fit.triangle[i, i]


@inlined
def _newton_step(search: Search, region: Region) -> bool:
    """Into `qp.step`. If the limits forbid it, it comes as near as they allow."""
    qp, basis, size = search.qp, search.equations.basis, len(search.root)
    wanted, rows, room = (
        search.wanted[: search.rank],
        region.rows[: len(region.levels)],
        region.room,
    )
    transform(wanted, basis, len(wanted), size, qp.free)
    is_free = True
    for i in range(len(rows)):
        is_free &= inner_product(rows[i], qp.free, size) <= room[i]
    if is_free:
        copy(qp.step, qp.free)
        return True
    if project(qp, search.identity, basis, wanted, rows, room):
        return True
    across = 1.0 / np.sqrt(RIDGE)
    for i in range(size):
        clear(search.root[i])
        search.root[i, i] = across
        for k in range(len(wanted)):
            accumulate(search.root[i], (1.0 - across) * basis[k, i], basis[k], size)
    return project(qp, search.root, basis, wanted[:0], rows, room)


@inner
def _restore(search: Search, region: Region, point: Array, count: int) -> bool:
    """Move `point` to a steady state within the limits, by Newton's method."""
    size, trial, search.rank = len(search.root), search.trial, 0
    squares = _measure(search, region, point, count)
    for _ in range(MOST_NEWTON_STEPS):
        if not squares < np.inf:
            break
        inside = _is_inside(region, point)
        allowed = TOLERANCE + ROUNDING * _largest(point, size)
        if inside and _largest(search.residual, count) <= allowed:
            return True
        _linearise(search, count)
        if not _newton_step(search, region):
            break
        length, left, is_better = 2.0, squares, False
        for _ in range(HALVINGS):
            length /= 2
            copy(trial, point)
            accumulate(trial, length, search.qp.step, size)
            left = _measure(search, region, trial, count)
            is_better = not inside or left < (1 - DECREASE * length) * squares
            if is_better:
                break
        if not is_better:
            break
        copy(point, trial)
        squares = left
    return False


@inner
def _descent_step(search: Search, region: Region, objective: Objective, rows: int) -> bool:
    """Into `qp.step`: the best along the linearised steady states, within the first `rows` rows."""
    qp, wanted = search.qp, search.wanted[: search.rank]
    clear(wanted)
    transform(search.error, objective.pull, len(objective.goal), len(search.root), qp.free)
    return project(
        qp, objective.root, search.equations.basis, wanted, region.rows[:rows], region.room
    )


@inlined
def _keep_to_piece(search: Search, region: Region, objective: Objective, point: Array) -> bool:
    """Bound `qp.step` by the kinks that it crosses, one by one. False if none, or if that fails."""
    plant, z = search.plant, search.z
    for rows in range(len(region.levels), len(region.rows)):
        for j in range(len(plant.scale)):
            z[j] = (point[j] + search.qp.step[j]) * plant.scale[j]
        distance = first_kink(plant, z, 2 * OVERSHOOT, region.rows[rows])
        if distance < 0.0:
            return rows > len(region.levels)
        region.room[rows] = distance + OVERSHOOT
        if not _descent_step(search, region, objective, rows + 1):
            break
    return False


@inner
def _try(
    search: Search,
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
    if _restore(search, region, candidate, count) and (
        _cost(search, objective, candidate) < cost * (1 - LEAST_GAIN)
    ):
        copy(point, candidate)
        return True
    return False


@inner
def _descend(search: Search, region: Region, holding: bool, point: Array) -> float:
    """Move `point` to a local optimum, and return its cost: infinity if none is found."""
    objective, step = search.hold if holding else search.approach, search.qp.step
    size, count = len(search.root), len(search.plant.offset) + holding * len(search.output_scale)
    if not _restore(search, region, point, count):
        return np.inf
    walks, direction = 0 if search.has_kinks else MOST_WALKS, search.direction[: len(step)]
    for _ in range(MOST_DESCENTS):
        if search.rank < size:
            _linearise(search, count)
        _cost(search, objective, point)
        if search.rank == size or not _descent_step(search, region, objective, len(region.levels)):
            break
        copy(direction, step)
        length, reach = 1.0, _largest(step, size)
        if reach <= LEAST_STEP:
            break
        has_moved = _try(search, region, objective, count, point, length, direction)
        if not has_moved and walks < MOST_WALKS:
            _restore(search, region, point, count)  # the trial has left its own values behind
            _linearise(search, count)
            _cost(search, objective, point)
            copy(step, direction)
            if _keep_to_piece(search, region, objective, point):
                walks, is_short = walks + 1, _largest(step, size) <= SETTLED
                has_moved = _try(search, region, objective, count, point, length, step)
                if is_short and not has_moved:
                    break
        while not has_moved and length / SHRINK * reach > LEAST_STEP:
            length /= SHRINK
            has_moved = _try(search, region, objective, count, point, length, direction)
        if not has_moved:
            break
    return _cost(search, objective, point)


@inner
def _start(search: Search, place: int, z: Array, warm: bool, point: Array) -> None:
    size = len(search.root)
    for j in range(size):
        point[j] = z[j] / search.plant.scale[j] if warm else search.starts[place, j]
    if not warm:
        _cost(search, search.approach, point)
        transform(search.error, search.lift, len(search.lift), size, search.row)
        accumulate(point, 1.0, search.row, size)


@inner
def _best(search: Search, region: Region, holding: bool, warm: bool, z: Array) -> bool:
    """From `z` if `warm`, and else from every start. Among equals, the first start's wins."""
    count, least = 1 if warm else len(search.starts), np.inf
    for i in range(count):
        _start(search, i, z, warm, search.found[i])
        search.costs[i] = _descend(search, region, holding, search.found[i])
        least = min(least, search.costs[i])
    for i in range(count if least < np.inf else 0):
        if search.costs[i] <= least * (1 + ALIKE) + NEGLIGIBLE:
            _clip(search, region, search.found[i], z)
            return True
    return False


@inner
def seek(
    search: Search,
    region: Region,
    reference: Array,
    disturbance: Array,
    warm: bool,
    settle: bool,
    z: Array,
) -> bool:
    """Put a target into `z`, under the plant's present conditions, or return false.

    If `warm`, the search starts from `z`. With `settle`, the closest steady state will do; if there
    is none either, `z` stays as it is, or unless it is `warm` becomes the first start.
    """
    n = len(search.plant.offset)
    for i in range(len(reference)):
        search.approach.goal[i] = (reference[i] - disturbance[n + i]) / search.output_scale[i]
    for attempt in range(0 if warm else 2, 4):
        holding = attempt % 2 == 0
        if (holding or settle) and _best(search, region, holding, attempt < 2, z):
            return True
    if not warm:
        _start(search, 0, z, warm, search.trial)
        _clip(search, region, search.trial, z)
    return False
