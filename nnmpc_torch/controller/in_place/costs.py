"""Take new weights and prices in place, where they have the shapes of the old ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.compiled.cholesky import is_definite
from nnmpc_torch.compiled.dense import copy, copy_few
from nnmpc_torch.compiled.jit import inlined, inner, kernel, specialised
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.in_place.redesign import Redesign, Transfers, keep_designs, redesign
from nnmpc_torch.controller.state import Regulators
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.support.checks import Array, to_numpy
from nnmpc_torch.targets.horizon import PackedSchedule

# What `reweigh` has changed.
_NOTHING, _COSTS, _COSTS_AND_DESIGNS = range(3)
# These are ten and a hundred times stricter than the spec's checks, which settle all near cases.
_SEMIDEFINITE = 1e-13  # an eigenvalue may be below zero by this share of the largest entry
_DEFINITE = 1e-12  # with a unit diagonal, every eigenvalue must be above this

_FLOAT = np.dtype(float)


class CostArrays(Struct):
    """The spec's weights and prices, each with an axis of steps. One that is absent has none."""

    Q: Array
    R: Array
    rate_weight: Array
    P: Array
    x_cost: Array
    u_cost: Array


class Reweighing(Struct):
    """The costs that were `given`, and each array of a loop that follows from them.

    Attributes:
        own: the spec's arrays.
        Q, R: the LQR's weights.
        weight, linear: the problem's arrays.
        total, factor: scratch space for a weight on the inputs, and for Cholesky's factor.
    """

    given: CostArrays
    own: CostArrays
    Q: Array
    R: Array
    weight: Array
    linear: Array
    stages: Stages
    schedule: PackedSchedule
    regulators: Regulators
    total: Array
    factor: Array


class NewCosts:
    """Overwrites the costs of a loop, for as long as that keeps its problem."""

    def __init__(
        self, data: ControllerData, stages: Stages, schedule: PackedSchedule, regulators: Regulators
    ) -> None:
        spec, n, m = data.spec, data.dynamics.n, data.dynamics.m
        own = {
            "Q": spec.Q,
            "R": spec.R,
            "rate_weight": np.zeros((0, m, m)) if spec.rate_weight is None else spec.rate_weight,
            "P": np.zeros((0, n, n)) if isinstance(spec.P, str) else spec.P[None],
            "x_cost": np.zeros((0, n)) if spec.x_cost is None else spec.x_cost,
            "u_cost": np.zeros((0, m)) if spec.u_cost is None else spec.u_cost,
        }
        given = {name: array.copy() for name, array in own.items()}
        self._undoing = [(given[name], own[name]) for name in own]
        self._places = {name: _places(array) for name, array in given.items() if len(array)}
        self._work = Reweighing(
            given=CostArrays(**given),
            own=CostArrays(**own),
            Q=data.designer.Q,
            R=data.designer.R,
            weight=data.problem.weight,
            linear=data.problem.linear,
            stages=stages,
            schedule=schedule,
            regulators=regulators,
            total=np.zeros((m, m)),
            factor=np.zeros((max(n, m), max(n, m))),
        )

    def compile(self, new: Redesign) -> None:
        self._kernel = specialised(reweigh, self._work, new)

    def take(self, options: dict[str, Any], new: Redesign, transfers: Transfers) -> bool:
        """Take all of these arguments of `update`, or else none. Return which it was."""
        for name, value in options.items():
            try:
                places = self._places[name]
                if type(value) is not np.ndarray or value.dtype is not _FLOAT:
                    value = to_numpy(value)
                place, around = places[value.shape]
            except (KeyError, InvalidInputError):
                break
            if around is not None:
                around.fill(0.0)
            place[...] = value
        else:
            changed = self._kernel(self._work, new)
            if changed == _COSTS_AND_DESIGNS:
                for array, content in transfers:
                    array[...] = content
            if changed != _NOTHING:
                return True
        for array, content in self._undoing:
            array[...] = content
        return False


def _places(steps: Array) -> dict[tuple[int, ...], tuple[Array, Array | None]]:
    """Return, for each shape that stands for such steps, where it goes and what is zero around it.

    The shapes are those of `problem/per_step.py`.
    """
    count, size = steps.shape[:2]
    is_weight = steps.ndim == 3
    rows, around = (np.einsum("kii->ki", steps), steps) if is_weight else (steps, None)
    if count == 1:
        places = dict.fromkeys([(), (size,)], (rows[0], around))
        return places | {steps.shape[1:]: (steps[0], None)}
    places = {steps.shape: (steps, None)}
    if is_weight and count != size:
        places[count, size] = rows, around
    if size == 1:
        places[(count,)] = rows[:, 0], None
    return places


@inner
def _are_weights(steps: Array, factor: Array) -> bool:
    """Make each matrix symmetric, and return whether all are surely finite and semidefinite."""
    for k in range(len(steps)):
        matrix, largest, is_diagonal = steps[k], 0.0, True
        for i in range(len(matrix)):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2
                is_diagonal &= j == i or matrix[i, j] == 0.0
            if not 0.0 <= matrix[i, i] < np.inf:
                return False
            largest = max(largest, matrix[i, i])
        if not (is_diagonal or is_definite(matrix, 1.0, _SEMIDEFINITE * largest, factor)):
            return False
    return True


@inner
def _are_finite(rows: Array) -> bool:
    finite = True
    for k in range(len(rows)):
        for j in range(rows.shape[1]):
            finite &= abs(rows[k, j]) < np.inf
    return finite


@inner
def _differ(first: Array, second: Array) -> bool:
    differ = False
    for i in range(len(first)):
        for j in range(len(first)):
            differ |= first[i, j] != second[i, j]
    return differ


@inner
def _add_up(given: CostArrays, k: int, total: Array) -> None:
    """Put step k's `R + rate_weight` into `total`."""
    R, rate = given.R, given.rate_weight
    copy(total, R[min(k, len(R) - 1)])
    for i in range(len(total) if len(rate) else 0):
        for j in range(len(total)):
            total[i, j] += rate[min(k, len(rate) - 1), i, j]


@inlined
def _weigh_inputs(work: Reweighing) -> bool:
    """Return whether every input surely has a weight, and leave the LQR's R in `total`."""
    given, total = work.given, work.total
    for k in range(max(len(given.R), len(given.rate_weight))):
        _add_up(given, k, total)
        if not is_definite(total, 1.0 - _DEFINITE, 0.0, work.factor):
            return False
    R = given.R[len(given.R) - 1]
    for i in range(len(R)):
        if R[i, i] == 0.0:
            return True
    copy(total, R)
    return is_definite(R, 1.0 - _DEFINITE, 0.0, work.factor)


@inner
def _put(weight: Array, row: int, column: int, sign: float, block: Array) -> None:
    for i in range(len(block)):
        for j in range(len(block)):
            weight[row + i, column + j] = sign * block[i, j]


@inlined
def _restate(work: Reweighing) -> None:
    """Write the costs where `describe` puts them, and pass them on to the stages."""
    given, stages, x, u = work.given, work.stages, work.stages.x, work.stages.u
    for k in range(len(work.weight) - 1):
        weight = work.weight[k]
        _put(weight, x, x, 1.0, given.Q[min(k, len(given.Q) - 1)])
        _add_up(given, k, work.total)
        _put(weight, u, u, 1.0, work.total)
        if len(given.rate_weight):
            rate = given.rate_weight[min(k, len(given.rate_weight) - 1)]
            _put(weight, 0, 0, 1.0, rate)
            _put(weight, 0, u, -1.0, rate)
            _put(weight, u, 0, -1.0, rate)
    copy(stages.weight, work.weight)
    on_x, on_u = given.x_cost, given.u_cost
    for k in range(len(work.linear) - 1):
        if len(on_x):
            copy_few(work.linear[k + 1, x:u], on_x[min(k, len(on_x) - 1)])
        if len(on_u):
            copy_few(work.linear[k, u : stages.slack], on_u[min(k, len(on_u) - 1)])
    copy(stages.linear, work.linear)


@kernel
def reweigh(work: Reweighing, new: Redesign) -> int:
    """Check the given costs, and design for them. Only if all of that works, keep them."""
    given, own, factor, schedule = work.given, work.own, work.factor, work.schedule
    if not (
        _are_weights(given.Q, factor)
        and _are_weights(given.R, factor)
        and _are_weights(given.rate_weight, factor)
        and _are_weights(given.P, factor)
        and _are_finite(given.x_cost)
        and _are_finite(given.u_cost)
        and _weigh_inputs(work)
    ):
        return _NOTHING
    Q, R, changed = given.Q[len(given.Q) - 1], work.total, _COSTS
    P = given.P[0] if len(given.P) else Q
    if _differ(Q, work.Q) or _differ(R, work.R) or (len(own.P) > 0 and _differ(P, own.P[0])):
        if not redesign(new, schedule.points, schedule.signals, Q, R, P):
            return _NOTHING
        keep_designs(new, schedule.points, schedule.signals, work.regulators)
        copy(work.Q, Q)
        copy(work.R, R)
        changed = _COSTS_AND_DESIGNS
    copy(own.Q, given.Q)
    copy(own.R, given.R)
    copy(own.rate_weight, given.rate_weight)
    copy(own.P, given.P)
    copy(own.x_cost, given.x_cost)
    copy(own.u_cost, given.u_cost)
    _restate(work)
    return changed
