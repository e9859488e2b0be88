"""The targets of a solve's N + 1 stages, and what they put into the stages' arrays.

A table has a line `[x, u, f, the goal's row, exogenous signals]` for each stage. It is also the
memory of the step before, so a schedule or a forecast that has only shifted needs one new search.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import clear, copy
from nnmpc_torch.compiled.jit import inner, kernel
from nnmpc_torch.model.point import Plant, advance, set_conditions
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.steady_state import Region, Search, seek

# Where a target comes from.
STATED = 0  # it is the initial one
UNDISTURBED = 1  # the same under the initial signals, and otherwise it is followed
FOLLOWED = 2  # a search from the latest one, which settles for the closest
CLOSEST = 3  # searches from every start, which settle for the closest
HOLDING = 4  # searches from every start, for the reference itself


@inner
def _are_equal(first: Array, second: Array) -> bool:
    equal = True
    for j in range(len(first)):
        equal &= first[j] == second[j]
    return equal


@inner
def _recall(table: Array, k: int, key: int, row: int, signals: Array) -> bool:
    """Fill line k from a line with this row and these signals, if there is one."""
    for shift in range(len(table)):
        line = table[(k + len(table) - 1 + shift) % len(table)]
        if line[key] == row and _are_equal(signals, line[key + 1 :]):
            copy(table[k], line)
            return True
    return False


@kernel
def fill_table(
    search: Search,
    region: Region,
    references: Array,
    order: NDArray[np.int64],
    step: int,
    forecast: Array,
    disturbance: Array,
    mode: int,
    anchored_at: Array,
    initial: Array,
    latest: Array,
    table: Array,
) -> bool:
    """Row r of the goal has the targets `initial[r]`, under `anchored_at[r]`, and `latest[r]`.

    It keeps the latter up to date, and returns whether every search found a steady state.
    """
    is_found, warm, settle = True, mode < CLOSEST, mode != HOLDING
    plant = search.plant
    size, key = len(plant.scale), len(plant.scale) + len(plant.f)
    for k in range(len(table)):
        row, signals = order[min(step + k, len(order) - 1)], forecast[min(k, len(forecast) - 1)]
        line = table[k]
        if not _recall(table, k, key, row, signals):
            set_conditions(plant, signals, disturbance)
            stays = mode == STATED or (
                mode == UNDISTURBED and _are_equal(signals, anchored_at[row])
            )
            copy(line[:size], initial[row] if stays else latest[row])
            if not stays:
                is_found &= seek(search, region, references[row], disturbance, warm, settle, line)
            advance(plant, line)
            copy(line[size:key], plant.f)
            line[key] = row
            copy(line[key + 1 :], signals)
        copy(latest[row], line[:size])
    return is_found


@kernel
def write_stages(
    plant: Plant, table: Array, load: Array, reference: Array, offset: Array, bias: Array
) -> bool:
    """As `Problem.reference` and `Stages.set_signals`. Returns whether the signals are unusual."""
    n, size, outputs = len(plant.offset), len(plant.scale), len(plant.f)
    x, unusual = offset.shape[1] - n, False
    clear(reference)
    for k in range(len(table)):
        line, y = table[k], reference[k]
        copy(y[:x], line[n : n + x])
        copy(y[x : x + n], line[:n])
        if k < len(offset):
            copy(y[x + n : x + size], line[n:size])
            copy(y[len(y) - outputs :], line[size : size + outputs])
            signals = line[size + outputs + 1 :]
            set_conditions(plant, signals, load)
            copy(offset[k, x:], plant.offset)
            copy(bias[k], plant.bias)
            for j in range(len(signals)):
                unusual |= not plant.signal_lower[j] <= signals[j] <= plant.signal_upper[j]
    return unusual
