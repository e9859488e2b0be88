"""The targets of a solve's N + 1 stages, as the schedule, the disturbance and the forecast move."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import are_equal, copy, copy_few
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.model.point import place_under, predict_at
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.local_search import FROM_POINT, FROM_STARTS, HOLDING, find_target
from nnmpc_torch.targets.schedule import ScheduleTargets
from nnmpc_torch.targets.workspace import Region, SteadySearch


class PackedSchedule(Struct):
    """`ScheduleTargets` as kernels read it."""

    references: Array
    order: NDArray[np.int64]
    disturbance: Array
    signals: Array
    points: Array
    stated: bool = variable(default=False)


class HorizonTargets(Struct):
    """`table` has a line `[x, u, f, the schedule's row, exogenous signals]` for each stage.

    Its lines are kept for as long as the `conditions` stay, which are the disturbance and then the
    pinned values. So a schedule or a forecast that has only shifted needs one new search. `latest`
    is each row's last target, where its next search starts. `misses` says that some search under
    these conditions did not hold its reference.
    """

    table: Array
    conditions: Array
    latest: Array
    misses: bool = variable(default=False)


def empty_schedule() -> PackedSchedule:
    no_rows = np.zeros((0, 0))
    return PackedSchedule(no_rows, np.zeros(0, np.int64), np.zeros(0), no_rows, no_rows)


def pack_schedule(packed: PackedSchedule, targets: ScheduleTargets) -> None:
    packed.stated = targets.schedule.stated
    packed.fill(
        references=targets.schedule.rows,
        order=targets.schedule.order,
        disturbance=targets.disturbance,
        signals=targets.signals,
        points=targets.points,
    )


def restart_horizon(
    horizon: HorizonTargets, targets: ScheduleTargets, search: SteadySearch, steps: int
) -> None:
    """Start from these targets. The conditions equal none, so the next update clears the table."""
    table = np.zeros((steps + 1, len(search.model.zeta) + 1 + targets.signals.shape[1]))
    conditions = np.zeros(len(targets.disturbance) + len(search.unmovable))
    conditions.fill(np.nan)
    horizon.fill(table=table, conditions=conditions, latest=targets.points)


@inlined
def row_at(schedule: PackedSchedule, step: int) -> int:
    return schedule.order[min(step, len(schedule.order) - 1)]


@inlined
def _recall(table: Array, k: int, key: int, row: int, signals: Array) -> bool:
    """Fill line k from a line with this row and these signals, if there is one."""
    place = k - 1 if k else len(table) - 1
    for _ in range(len(table)):
        line = table[place]
        if line[key] == row and are_equal(signals, line[key + 1 :]):
            copy_few(table[k], line)
            return True
        place = place + 1 if place + 1 < len(table) else 0
    return False


@inner
def update_targets(
    search: SteadySearch,
    region: Region,
    schedule: PackedSchedule,
    targets: HorizonTargets,
    step: int,
    forecast: Array,
    disturbance: Array,
    pinned_at: Array,
) -> None:
    """Bring the table to this step. The last stage shares the last row of `forecast` (N, q).

    A search that finds no steady state leaves its target as it was: an estimate or a forecast that
    strays for a moment must not stop the loop.
    """
    model, table, key = search.model, targets.table, len(search.model.zeta)
    known, known_pins = targets.conditions, targets.conditions[len(disturbance) :]
    if not (are_equal(disturbance, known) and are_equal(pinned_at, known_pins)):
        copy(known[: len(disturbance)], disturbance)
        copy(known_pins[: len(pinned_at)], pinned_at)
        targets.misses = False
        for k in range(len(table)):
            table[k, key] = -1.0
    is_undisturbed = not len(pinned_at) and are_equal(disturbance, schedule.disturbance)
    for k in range(len(table)):
        row, signals = row_at(schedule, step + k), forecast[min(k, len(forecast) - 1)]
        line, z = table[k], targets.latest[row]
        if _recall(table, k, key, row, signals):
            copy_few(z, line[: model.f])
            continue
        if schedule.stated or (is_undisturbed and are_equal(signals, schedule.signals[row])):
            copy(z, schedule.points[row])
        else:
            reference, attempts = schedule.references[row], FROM_POINT | FROM_STARTS
            found = find_target(
                search, region, reference, signals, disturbance, pinned_at, attempts, z
            )
            targets.misses |= (found & HOLDING) == 0
        place_under(model, signals, disturbance)
        predict_at(model, z[: model.u], z[model.u :])
        copy(line[:key], model.zeta)
        line[key] = row
        copy(line[key + 1 :], signals)
