"""One step of the loop, compiled: estimate, targets, terminal weight, solve and check.

`step_locally` does all of it. The other methods call `prepare`, their own solve, and `conclude`.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import are_equal, copy, copy_few
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.controller.monitor import UNCHECKED, check_error
from nnmpc_torch.controller.state import LoopState
from nnmpc_torch.design.doubling import Doubling, solve_lqr
from nnmpc_torch.estimation.kalman import KalmanFilter, update_estimate
from nnmpc_torch.model.stage_function import set_conditions
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers.base import PlanBuffers
from nnmpc_torch.solvers.sqp.starts import solve_locally
from nnmpc_torch.solvers.sqp.workspace import COLD, SHIFTED, Sqp
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.horizon import PackedSchedule, row_at, update_targets
from nnmpc_torch.targets.workspace import Region, SteadySearch

# What a solve has left in its buffers.
NOTHING, LEAST_VIOLATING, PLAN = range(3)


class StepData(Struct):
    """The part of `ControllerData` that a step reads, besides its stages.

    Attributes:
        region: the limits on targets.
        Q, R: the LQR's weights. It is solved anew as the signals move, if it `follows_signals`.
        tube_gain: (m, n), or empty without a tube.
        idle_input: stands in for a previous input that is not known.
        keeps_failed_plans: whether a solve has too few iterations to start anew after a failure.
    """

    schedule: PackedSchedule
    region: Region
    Q: Array
    R: Array
    follows_signals: int
    tube_gain: Array
    allowed_errors: Array
    idle_input: Array
    keeps_failed_plans: int


class Workspace(Struct):
    """The arrays that a step fills. Nothing in them is carried to the next step.

    Attributes:
        start: [previous input, x], where the first is there only if the stages remember it.
        record: u, and then the plan's `inputs`, `states` and `corrections`, which are its parts.
        outside: what `check_error` returned, having filled in `error`.
    """

    network: PackedNetwork
    stages: Stages
    search: SteadySearch
    doubling: Doubling
    buffers: PlanBuffers
    pinned_at: Array
    start: Array
    record: Array
    inputs: Array
    states: Array
    corrections: Array
    error: Array
    outside: int = variable(default=UNCHECKED)


@inlined
def _last_row(data: StepData, state: LoopState) -> int:
    """Return the schedule's row at the horizon's end, which the terminal weight is for."""
    return row_at(data.schedule, state.step + len(state.forecast))


@inner
def _write_stages(state: LoopState, stages: Stages) -> None:
    """Give each stage its target, as `Problem.reference` does, with its signals and the load."""
    n, size = stages.u - stages.x, stages.slack - stages.x
    stages.unusual = False
    for k in range(len(stages.reference)):
        line, zeta = state.targets.table[k], stages.reference[k]
        copy_few(zeta[: stages.x], line[n : n + stages.x])
        copy_few(zeta[stages.x : stages.u], line[:n])
        if k < len(state.forecast):
            copy_few(zeta[stages.u : stages.slack], line[n:size])
            copy_few(zeta[stages.f :], line[size : size + len(zeta) - stages.f])
            set_conditions(stages, k, state.forecast[k], state.disturbance)


@inlined
def _follow_signals(data: StepData, state: LoopState, work: Workspace, row: int) -> None:
    """Solve the LQR at the last stage's target. If there is none, the one before stands."""
    regulators, z = state.regulators, state.targets.latest[row]
    place, signals = regulators.designed_at[row], state.forecast[len(state.forecast) - 1]
    if not (are_equal(z, place) and are_equal(signals, place[len(z) :])):
        copy(place[: len(z)], z)
        copy(place[len(z) :], signals)
        K, P = regulators.K[row], regulators.P[row]
        solve_lqr(work.doubling, z, signals, data.Q, data.R, K, P, True)


@kernel
def aim(data: StepData, state: LoopState, work: Workspace) -> None:
    """State this step's problem in the stages: its targets, its signals and its terminal weight."""
    stages, search = work.stages, work.search
    pinned_at = work.pinned_at if state.has_last_state else work.pinned_at[:0]
    for i in range(len(pinned_at)):
        pinned_at[i] = 0.0
        for j in range(len(state.last_state)):
            pinned_at[i] += search.unmovable[i, j] * state.last_state[j] / search.model.scale[j]
    update_targets(
        search,
        data.region,
        data.schedule,
        state.targets,
        state.step,
        state.forecast,
        state.disturbance,
        pinned_at,
    )
    _write_stages(state, stages)
    row = _last_row(data, state)
    if data.follows_signals:
        _follow_signals(data, state, work, row)
    P, weight = state.regulators.P[row], stages.weight[len(stages.weight) - 1]
    for i in range(len(P)):
        copy(weight[stages.x + i, stages.x : stages.u], P[i])


@inner
def _hand_to_solver(data: StepData, state: LoopState, work: Workspace) -> None:
    """Give the solver its start, the last plan, and the feedback gains that extend that plan."""
    stages, buffers, warm = work.stages, work.buffers, state.warm_start
    horizon, m = warm.inputs.shape
    previous = state.previous_input if state.has_previous_input else data.idle_input
    copy_few(work.start[: stages.x], previous[: stages.x])
    copy_few(work.start[stages.x :], state.last_state)
    K = state.regulators.K[_last_row(data, state)]
    for k in range(horizon + 1):
        for j in range(m):
            feedback = buffers.feedback[k, stages.u + j, stages.x : stages.u]
            if k < horizon and len(data.tube_gain):
                copy_few(feedback, data.tube_gain[j])
            elif k >= horizon - 1:
                copy_few(feedback, K[j])
    for k in range(horizon if warm.is_known else 0):
        copy_few(buffers.plan[k, stages.u : stages.slack], warm.inputs[k])
        copy_few(buffers.plan[k + 1, : stages.x], warm.inputs[k, : stages.x])
        copy_few(buffers.plan[k + 1, stages.x : stages.u], warm.states[k + 1])
        for j in range(m):
            copy_few(buffers.gain[k, stages.u + j, : stages.u], warm.gains[k, j, m - stages.x :])


@kernel
def prepare(
    data: StepData, state: LoopState, work: Workspace, kalman: KalmanFilter, reading: Array
) -> bool:
    """Do all that comes before the solve, and return whether there is a warm start.

    `reading` is the output for the filter, or the state itself if that is `NO_FILTER`.
    """
    model, x = work.search.model, work.start[work.stages.x :]
    if len(kalman.sensor):
        estimate, applied = state.estimate, state.previous_input
        if not state.has_previous_input:
            applied = applied[:0]
        update_estimate(kalman, estimate, model, applied, state.forecast[0], reading)
        copy(state.disturbance, estimate.offsets)
        copy(x, estimate.mean[: len(x)])
    else:
        copy(x, reading)
    if data.allowed_errors.shape[1]:
        work.outside = check_error(model, data.allowed_errors, state, x, work.error)
    copy(state.last_state, x)
    state.has_last_state = True
    aim(data, state, work)
    _hand_to_solver(data, state, work)
    return state.warm_start.is_known


@inner
def _keep_warm_start(state: LoopState, work: Workspace) -> None:
    stages, buffers, warm = work.stages, work.buffers, state.warm_start
    horizon, m = warm.inputs.shape
    for k in range(horizon + 1):
        copy_few(warm.states[k], buffers.plan[k, stages.x : stages.u])
    for k in range(horizon):
        copy_few(warm.inputs[k], buffers.plan[k, stages.u : stages.slack])
        for j in range(m):
            copy_few(warm.gains[k, j, m - stages.x :], buffers.gain[k, stages.u + j, : stages.u])


@inner
def _record_plan(data: StepData, state: LoopState, work: Workspace) -> None:
    stages, warm, K = work.stages, state.warm_start, state.regulators.K[_last_row(data, state)]
    copy(work.record[: len(K)], warm.inputs[0])
    copy(work.inputs, warm.inputs)
    copy(work.states, warm.states)
    for k in range(len(warm.inputs)):
        target = stages.reference[k]
        for j in range(len(K)):
            correction = warm.inputs[k, j] - target[stages.u + j]
            for i in range(K.shape[1]):
                correction -= K[j, i] * (warm.states[k, i] - target[stages.x + i])
            work.corrections[k, j] = correction


@inlined
def _expect(state: LoopState, work: Workspace, has_plan: bool) -> None:
    """Note what the next reading should be, for `check_error`."""
    expected, stages = state.prediction, work.stages
    copy(expected.signals, state.forecast[0])
    copy(expected.load, state.disturbance[: len(expected.load)])
    expected.is_known, expected.input[0] = True, np.nan
    if has_plan:
        copy(expected.input, state.previous_input)
        copy(expected.next_state, work.buffers.rollout[1, stages.x : stages.u])


@kernel
def conclude(data: StepData, state: LoopState, work: Workspace, outcome: int) -> None:
    """Do all that comes after the solve: record its plan, and move the state on by a step."""
    is_kept = outcome == PLAN or (outcome == LEAST_VIOLATING and data.keeps_failed_plans != 0)
    state.warm_start.is_known = is_kept
    if is_kept:
        _keep_warm_start(state, work)
    if outcome == PLAN:
        _record_plan(data, state, work)
        copy(state.previous_input, work.inputs[0])
        state.has_previous_input = True
    if data.allowed_errors.shape[1]:
        _expect(state, work, outcome == PLAN)
    state.step = min(state.step + 1, len(data.schedule.order) - 1)


@kernel
def step_locally(
    data: StepData,
    state: LoopState,
    work: Workspace,
    sqp: Sqp,
    kalman: KalmanFilter,
    reading: Array,
    deadline: float,
) -> tuple[float, float, int, int]:
    """Take a whole step of the method `local`, and return what `solve_locally` does."""
    origin = SHIFTED if prepare(data, state, work, kalman, reading) else COLD
    found = solve_locally(work.network, work.stages, sqp, work.start, origin, deadline)
    if found[0] < np.inf:
        conclude(data, state, work, PLAN)
    else:
        conclude(data, state, work, LEAST_VIOLATING if found[1] < np.inf else NOTHING)
    return found
