"""What building a controller produces: all that follows from its model, spec and schedule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.design.designer import Design, Designer
from nnmpc_torch.design.doubling import Doubling
from nnmpc_torch.design.tube.gains import TubeGains
from nnmpc_torch.design.tube.spread import Spread
from nnmpc_torch.model import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.problem import Problem, describe
from nnmpc_torch.problem.spec import Spec
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope
from nnmpc_torch.targets.calculator import TargetCalculator
from nnmpc_torch.targets.schedule import ScheduleTargets

# A terminal set needs room, so a target that must move stays this many typical sizes inside.
_ROOM_FOR_TERMINAL_SET = 0.02
ON_A_LIMIT = 1e-9  # a target this many typical sizes from a limit lies on it


@dataclass(frozen=True, eq=False, kw_only=True)
class ControllerData:
    """A change makes a new one. A part that it leaves as it was stays the same object.

    Attributes:
        calculator: finds targets within the model's own limits and the constraints.
        given_limits: those limits as `update` has narrowed them.
        limits: what a tube leaves of the given limits for targets.
        problem: the problem, with no terminal cost or set yet.
        checked_states: how many of the first states are checked against the uncertainty.
        gains, tube: under `uncertainty`, the tubes to choose from, and the chosen one.
        crowded: the name of a limit that leaves the tube too little room. There is then no problem
            to solve, and `tube_fit.py` says so once it knows the schedule.
        targets, designs: once there is a schedule, a target and a terminal design for each row.
    """

    spec: Spec
    setup: Setup
    calculator: TargetCalculator
    doubling: Doubling
    given_limits: Limits
    limits: Limits
    designer: Designer
    problem: Problem
    checked_states: int
    gains: TubeGains | None = None
    tube: Spread | None = None
    crowded: str | None = None
    targets: ScheduleTargets | None = None
    designs: tuple[Design, ...] = ()

    @property
    def dynamics(self) -> Dynamics:
        return self.setup.dynamics

    @property
    def room(self) -> float:
        """The distance, in typical sizes, that a target keeps from a limit that has moved it."""
        return 0.0 if self.spec.terminal == "none" else _ROOM_FOR_TERMINAL_SET

    @property
    def narrows_limits(self) -> bool:
        """Whether `update` or a tube leaves targets less room than the model does."""
        return self.limits is not self.calculator.limits

    def without_schedule(self) -> ControllerData:
        return replace(self, targets=None, designs=())

    def narrowed_calculator(self) -> TargetCalculator:
        """Return the calculator for the targets of a running loop."""
        if not self.narrows_limits:
            return self.calculator
        return self.calculator.within(self.limits.narrowed(self.room))

    def excludes(self, z: Array) -> NDArray[np.bool_]:
        """Return, for each row of `limits`, whether the target `z` must move away from it."""
        most = ON_A_LIMIT
        if self.room:
            most = -ON_A_LIMIT if self.tube is None else -self.room
        return self.limits.scaled_violation(z) > most

    def problem_ending_in(self, terminal_rows: Polytope | None) -> Problem:
        if terminal_rows is None:
            return self.problem
        return describe_problem(self.dynamics, self.spec, terminal_rows, self.tube)


def describe_problem(
    dynamics: Dynamics,
    spec: Spec,
    terminal_rows: Polytope | None = None,
    tube: Spread | None = None,
) -> Problem:
    margins = None if tube is None else tube.margins
    return describe(dynamics, spec.horizon, spec.costs, spec.conditions, terminal_rows, margins)
