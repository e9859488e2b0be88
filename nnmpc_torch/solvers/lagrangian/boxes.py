"""Boxes that hold every stage of every plan that is no dearer than the best one."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import stage_search
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.solvers.lagrangian.stage_search import Trees
from nnmpc_torch.support.checks import Array


def stage_weights(stages: Stages) -> Array:
    """Return each stage's weight without f, as (N + 1, size, size)."""
    order = np.minimum(np.arange(len(stages.bound)), len(stages.weight) - 2)
    order[-1] = -1
    return stages.weight[order, : stages.f, : stages.f]


def start_from(stages: Stages, problems: StageProblems, box: Array) -> None:
    """Start from a box in branch and bound's form. The last stage's input is a dummy."""
    problems.upper[:, : stages.slack], problems.lower[:, : stages.slack] = box[:, 0], -box[:, 1]
    problems.lower[-1, stages.u :] = problems.upper[-1, stages.u :] = 0.0


def cut_by_cost(stages: Stages, problems: StageProblems, weights: Array, room: float) -> None:
    """Shrink each box to where that stage's quadratic cost is at most `room`."""
    part = slice(stages.slack)
    weights, centre = weights[:, part, part], stages.reference[:, part]
    lower = problems.lower[:, part]
    upper = problems.upper[:, part]
    diagonal = weights.diagonal(0, 1, 2)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = weights / root[:, None] / root[:, :, None]
    inverse = np.linalg.inv(unit + settings.REACH_RIDGE * np.eye(stages.slack)).diagonal(0, 1, 2)
    # The ridge adds to the cost, so the room grows by as much as it could.
    furthest = np.where(diagonal > 0, root * np.maximum(upper - centre, centre - lower), 0.0)
    rooms = room + settings.REACH_RIDGE * (furthest**2).sum(axis=1, keepdims=True)
    reach = (
        settings.REACH_MARGIN * np.sqrt(np.abs(rooms * inverse)) / root
        + TOLERANCE * stages.scale[part]
    )
    reach[(diagonal <= 0) | (inverse <= 0)] = np.inf
    _narrow(lower, upper, centre - reach, centre + reach)


def cut_to_reachable(
    network: PackedNetwork,
    stages: Stages,
    problems: StageProblems,
    trees: Trees,
    most_boxes: float,
    deadline: float,
) -> int:
    """Shrink each box to what the stage before can reach, and return the boxes bounded.

    The searches bound about `most_boxes` at most.
    """
    linear, states, spent = stages.transition[:, : stages.f], stages.u, 0
    is_curved = stages.transition[:, stages.f :].any(axis=1)
    curved = np.flatnonzero(is_curved)
    rising, falling = np.maximum(linear, 0), np.minimum(linear, 0)
    padding = TOLERANCE * stages.scale[:states]
    problems.costed = False
    for k, offset in enumerate(stages.offset):
        lower = problems.lower[k]
        upper = problems.upper[k]
        inputs = slice(states, stages.slack)
        if k >= stages.held:
            _narrow(lower[inputs], upper[inputs], lower[: stages.x], upper[: stages.x])
        least = np.where(is_curved, -np.inf, rising @ lower + falling @ upper)
        most = np.where(is_curved, np.inf, rising @ upper + falling @ lower)
        after = problems.lower[k + 1, :states], problems.upper[k + 1, :states]
        extent = after[1] - after[0]
        searches = 2 * min(len(stages.offset) - k, settings.REACH_LOOKAHEAD) * max(len(curved), 1)
        each = int(min((most_boxes - spent) / searches, settings.REACH_MOST_BOXES))
        # The time is shared out alike, or a slow machine would never come to the later stages.
        seconds = (deadline - perf_counter()) / searches
        is_affordable = each > 0 and seconds > 0
        for i in curved if is_affordable else ():
            for sign, ends, known in ((1.0, least, after[0]), (-1.0, most, after[1])):
                problems.linear[k] = sign * stages.transition[i]
                trees.least[k], trees.useless[k] = np.inf, sign * (known[i] - offset[i])
                tolerance = settings.REACH_TOLERANCE * extent[i]
                until = perf_counter() + seconds
                spent += stage_search.prove(
                    network, stages, problems, trees, k, k, tolerance, each, until
                )
                ends[i] = sign * trees.proved[k]
        _narrow(*after, least + offset - padding, most + offset + padding)
        if (
            k >= settings.REACH_LOOKAHEAD
            and (after[1] - after[0] >= settings.REACH_USELESS_SHARE * extent)[curved].all()
        ):
            most_boxes = 0
    problems.costed, trees.useless[:] = True, -np.inf
    return spent


def row_excesses(stages: Stages, problems: StageProblems) -> Array:
    """Return the most by which each general row can be broken without its slack, (N + 1, rows)."""
    rows, part = stages.rows[:, : stages.slack], slice(stages.slack)
    most = (
        problems.upper[:, part] @ np.maximum(rows, 0).T
        + problems.lower[:, part] @ np.minimum(rows, 0).T
    )
    return most - stages.bound[:, 2 * stages.linear.shape[1] :]


def set_slacks(stages: Stages, problems: StageProblems) -> None:
    """Bound each slack by the most that its rows can need."""
    excess, kinds = row_excesses(stages, problems), stages.kinds[2 * stages.linear.shape[1] :]
    for slack in range(stages.slack, stages.f):
        needed = excess[:, kinds == slack].max(axis=1, initial=0.0)
        problems.upper[:, slack] = settings.REACH_MARGIN * needed


def _narrow(lower: Array, upper: Array, least: Array, most: Array) -> None:
    """Intersect two boxes in place. An empty box holds no plan, so a point may stand for it."""
    lower[:] = np.minimum(np.fmax(lower, least), upper)
    upper[:] = np.maximum(np.fmin(upper, most), lower)
