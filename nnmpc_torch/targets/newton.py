"""Newton's method for a steady state within the limits. Lengths are in typical sizes."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.matrices import accumulate, transform, transpose
from nnmpc_torch.model.point import linearise, predict
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.projection import extend, inner_product, project
from nnmpc_torch.targets.workspace import RIDGE, Region, SteadySearch

# A steady state's residual, and the excess of its limits, may be this large. Raising it accepts
# less exact targets sooner.
_TOLERANCE = 1e-11
# The residual may also have this share of the point's own size. Raising it accepts less exact
# targets far from the origin.
_ROUNDING = 1e-14
# A direction of the Jacobian counts as absent below this share of the strongest one. Raising it
# treats more equations as dependent.
_RANK = 1e-10
# Newton's method has this many steps. Raising it gives up later on a start that is far away.
_MOST_NEWTON_STEPS = 40
# Each step tries this many lengths, each half of the last. Raising it accepts shorter steps.
_HALVINGS = 8
# A whole step must remove this share of the squared residual. Raising it shortens more steps.
_DECREASE = 1e-3


@inner
def clip_to_box(search: SteadySearch, region: Region, point: Array, z: Array) -> None:
    """Move `point` into the box, and restate it in `z` in the user's units."""
    scale = search.model.scale
    for j in range(len(scale)):
        z[j] = min(max(point[j] * scale[j], region.lower[j]), region.upper[j])
        point[j] = z[j] / scale[j]


@inner
def _measure(search: SteadySearch, region: Region, point: Array, count: int) -> float:
    """Clip `point` to the box, and fill `count` residuals there. Returns their sum of squares."""
    model, residual, n = search.model, search.residual, search.model.u
    clip_to_box(search, region, point, model.zeta)
    predict(model)
    for i in range(n):
        residual[i] = (model.next_state[i] - model.zeta[i]) / model.scale[i]
    for i in range(search.pinned):
        direction = search.unmovable[i]
        change = search.pinned_at[i] - dot(direction, point, n) - dot(direction, residual, n)
        for j in range(n):
            residual[j] += change * direction[j]
    for i in range(count - n):
        output = inner_product(search.approach.factor[i], point, model.f)
        residual[n + i] = output - search.approach.goal[i]
    return dot(residual, residual, count)


@inner
def is_inside(region: Region, point: Array) -> bool:
    """Return whether `point` keeps every row, and leave what each has to spare in `room`."""
    inside = True
    for i in range(len(region.levels)):
        room = region.levels[i] - inner_product(region.rows[i], point, len(region.lower))
        region.room[i] = room
        inside &= room >= -_TOLERANCE
    return inside


@inner
def largest(values: Array, count: int) -> float:
    found = 0.0
    for j in range(count):
        found = max(found, abs(values[j]))
    return found


@inlined
def _pin_rows(search: SteadySearch) -> None:
    """Restate the Jacobian's rows in each pinned direction, as `_measure` does the residuals."""
    rows, n = search.coefficients, search.model.u
    for i in range(search.pinned):
        direction = search.unmovable[i]
        for j in range(search.model.f):
            change = -direction[j] if j < n else 0.0
            for k in range(n):
                change -= direction[k] * rows[k, j]
            for k in range(n):
                rows[k, j] += change * direction[k]


@inner
def newton_equations(search: SteadySearch, count: int) -> None:
    """State Newton's equations where `_measure` last was, as independent orthonormal rows."""
    model, rows, frame = search.model, search.coefficients, search.equations
    n, size, longest, rank = model.u, len(model.scale), 0.0, 0
    linearise(model)
    for i in range(count):
        for j in range(size):
            if i < n:
                rows[i, j] = (model.jacobian[i, j] - (i == j)) * model.scale[j] / model.scale[i]
            else:
                rows[i, j] = search.approach.factor[i - n, j]
    _pin_rows(search)
    for i in range(count):
        longest = max(longest, largest(rows[i], size))
    for i in range(count):
        length = extend(frame, rank, rows[i], size)
        copy(rows[i], frame.triangle[rank])
        if rank < size and length > _RANK * longest:
            search.wanted[rank] = -(search.residual[i] + dot(rows[i], search.wanted, rank)) / length
            rank += 1
        else:
            rows[i, rank] = 0.0
    search.rank = rank
    if rank < count:
        _fit(search, count)


@inlined
def _fit(search: SteadySearch, count: int) -> None:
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
def _newton_step(search: SteadySearch, region: Region) -> bool:
    """Put Newton's step into `qp.step`, or the nearest one that the limits allow."""
    qp, basis, size = search.qp, search.equations.basis, len(search.root)
    wanted = search.wanted[: search.rank]
    rows, room = region.rows[: len(region.levels)], region.room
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
def restore(search: SteadySearch, region: Region, point: Array, count: int) -> bool:
    """Move `point` to a steady state within the limits, and return whether it got there.

    `count` is n, or n + p if the outputs must equal the reference too.
    """
    size, trial = len(search.root), search.trial
    search.rank = 0
    squares = _measure(search, region, point, count)
    for _ in range(_MOST_NEWTON_STEPS):
        if not squares < np.inf:
            break
        inside = is_inside(region, point)
        allowed = _TOLERANCE + _ROUNDING * largest(point, size)
        if inside and largest(search.residual, count) <= allowed:
            return True
        newton_equations(search, count)
        if not _newton_step(search, region):
            break
        length, left, is_better = 2.0, squares, False
        for _ in range(_HALVINGS):
            length /= 2
            copy(trial, point)
            accumulate(trial, length, search.qp.step, size)
            left = _measure(search, region, trial, count)
            is_better = not inside or left < (1 - _DECREASE * length) * squares
            if is_better:
                break
        if not is_better:
            break
        copy(point, trial)
        squares = left
    return False
