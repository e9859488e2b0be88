"""The problem description as arrays, and the rollout of a plan through the true network."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import dot, weighted_rows
from nnmpc_torch.compiled.jit import inlined, inner, kernel, shared, view
from nnmpc_torch.compiled.lanes import (
    LANES,
    load_part,
    store,
    store_part,
    total,
    where_above,
    with_padding,
    zero,
)
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.stage_function import StageFunction, advance, stage_arrays
from nnmpc_torch.network.packed import PackedNetwork, Trace
from nnmpc_torch.problem import ON_INPUTS, Problem
from nnmpc_torch.support.checks import Array

# A row holds if it is exceeded by no more than this times its typical size.
TOLERANCE = 1e-9
Index: TypeAlias = int | np.int64


class Stages(StageFunction):
    """A `Problem` in arrays: the stage function of its N steps, with their costs and rows.

    `scale` is each row's typical size, and from stage `held` on the input is held. `columns` is
    the transpose of `rows`, without the slacks, and `excess` is where `count_beyond` leaves theirs.
    """

    held: int
    weight: Array
    linear: Array
    reference: Array
    rows: Array
    columns: Array
    excess: Array
    bound: Array
    kinds: NDArray[np.int64]
    scale: Array


def pack(problem: Problem[Array], dynamics: Dynamics) -> Stages:
    """Copy one problem into arrays, with a zero reference."""
    layout, shape = problem.layout, problem.structure
    return Stages(
        **stage_arrays(dynamics, layout.horizon, layout.memory, layout.slacks),
        transition=problem.transition.copy(),
        held=layout.held,
        weight=problem.weight.copy(),
        linear=problem.linear.copy(),
        reference=np.zeros((layout.horizon + 1, layout.width)),
        rows=shape.rows,
        columns=with_padding(shape.rows[:, : layout.slack.start].T),
        excess=with_padding(np.zeros(len(shape.rows))),
        bound=problem.bound.copy(),
        kinds=shape.kinds,
        scale=_row_sizes(problem, dynamics),
    )


def _row_sizes(problem: Problem[Array], dynamics: Dynamics) -> Array:
    """Return the typical size of each row."""
    layout, shape = problem.layout, problem.structure
    size = np.zeros(layout.width)
    size[layout.z], size[layout.f] = dynamics.scale, dynamics.network_scale
    size[: layout.memory] = size[layout.u][: layout.memory]
    general = np.abs(shape.rows) @ size
    general[general == 0] = 1.0
    # A row's own bound shows when it lives on a much smaller scale than its entries do.
    level = np.abs(problem.bound[:, 2 * layout.width :]).min(axis=0)
    general = np.where(level > 0, np.clip(1e3 * level, 1e-4 * general, general), general)
    slacks = shape.kinds[2 * layout.width :]
    np.maximum.at(size, slacks[slacks >= 0], general[slacks >= 0])
    size[size == 0] = 1.0
    return np.concatenate([size, size, general])


@inlined
def row_value(rows: Array, zeta: Array, row: Index) -> float:
    """Return the left side of one of the rows `[ζ, −ζ, rows ζ]`."""
    width = len(zeta)
    if row < width:
        return zeta[row]
    if row < 2 * width:
        return -zeta[row - width]
    return dot(rows[row - 2 * width], zeta, width)


@inlined
def bounds_a_slack(stages: Stages, row: int) -> bool:
    """Return whether this is one of the rows `slack ≥ 0`."""
    return stages.slack <= row - stages.linear.shape[1] < stages.f


@inlined
def add_row(rows: Array, row: Index, factor: float, out: Array) -> None:
    """Add `factor` times the row's coefficients to `out`."""
    width = len(out)
    if row < 2 * width:
        out[row % width] += factor if row < width else -factor
    else:
        for j in range(width):
            out[j] += factor * rows[row - 2 * width, j]


@inner
def count_beyond(stages: Stages, zeta: Array, bound: Array, entries: int, allowed: float) -> float:
    """Count a stage's rows that are exceeded by more than `allowed` times their size.

    These are the bounds on the first `entries` of ζ, and the general rows without their slacks. It
    is much quicker than to look at the rows one by one.
    """
    width, count, ones = len(zeta), zero(), zero() + 1.0
    for j in range(0, entries, LANES):
        own, room = load_part(zeta, j, entries), allowed * load_part(stages.scale, j, entries)
        count += where_above(own - load_part(bound, j, entries), room, ones, zero())
        count += where_above(0.0 - own - load_part(bound[width:], j, entries), room, ones, zero())
    rows, levels, sizes = len(stages.rows), bound[2 * width :], stages.scale[2 * width :]
    for j in range(0, rows, LANES):
        excess = weighted_rows(zeta, stages.columns, stages.slack, j) - load_part(levels, j, rows)
        store(stages.excess, j, excess)
        count += where_above(excess, allowed * load_part(sizes, j, rows), ones, zero())
    return total(count)


@view
def weight_at(stages: Stages, k: int) -> Array:
    last = len(stages.weight) - 1
    return stages.weight[last if k == len(stages.bias) else min(k, last - 1)]


@inlined
def is_held(stages: Stages, k: int) -> bool:
    return stages.held <= k < len(stages.bias)


@inlined
def _weighted_error(
    stages: Stages, k: int, zeta: Array, reference: Array, width: int, start: int
) -> Array:
    weight, lanes = weight_at(stages, k), zero()
    # The weight has a block for states and inputs, a diagonal for slacks, and a block for f.
    first = 0 if start < stages.slack else min(start, stages.f)
    end = width if start + LANES > stages.f else min(max(start + LANES, stages.slack), width)
    for j in range(first, end):
        lanes += (zeta[j] - reference[j]) * load_part(weight[j], start, width)
    return lanes


@shared
def plan_cost(
    stages: Stages, plan: Array, reference: Array, linear_share: float, width: int
) -> float:
    """Return the cost of the first `width` entries of each stage.

    Its linear part is multiplied by `linear_share`.
    """
    squares, linear = zero(), zero()
    for k in range(len(plan)):
        for i in range(0, width, LANES):
            zeta = load_part(plan[k], i, width)
            weighted = _weighted_error(stages, k, plan[k], reference[k], width, i)
            squares += weighted * (zeta - load_part(reference[k], i, width))
            linear += load_part(stages.linear[k], i, width) * zeta
    return (0.0 if total(squares) < 0.0 else total(squares)) + linear_share * total(linear)


@inner
def cost_gradient(
    stages: Stages, plan: Array, reference: Array, linear_share: float, width: int, out: Array
) -> None:
    """Put half the gradient of `plan_cost` into `out`."""
    for k in range(len(plan)):
        for i in range(0, out.shape[1], LANES):
            weighted = _weighted_error(stages, k, plan[k], reference[k], width, i)
            linear = load_part(stages.linear[k], i, width)
            store_part(out[k], i, out.shape[1], weighted + 0.5 * linear_share * linear)


@inner
def price_range(stages: Stages, bound: Array) -> tuple[float, float, float]:
    """Return the least, the most and the typical size of what prices add to the cost in a box.

    The rest of the cost is never negative, so the least is a lower bound on all of it.
    """
    width = stages.linear.shape[1]
    least = most = size = 0.0
    for k in range(len(bound)):
        for i in range(stages.x, stages.slack):
            price = stages.linear[k, i]
            if price != 0.0:
                low, high = -price * bound[k, width + i], price * bound[k, i]
                least, most = least + min(low, high), most + max(low, high)
                size += abs(price) * (stages.scale[i] + abs(stages.reference[k, i]))
    return least, most, size


@inlined
def _clip_inputs(stages: Stages, k: int, zeta: Array) -> None:
    """Move stage k's input to within its rate limits and its own limits."""
    width = len(zeta)
    for row in range(2 * width, len(stages.kinds) if stages.x else 0):  # rates need a memory
        if stages.kinds[row] == ON_INPUTS:
            excess = row_value(stages.rows, zeta, row) - stages.bound[k, row]
            if excess > 0.0:
                for j in range(stages.u, stages.slack):
                    zeta[j] -= excess * stages.rows[row - 2 * width, j]
    for j in range(stages.u, stages.slack):
        zeta[j] = min(max(zeta[j], -stages.bound[k, width + j]), stages.bound[k, j])


@shared
def roll_out(
    network: PackedNetwork,
    stages: Stages,
    start: Array,
    guide: Array,
    gain: Array,
    first_fed: int,
    plan: Array,
    trace: Trace,
) -> tuple[float, float]:
    """Run the true network on the guide's inputs, clipped to their limits.

    From stage `first_fed` on, `gain` feeds back the distance from the guide's states. Return the
    cost, and the scaled violation: the worst excess of a hard row, in its typical size. Both are
    infinite if anything is NaN.
    """
    last, worst, priced = len(plan) - 1, 0.0, stages.slack
    for j in range(stages.u):
        plan[0, j] = start[j]
    for k in range(last + 1):
        zeta = plan[k]
        for j in range(stages.u, len(zeta)):
            zeta[j] = 0.0
        if k < last:
            for j in range(stages.u, stages.slack):
                zeta[j] = guide[k, j] if k < stages.held else zeta[j - stages.u]
                if first_fed <= k < stages.held:
                    for i in range(stages.u):
                        zeta[j] += gain[k, j, i] * (zeta[i] - guide[k, i])
            if k < stages.held:
                _clip_inputs(stages, k, zeta)
            advance(network, stages, k, zeta, trace, plan[k + 1])
        bound, width = stages.bound[k], len(zeta)
        if count_beyond(stages, zeta, bound, stages.slack, 0.0) == 0.0:
            continue
        for row in range(2 * width, len(bound)):
            excess, slack = stages.excess[row - 2 * width], stages.kinds[row]
            if excess > 0.0 and slack >= 0:
                zeta[slack], priced = max(zeta[slack], excess), stages.f
            elif excess > 0.0:
                worst = max(worst, excess / stages.scale[row])
        for j in range(stages.x, stages.slack):
            beyond = max(zeta[j] - bound[j], -zeta[j] - bound[width + j])
            if beyond > 0.0:
                worst = max(worst, beyond / stages.scale[j])
    cost = plan_cost(stages, plan, stages.reference, 1.0, priced)
    return (cost, worst) if np.isfinite(cost) else (np.inf, np.inf)


@inner
def violation(stages: Stages, plan: Array) -> float:
    """Return the worst excess in the rows' own units, soft rows included."""
    worst = 0.0
    for k in range(len(plan)):
        zeta, bound, width = plan[k], stages.bound[k], plan.shape[1]
        if count_beyond(stages, zeta, bound, stages.slack, 0.0) == 0.0:
            continue
        for j in range(stages.x, stages.slack):
            worst = max(worst, zeta[j] - bound[j], -zeta[j] - bound[width + j])
        for row in range(len(stages.rows)):
            worst = max(worst, stages.excess[row])
    return worst


@kernel
def roll_out_open_loop(
    network: PackedNetwork, stages: Stages, start: Array, guide: Array, plan: Array, trace: Trace
) -> tuple[float, float, bool]:
    """Return the cost and the violation of the guide's inputs, and whether that plan holds."""
    cost, worst = roll_out(network, stages, start, guide, trace.values, len(plan), plan, trace)
    return cost, violation(stages, plan) if cost < np.inf else np.inf, worst <= TOLERANCE
