"""Branch and bound, which proves the minimum of each stage's problem."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled import heap
from nnmpc_torch.compiled.clock import now
from nnmpc_torch.compiled.dense import clear, copy, copy_few, copy_part
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian.stage_problem import (
    StageProblems,
    bound_box,
    side_to_split,
    true_value,
)
from nnmpc_torch.support.checks import Array


class Trees(Struct):
    """Each stage's open boxes on its states and inputs, in a heap by their `bounds`.

    `least[k]` is stage k's lowest known value, at `best[k]`, and `proved[k]` a lower bound. Their
    difference is the *stage gap*. `spent[k]` counts the boxes that the stage has bounded.
    A bound that is no higher than `useless[k]` is not worth any.
    """

    boxes: Array
    signs: NDArray[np.int8]
    sides: NDArray[np.int64]
    bounds: Array
    order: NDArray[np.int64]
    counts: NDArray[np.int64]
    used: NDArray[np.int64]
    least: Array
    proved: Array
    useless: Array
    best: Array
    spent: NDArray[np.int64]
    trial: Array
    parent: Array
    parent_signs: NDArray[np.int8]


def allocate(stages: Stages, problems: StageProblems) -> Trees:
    count, width = stages.linear.shape
    inputs, signs = stages.slack, problems.lines.signs
    of_box = 8 * (2 * inputs + 3) + signs.size
    slots = max(settings.STAGE_MEMORY // (count * of_box), 2 * settings.STAGE_SPLITS_PER_TURN)
    return Trees(
        boxes=np.empty((slots, count, 2, inputs)),
        signs=np.empty((slots, count, *signs.shape), np.int8),
        sides=np.empty((slots, count), np.int64),
        bounds=np.empty((count, slots)),
        order=np.empty((count, slots), np.int64),
        counts=np.zeros(count, np.int64),
        used=np.zeros(count, np.int64),
        least=np.zeros(count),
        proved=np.zeros(count),
        useless=np.full(count, -np.inf),
        best=np.zeros((count, width)),
        spent=np.zeros(count, np.int64),
        trial=np.zeros(width),
        parent=np.zeros((2, inputs)),
        parent_signs=signs.copy(),
    )


@inner
def _open(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    trees: Trees,
    k: int,
    floor: float,
    tolerance: float,
) -> None:
    """Bound the QP's box, and keep it unless it is within `tolerance` of the least value."""
    qp, count = problems.qp, trees.counts[k]
    enough = trees.least[k] - tolerance
    value = bound_box(network, stages, problems, k, enough)
    trees.spent[k] += 1
    if problems.clipped:
        trees.proved[k] = min(trees.proved[k], enough)
    value = value if value > floor else floor  # a NaN becomes the floor
    side = -1
    if value < enough:
        side = side_to_split(network, stages, problems, k)
    if side < 0:
        trees.proved[k] = min(trees.proved[k], value)
        return
    if count == trees.used[k]:  # slots are numbered as they are needed, which spares memory
        trees.order[k, count], trees.used[k] = count, count + 1
    slot = trees.order[k, count]
    copy_part(trees.boxes[slot, k, 0], qp.lower, stages.slack)
    copy_part(trees.boxes[slot, k, 1], qp.upper, stages.slack)
    copy(trees.signs[slot, k], problems.lines.signs)
    trees.sides[slot, k], trees.counts[k] = side, count + 1
    heap.insert(trees.order[k], trees.bounds[k], count, value)


@inlined
def _try_point(
    network: PackedNetwork, stages: Stages, problems: StageProblems, trees: Trees, k: int
) -> None:
    copy_part(trees.trial, problems.qp.point, stages.f)
    value = true_value(network, stages, problems, k, trees.trial)
    if value < trees.least[k]:
        trees.least[k] = value
        copy(trees.best[k], trees.trial)


@inlined
def _split_lowest(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    trees: Trees,
    k: int,
    tolerance: float,
) -> None:
    qp, slot = problems.qp, trees.order[k, 0]
    copy(trees.parent, trees.boxes[slot, k])
    copy(trees.parent_signs, trees.signs[slot, k])
    side, floor = trees.sides[slot, k], trees.bounds[k, slot]
    heap.remove_least(trees.order[k], trees.bounds[k], trees.counts[k])
    trees.counts[k] -= 1
    for half in range(2):
        copy_few(qp.lower[: stages.slack], trees.parent[0])
        copy_few(qp.upper[: stages.slack], trees.parent[1])
        copy(problems.lines.signs, trees.parent_signs)
        (qp.lower if half else qp.upper)[side] = 0.5 * (qp.lower[side] + qp.upper[side])
        _open(network, stages, problems, trees, k, floor, tolerance)


@inlined
def _lowest_open(trees: Trees, k: int) -> float:
    return trees.bounds[k, trees.order[k, 0]] if trees.counts[k] else np.inf


@inlined
def _most_promising(trees: Trees, first: int, last: int, tolerance: float) -> int:
    """Return the stage whose gap a box should narrow most, or −1 if none can gain.

    A gap falls about as a power of the boxes, so the next box gains in proportion to gap / boxes.
    """
    chosen, most = -1, 0.0
    for k in range(first, last + 1):
        lowest = _lowest_open(trees, k)
        promise = (trees.least[k] - lowest) / (trees.spent[k] + settings.STAGE_FIRST_BOXES)
        is_open = max(lowest, trees.useless[k]) < min(trees.least[k] - tolerance, trees.proved[k])
        has_room = trees.counts[k] + settings.STAGE_SPLITS_PER_TURN < trees.order.shape[1]
        if is_open and has_room and promise > most:
            chosen, most = k, promise
    return chosen


@kernel
def prove(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    trees: Trees,
    first: int,
    last: int,
    tolerance: float,
    most_boxes: int,
    deadline: float,
) -> int:
    """Fill `proved` for the stages `first` to `last`, and return the number of boxes bounded.

    It ends once every gap is within `tolerance`, or within what the budget was expected to reach.
    """
    qp, spent = problems.qp, 0
    for k in range(first, last + 1):
        trees.counts[k], trees.spent[k], trees.proved[k] = 0, 0, np.inf
        copy(qp.lower, problems.lower[k])
        copy(qp.upper, problems.upper[k])
        clear(problems.lines.signs)
        _open(network, stages, problems, trees, k, -np.inf, tolerance)
        _try_point(network, stages, problems, trees, k)
        spent += 1
    began = now()
    while spent < most_boxes and began < deadline:
        used = max(spent / most_boxes, (now() - began) / (deadline - began))
        k = _most_promising(trees, first, last, tolerance)
        if k < 0 or used >= 1.0:
            break
        copy(qp.lower, problems.lower[k])
        copy(qp.upper, problems.upper[k])
        # Boxes are clipped at the gap that the budget should leave, since no more will be proved.
        expected = settings.STAGE_AMBITION * (trees.least[k] - _lowest_open(trees, k)) * used**2
        expected = max(tolerance, expected) if expected < np.inf else tolerance
        for _ in range(settings.STAGE_SPLITS_PER_TURN):
            if trees.counts[k] and spent < most_boxes:
                _split_lowest(network, stages, problems, trees, k, expected)
                spent += 2
        _try_point(network, stages, problems, trees, k)
    for k in range(first, last + 1):
        trees.proved[k] = min(trees.proved[k], _lowest_open(trees, k))
    return spent
