"""Best-first branch-and-bound over boxes of states and inputs."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled import heap
from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.branch_and_bound import node as nodes
from nnmpc_torch.solvers.branch_and_bound.enclosure import EMPTY, INTERRUPTED, enclose
from nnmpc_torch.solvers.branch_and_bound.node import Node
from nnmpc_torch.solvers.qp.active_set import BEYOND, SOLVED
from nnmpc_torch.solvers.sqp import log_rows
from nnmpc_torch.solvers.sqp.gauss_newton import run_sqp
from nnmpc_torch.solvers.sqp.starts import final_violation, find_plan
from nnmpc_torch.solvers.sqp.trials import try_plan
from nnmpc_torch.solvers.sqp.workspace import ANOTHER, Sqp, accept, log_current
from nnmpc_torch.support.checks import Array

RESUME = -1  # in place of an origin


class Search(Struct):
    """The tree. `order` is a heap of the `open` slots by `bounds`, followed by the free slots.

    `closed` is the least bound of any node that was set aside, and `proved` a bound from elsewhere.
    """

    node: Node
    boxes: Array
    bounds: Array
    order: NDArray[np.int64]
    gap: float
    gap_floor: float
    open: int = variable(default=0)
    solved: int = variable(default=0)
    closed: float = variable(default=np.inf)
    proved: float = variable(default=-np.inf)


def allocate(
    network: PackedNetwork, stages: Stages, gap: float, gap_floor: float, max_nodes: int
) -> Search:
    shape = len(stages.bound), 2, stages.slack
    slots = max(2, min(max_nodes + 2, settings.SEARCH_MEMORY // (8 * int(np.prod(shape)) + 16)))
    return Search(
        nodes.allocate(network, stages),
        np.empty((slots, *shape)),
        np.empty(slots),
        np.arange(slots, dtype=np.int64),
        gap,
        gap_floor,
    )


@inner
def _push(search: Search, count: int, lower_bound: float) -> int:
    """Store the node's present box among `count` open ones, and return their new number."""
    box, bound = search.boxes[search.order[count]], search.node.qp.bound
    width = search.node.costate.shape[1]
    for k in range(len(bound)):
        for i in range(search.boxes.shape[3]):
            box[k, 0, i], box[k, 1, i] = bound[k, i], bound[k, width + i]
    heap.insert(search.order, search.bounds, count, lower_bound)
    return count + 1


@inner
def _pop(search: Search, count: int) -> int:
    """Load the box with the lowest bound, and return how many stay open."""
    box, bound = search.boxes[search.order[0]], search.node.qp.bound
    width = search.node.costate.shape[1]
    for k in range(len(bound)):
        for i in range(search.boxes.shape[3]):
            bound[k, i], bound[k, width + i] = box[k, 0, i], box[k, 1, i]
    heap.remove_least(search.order, search.bounds, count)
    return count - 1


@inlined
def _is_power_of_two(count: int) -> bool:
    return count & (count - 1) == 0


@inlined
def _tolerance(search: Search, best: float) -> float:
    """Return how far below the cost `best` a bound may lie for its node to be closed."""
    return (
        settings.SEARCH_GAP_SHARE
        * search.gap
        * max(abs(best) if best < np.inf else 0.0, search.gap_floor)
    )


@inlined
def _is_on_course(search: Search, best: float, lowest: float, solved: int, budget: int) -> bool:
    """Return whether the gap is likely to close within `budget` nodes. A budget of 0 is none."""
    if solved == 0 or budget == 0 or best == np.inf:
        return True
    gap = (best - lowest) / max(abs(best), search.gap_floor)
    quick = gap <= settings.SEARCH_PROMISING_GAP * settings.SEARCH_QUICK_FALL ** (solved - 1)
    return quick or gap * (solved / budget) ** settings.SEARCH_CLOSING_POWER <= search.gap


@kernel
def branch_and_bound(
    network: PackedNetwork,
    stages: Stages,
    sqp: Sqp,
    search: Search,
    start: Array,
    origin: int,
    max_nodes: int,
    close_within: int,
    deadline: float,
) -> tuple[float, float, float, int, int, int]:
    """Find a plan, and then raise the lower bound until the gap closes.

    Return the best plan's cost and violation, the bound, the nodes, the SQP iterations, and why the
    search stopped. It stops when the gap is not on course to close within `close_within` nodes,
    unless that is 0. The bound is infinite only if every node was proved empty.
    """
    node, width = search.node, stages.linear.shape[1]
    bound, horizon = node.qp.bound, len(stages.bound) - 1
    if origin != RESUME:
        find_plan(network, stages, sqp, start, origin, deadline)
    if origin != RESUME and origin != ANOTHER:
        copy(bound, stages.bound)
        search.open, search.solved = _push(search, 0, sqp.floor), 0
        search.closed, search.proved = np.inf, -np.inf
    count, solved, closed = search.open, search.solved, search.closed
    stop = stops.NO_PROGRESS
    while count > 0:
        lowest, tolerance = search.bounds[search.order[0]], _tolerance(search, sqp.best_cost)
        if max(lowest, search.proved) >= sqp.best_cost - tolerance or expired(deadline):
            break
        if not _is_on_course(search, sqp.best_cost, lowest, solved, close_within):
            stop = stops.NOT_CLOSING
        elif solved >= max_nodes:
            stop = stops.MAX_NODES
        elif count >= len(search.order):
            stop = stops.MEMORY_LIMIT
        if stop != stops.NO_PROGRESS:
            break
        count, solved = _pop(search, count), solved + 1
        state = enclose(
            network, stages, node.enclosure, node.lq, bound, start, horizon, True, deadline
        )
        if state == EMPTY:
            continue
        if state == INTERRUPTED:
            closed = min(closed, lowest)
            break
        ending, own = nodes.relax(network, stages, node, start, sqp.best_cost, tolerance, deadline)
        lowest = max(lowest, own)
        if ending == SOLVED and lowest < sqp.best_cost - tolerance:
            before = sqp.best_cost
            cost, scaled_violation = try_plan(
                network, stages, sqp, start, node.qp.point, node.lq.gain, 0
            )
            # Now and then start from a plan that is no better yet: it may lie in another basin.
            is_due = solved >= settings.SEARCH_FIRST_RESTART and _is_power_of_two(solved)
            if sqp.best_cost < before or is_due:
                accept(sqp, cost, scaled_violation)
                log_current(sqp, log_rows.NODE)
                run_sqp(network, stages, sqp, start, deadline)
        best = sqp.best_cost
        if ending == BEYOND or lowest >= best - _tolerance(search, best):
            closed = min(closed, lowest)
            continue

        k, i, score = nodes.choose_split(stages, node, ending == SOLVED)
        if score == 0.0:  # nothing is left to split, yet it did not close: its bound stands
            closed = min(closed, lowest)
            continue
        if ending == SOLVED and best < np.inf:
            extent = bound[k, i] + bound[k, width + i]
            nodes.shrink(stages, node, best - own, deadline)
            if bound[k, i] + bound[k, width + i] < settings.SEARCH_WORTH_SHRINKING * extent:
                count = _push(search, count, lowest)
                continue
        upper, middle = bound[k, i], 0.5 * (bound[k, i] - bound[k, width + i])
        if ending == SOLVED:  # lean towards the QP's point, where the children must be tight
            point = min(max(node.qp.point[k, i], -bound[k, width + i]), upper)
            middle += settings.SEARCH_SPLIT_LEAN * (point - middle)
        bound[k, i] = middle
        count = _push(search, count, lowest)
        bound[k, i], bound[k, width + i] = upper, -middle
        count = _push(search, count, lowest)
    search.open, search.solved, search.closed = count, solved, closed
    if count > 0:
        closed = min(closed, search.bounds[search.order[0]])
    best, proved = sqp.best_cost, max(closed, search.proved)
    if stop == stops.NO_PROGRESS and expired(deadline):
        stop = stops.TIME_LIMIT
    return best, final_violation(stages, sqp), min(proved, best), solved, sqp.iterations, stop
