"""A running loop: a controller's data, its state, and the solver that takes it a step on."""

from __future__ import annotations

import warnings
from logging import DEBUG
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from nnmpc_torch.compiled.jit import is_compiled, specialised
from nnmpc_torch.controller import monitor, step
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.in_place.costs import NewCosts, reweigh
from nnmpc_torch.controller.in_place.numbers import NewNumbers, adapt, can_take_numbers
from nnmpc_torch.controller.in_place.redesign import Redesign, Transfers, allocate_redesign
from nnmpc_torch.controller.packing import allocate_workspace, pack_step_data
from nnmpc_torch.controller.state import first_state, restart_regulators, usual_forecast
from nnmpc_torch.controller.tracking import OperatingPoint
from nnmpc_torch.design.designer import Design
from nnmpc_torch.errors import InfeasibleError, InvalidInputError, NNMPCWarning, SolverError
from nnmpc_torch.estimation.kalman import NO_FILTER, KalmanFilter
from nnmpc_torch.model import Model
from nnmpc_torch.model.watch import Watch
from nnmpc_torch.problem import Problem
from nnmpc_torch.problem.stages import pack
from nnmpc_torch.solvers import diagnosis
from nnmpc_torch.solvers.base import Result, Solver
from nnmpc_torch.solvers.iteration_log import LOGGER
from nnmpc_torch.solvers.memory import refusing_what_cannot_fit
from nnmpc_torch.solvers.methods import SOLVERS
from nnmpc_torch.solvers.solution import PlanShape, Solution, Status, solution_with
from nnmpc_torch.solvers.sqp.local import LocalSolver
from nnmpc_torch.solvers.stops import REASONS
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope
from nnmpc_torch.targets.horizon import empty_schedule, pack_schedule, restart_horizon
from nnmpc_torch.targets.steady_state import Target

_FEASIBLE = Status.FEASIBLE  # an enum is slow to look up
_USERS_CALL = 5  # the stack level of the user's `solve`, from a method that `_solution_of` calls


class Loop:
    """The one object of a controller that changes.

    `adopt` gives it new data. `take_costs` and `take_numbers` overwrite numbers in the data that it
    has, so no two loops may share that.

    A loop has a solver, and can take steps, once its data has a schedule.
    """

    _problem: Problem
    _terminal_rows: Polytope | None
    _step_data: step.StepData
    _work: step.Workspace

    def __init__(self, data: ControllerData) -> None:
        assert data.targets is None
        self.data, self.state = data, first_state(data)
        self._schedule = empty_schedule()
        self._solver: Solver | None = None
        self._is_plain = False  # whether a step needs none of the checks before and after it
        self._shown: tuple[bytes, Target] | None = None
        # What changes in place need is made at their first use after an `adopt`.
        self._redesign: tuple[Redesign, Transfers] | None = None
        self._new_costs: NewCosts | None = None
        self._new_numbers: NewNumbers | None = None

    def adopt(self, data: ControllerData, rewind: bool = False) -> None:
        """Go on with other data, from the schedule's start if `rewind`.

        The last plan stays, unless the schedule is another.
        """
        old, state = self.data, self.state
        if data.targets is not None:
            place = 0 if rewind else state.step
            row = data.targets.schedule.row_at(place + data.spec.horizon)
            is_same = self._solver is not None and data.problem is old.problem
            if not (is_same and data.designs[row].ending is self._terminal_rows):
                self._restate(data, data.designs[row].ending)  # first, as only this can fail
            self._take_schedule(data)
            state.step = place
        if data.setup is not old.setup:
            state.disturbance, state.forecast, _ = self.operating_point(data)
            self._shown = None
        if rewind:
            state.warm_start.is_known = False
        if data.problem is not old.problem or data.designer is not old.designer:
            self._new_costs = self._new_numbers = None
        self.data, self._redesign = data, None
        if old.targets is None and data.targets is not None:
            self._compile()

    def take_costs(self, options: dict[str, Any]) -> bool:
        """Take these arguments of `update` in place if that can be done, and say whether it was."""
        if self._new_costs is None or self._redesign is None:
            if self._solver is None or self.data.spec.terminal != "none":
                return False
            return self._costs().take(options, *self._designs())
        return self._new_costs.take(options, *self._redesign)

    def take_numbers(self, model: Model, watch: Watch, forecast: Array | None) -> bool:
        """Take a changed model in place if that can be done, and say whether it was."""
        data, targets = self.data, self.data.targets
        if targets is None or targets.schedule.exact or targets.compromise is not None:
            return False
        if self._new_numbers is None and not self._can_take_numbers():
            return False
        forecast = self.state.forecast if forecast is None else forecast
        loop = self._step_data, self.state
        return self._numbers().take(model, watch, data, *self._designs(), *loop, forecast)

    def operating_point(self, data: ControllerData) -> OperatingPoint:
        """Say where the loop stands. A model with other outputs starts with no offset on them."""
        state, (p, n) = self.state, data.dynamics.C.shape
        disturbance, forecast = state.disturbance, state.forecast
        if len(disturbance) != n + p:
            disturbance = np.r_[disturbance[:n], np.zeros(p)]
        if forecast.size and not state.has_forecast:
            forecast = usual_forecast(data)
        return OperatingPoint(disturbance, forecast, state.targets.latest)

    def expect(self, forecast: Array) -> None:
        """Take the exogenous signals (N, q) from the present step on."""
        self.state.forecast[:] = forecast
        self.state.has_forecast = True

    def check_can_step(self) -> None:
        """Refuse a step that lacks a target or a previous input, before it changes anything."""
        if self._solver is None:
            raise InvalidInputError("There is no target yet: call set_reference or set_target.")
        if self._needs_previous_input and not self.state.has_previous_input:
            raise InvalidInputError(
                "Rates are measured from the input before, and zero is outside the input limits. "
                "Set mpc.previous_input first."
            )

    def step(
        self,
        reading: Array,
        forecast: Array | None,
        kalman: KalmanFilter,
        throw: bool,
        started: float,
    ) -> Solution:
        """Take one step. `started` is the reading of `perf_counter` that its time counts from."""
        if not self._is_plain:
            self.check_can_step()
            self._keep_terminal_set()
        if forecast is not None:
            self.expect(forecast)
        data, state, work, solver = self._step_data, self.state, self._work, self._solver
        deadline = started + self._seconds
        if type(solver) is not LocalSolver:
            assert solver is not None
            is_warm = self._prepare(data, state, work, kalman, reading)
            result = solver.solve(work.stages, work.start, is_warm, deadline)
            self._conclude(data, state, work, _outcome(result))
            return self._solution_of(result, throw, started)
        cost, violation, iterations, stop = self._step_locally(
            data, state, work, solver.sqp, kalman, reading, deadline
        )
        if cost == inf or not self._is_plain or LOGGER.isEnabledFor(DEBUG):
            result = solver.result(cost, violation, iterations, stop)
            return self._solution_of(result, throw, started)
        # This is `_solution_of` for the commonest case, where that would take a fifth of the step.
        record, shape = work.record.copy(), self._shape
        fields = {
            "status": _FEASIBLE,
            "u": record[: shape.m],
            "_plan": (record, shape),
            "objective": cost,
            "cost": cost,
            "violation": violation,
            "iterations": iterations,
            "stop_reason": REASONS[stop],
            "solve_time": perf_counter() - started,
        }
        return solution_with(fields)

    def target(self) -> Target:
        """Return the present step's target: the same object for as long as it stands still."""
        self._aim()
        dynamics = self.data.dynamics
        z = self.state.targets.table[0, : len(dynamics.scale)]
        offset = self.state.disturbance[dynamics.n :]
        key = z.tobytes() + offset.tobytes()
        if self._shown is None or self._shown[0] != key:
            self._shown = key, Target.at(dynamics, z, offset)
        return self._shown[1]

    def design(self) -> Design | None:
        """Return the design at the horizon's end; or with no schedule, one that needs no target."""
        if self.data.targets is None:
            return self.data.designer.untargeted
        row = self._last_row()
        if not self._step_data.follows_signals:
            return self.data.designs[row]
        self._aim()
        return Design(self.state.regulators.K[row], self.state.regulators.P[row])

    def explain(self, x: Array, forecast: Array) -> str:
        self.check_can_step()
        self.expect(forecast)
        self._aim()
        state = self.state
        previous = state.previous_input if state.has_previous_input else self._step_data.idle_input
        return self._diagnose(np.concatenate([previous[: self._work.stages.x], x]))

    def ends_outside_box(self, x: Array) -> str | None:
        """Check the step to the last state of a run, which no solve follows. Return a warning."""
        work, allowed = self._work, self._step_data.allowed_errors
        outside = monitor.check_error(work.search.model, allowed, self.state, x, work.error)
        return monitor.complaint(self.data, outside) if outside >= 0 else None

    def content(self) -> dict[str, Any]:
        """Return a copy of all that has changed since the data was built, but for an estimate."""
        state = self.state.content()
        del state["estimate"]  # it belongs to the OffsetFreeMPC
        return {"state": state, "solver": {} if self._solver is None else self._solver.memory()}

    @classmethod
    def resumed(cls, data: ControllerData, content: dict[str, Any]) -> Loop:
        """Return the loop that `content` came from. Content that does not fit raises ValueError."""
        loop = cls(data.without_schedule())
        loop.adopt(data)
        loop.state.restore(content["state"])
        steps = 1 if data.targets is None else len(data.targets.schedule.order)
        if not 0 <= loop.state.step < steps:
            raise ValueError("the step is outside the schedule")
        if loop._solver is not None:
            loop._keep_terminal_set()
            loop._solver.recall(content["solver"])
        return loop

    def __reduce__(self) -> tuple[Any, ...]:
        # Workspaces hold views of one another, which a copy would cut apart.
        return Loop.resumed, (self.data, self.content())

    def _restate(self, data: ControllerData, terminal_rows: Polytope | None) -> None:
        """Pack another problem. The solver stays, if the model and the problem's shape do."""
        problem, solver = data.problem_ending_in(terminal_rows), self._solver
        with refusing_what_cannot_fit(data.spec):
            stages = pack(problem, data.dynamics)
            if (
                solver is not None
                and solver.setup is data.setup
                and problem.layout == self._problem.layout
                and problem.bound.shape == self._problem.bound.shape
            ):
                self._work.stages = stages
            else:
                solver = SOLVERS[data.spec.method](data.setup, stages)
                diagnosis.compile_kernels(data.setup, stages)
                data.calculator.compile_kernels()
                self._work = allocate_workspace(data, stages, solver.buffers)
        self._problem, self._terminal_rows, self._solver = problem, terminal_rows, solver

    def _take_schedule(self, data: ControllerData) -> None:
        """Pack what a step reads of `data`, and start the targets and regulators that are new."""
        old, state, spec = self.data, self.state, data.spec
        assert data.targets is not None
        if data.targets is not old.targets:
            pack_schedule(self._schedule, data.targets)
            restart_horizon(state.targets, data.targets, data.calculator.search, spec.horizon)
        if data.designs is not old.designs:
            restart_regulators(state.regulators, data)
        if old.targets is not None and data.problem is old.problem:  # only the schedule is new
            return
        self._step_data = pack_step_data(data, self._schedule)
        self._shape = PlanShape.of(self._problem.layout, has_gain=data.designs[0].K is not None)
        self._seconds = spec.seconds
        has_rates = spec.rate_weight is not None or spec.rate_bounds is not None
        self._needs_previous_input = has_rates and bool(self._step_data.idle_input.any())
        has_news = data.tube is not None or len(self._work.pinned_at) > 0
        self._is_plain = not (self._needs_previous_input or has_news or spec.terminal != "none")

    def _compile(self) -> None:
        """Load or compile every kernel of a step, so that no later call has to wait."""
        structs, reading = (self._step_data, self.state, self._work), np.zeros(0)
        self._aim_kernel = specialised(step.aim, *structs)
        self._prepare = specialised(step.prepare, *structs, NO_FILTER, reading)
        self._conclude = specialised(step.conclude, *structs, step.PLAN)
        if isinstance(self._solver, LocalSolver):
            example = *structs, self._solver.sqp, NO_FILTER, reading, 0.0
            self._step_locally = specialised(step.step_locally, *example)
        if self.data.spec.terminal == "none" and not is_compiled(reweigh):
            self._costs()
        if self._can_take_numbers() and not is_compiled(adapt):
            self._numbers()

    def _can_take_numbers(self) -> bool:
        assert self._solver is not None
        return self._solver.follows_the_model and can_take_numbers(self.data)

    def _designs(self) -> tuple[Redesign, Transfers]:
        if self._redesign is None:
            self._redesign = allocate_redesign(self.data)
        return self._redesign

    def _costs(self) -> NewCosts:
        if self._new_costs is None:
            costs = NewCosts(self.data, self._work.stages, self._schedule, self.state.regulators)
            costs.compile(self._designs()[0])
            self._new_costs = costs
        return self._new_costs

    def _numbers(self) -> NewNumbers:
        if self._new_numbers is None:
            numbers = NewNumbers(self.data, self._work.stages)
            numbers.compile(self._designs()[0], self._step_data, self.state)
            self._new_numbers = numbers
        return self._new_numbers

    def _last_row(self) -> int:
        assert self.data.targets is not None
        return self.data.targets.schedule.row_at(self.state.step + self.data.spec.horizon)

    def _keep_terminal_set(self) -> None:
        """Each row of a schedule has a terminal set of its own, and so other rows in the stages."""
        if (rows := self.data.designs[self._last_row()].ending) is not self._terminal_rows:
            self._restate(self.data, rows)

    def _aim(self) -> None:
        if self.data.spec.terminal != "none":
            self._keep_terminal_set()
        self._aim_kernel(self._step_data, self.state, self._work)

    def _solution_of(self, result: Result, throw: bool, started: float) -> Solution:
        """Turn a step's result into what the user gets: a solution, warnings or an error."""
        if LOGGER.isEnabledFor(DEBUG) and self._solver is not None:
            self._solver.log_solve(self.data.spec.method, result)
        status, stop, iterations, plan, rollout, objective, cost, violation, bound, gap, nodes = (
            result
        )
        fields: dict[str, Any] = {
            "status": status,
            "objective": objective,
            "cost": cost,
            "violation": violation,
            "lower_bound": bound,
            "gap": gap,
            "nodes": nodes,
            "iterations": iterations,
            "stop_reason": stop,
        }
        if plan is not None:
            record, shape = self._work.record.copy(), self._shape
            fields["u"], fields["_plan"] = record[: shape.m], (record, shape)
        elif rollout is not None:
            fields["least_violating"] = rollout[0, self._problem.layout.u].copy()
        if violation and plan is not None and rollout is not None and rollout is not plan:
            self._check_first_step(rollout)
        if not self._is_plain:
            self._report(fields)
        if throw and plan is None:
            cause = self._diagnose(self._work.start)
            if status is Status.INFEASIBLE:
                raise InfeasibleError(f"No plan meets the constraints. {cause}")
            raise SolverError(f"No plan was found. {cause}")
        fields["solve_time"] = perf_counter() - started
        return solution_with(fields)

    def _check_first_step(self, rollout: Array) -> None:
        """Warn if a relaxation's first input breaks a limit on the true network."""
        if broken := diagnosis.broken_first_step(self._work.stages, self._problem, rollout):
            message = (
                f"On the true network, the first input of this {self.data.spec.method} "
                f'plan breaks {broken}. Use method="anytime" for a plan that holds.'
            )
            warnings.warn(message, NNMPCWarning, stacklevel=_USERS_CALL)

    def _report(self, fields: dict[str, Any]) -> None:
        """Tell of the last step's error, and of a reference that an unmovable state rules out."""
        data, work = self.data, self._work
        if (outside := work.outside) != monitor.UNCHECKED:
            fields["model_error"], fields["error_outside"] = work.error.copy(), outside >= 0
            if outside >= 0:
                message = monitor.complaint(data, outside)
                warnings.warn(message, NNMPCWarning, stacklevel=_USERS_CALL)
        if len(work.pinned_at) and self.state.targets.misses and not data.calculator.settle:
            message = (
                "This model has a state that no input can move. With that state where it is, no "
                "steady state within the limits was found to hold the reference, so the loop "
                "tracks the closest: see mpc.target. Widen the limits, or pass "
                'unreachable="closest".'
            )
            warnings.warn(message, NNMPCWarning, stacklevel=_USERS_CALL)

    def _diagnose(self, start: Array) -> str:
        cause = diagnosis.diagnose(self.data.setup, self._work.stages, self._problem, start)
        if self.data.tube is None:
            return cause
        return f"{cause} Limits are as the tube tightens them: a smaller uncertainty leaves more."


def _outcome(result: Result) -> int:
    if result.plan is not None:
        return step.PLAN
    return step.NOTHING if result.rollout is None else step.LEAST_VIOLATING
