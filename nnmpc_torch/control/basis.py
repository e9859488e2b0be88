"""All that follows from the model and the tuning alone, whatever the goal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnmpc_torch.control.kernels.steady import Region, region_of
from nnmpc_torch.control.mover import Mover
from nnmpc_torch.control.tuning import Tuning
from nnmpc_torch.design.designer import Designer
from nnmpc_torch.design.limits import Limits
from nnmpc_torch.design.target import TargetFinder
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Dynamics, Model
from nnmpc_torch.problem import Problem, describe
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

# A terminal set needs room, so a target that gives way stays this many typical sizes inside.
_ROOM_FOR_TERMINAL_SET = 0.02


@dataclass(frozen=True, eq=False)
class Basis:
    """A part that a new tuning leaves as it was stays the same object, so `is` tells what changed.

    Attributes:
        own_limits: the model's, with the constraints.
        limits: the same as `update` has narrowed them for targets and terminal sets.
        problem: with no terminal cost or set yet.
    """

    tuning: Tuning
    setup: Setup
    own_limits: Limits
    limits: Limits
    designer: Designer
    problem: Problem
    mover: Mover

    @classmethod
    def of(cls, model: Model, tuning: Tuning, moving: bool = False) -> Basis:
        """`moving` engages the mover at once."""
        dynamics, output = model.snapshot(), None
        timed = tuning.seconds < float("inf")
        setup = tuning.method.setup(model, dynamics, tuning.conditions.soft, timed=timed)
        if tuning.terminal == "global":
            if not model.box.is_finite:
                raise InvalidInputError(
                    'terminal="global" needs limits on both sides of every state. Use "local".'
                )
            output = (setup.bounds or tuning.method.fixed_bounds(model)).output.numpy()
        problem = _describe(dynamics, tuning, None)
        own = Limits.of(dynamics, tuning.conditions.constraints)
        limits = _narrowed(dynamics, tuning, own)
        designer = _designer(dynamics, tuning, limits, output)
        finder = TargetFinder(dynamics, own, tuning.Rs, tuning.method.mixed, tuning.settle)
        mover = Mover(finder, setup.network, moving)
        return cls(tuning, setup, own, limits, designer, problem, mover)

    def retuned(self, tuning: Tuning) -> Basis:
        dynamics, designer = self.dynamics, self.designer
        problem = _describe(dynamics, tuning, None)
        limits = _narrowed(dynamics, tuning, self.own_limits, self.limits)
        old, new = (designer.Q, designer.R, designer.P), (*tuning.regulator_weights, tuning.P)
        moves_the_set = tuning.terminal != "none" and limits is not self.limits
        if moves_the_set or not all(map(np.array_equal, old, new)):
            designer = _designer(dynamics, tuning, limits, designer.output)
        return Basis(tuning, self.setup, self.own_limits, limits, designer, problem, self.mover)

    @property
    def dynamics(self) -> Dynamics:
        return self.setup.dynamics

    @property
    def room(self) -> float:
        """How many typical sizes a target that gives way keeps from the limits."""
        return _ROOM_FOR_TERMINAL_SET * (self.tuning.terminal != "none")

    @cached_property
    def usual_forecast(self) -> Array:
        """(N, q): the middle of the exogenous signals' box."""
        return self.dynamics.exogenous[None].repeat(self.tuning.horizon, axis=0)

    @cached_property
    def region(self) -> Region:
        """Where an engaged mover keeps the targets of a running loop."""
        if self.limits is self.own_limits:
            return self.mover.region
        return region_of(self.limits.narrowed(self.room))

    def finder(self, disturbance: Array, limits: Limits) -> TargetFinder:
        """Under the `disturbance` of [x⁺, y]."""
        disturbed = self.dynamics.disturbed(*np.split(disturbance, [self.dynamics.n]))
        return replace(self.mover.finder, dynamics=disturbed, limits=limits)

    def problem_with(self, terminal_set: Polytope | None) -> Problem:
        if terminal_set is None:
            return self.problem
        return _describe(self.dynamics, self.tuning, terminal_set)


def _describe(dynamics: Dynamics, tuning: Tuning, terminal_set: Polytope | None) -> Problem:
    return describe(dynamics, tuning.horizon, tuning.costs, tuning.conditions, terminal_set)


def _designer(
    dynamics: Dynamics, tuning: Tuning, limits: Limits, output: tuple[Array, Array] | None
) -> Designer:
    weights = *tuning.regulator_weights, tuning.P
    designer = Designer(dynamics, limits, *weights, tuning.terminal, output)
    _ = designer.untargeted  # for its errors
    return designer


def _narrowed(dynamics: Dynamics, tuning: Tuning, *known: Limits) -> Limits:
    """The hull of the steps' limits, or the last step's with a terminal set; `known` if equal."""
    lower, upper, n = dynamics.lower, dynamics.upper, dynamics.n
    conditions = tuning.conditions
    steps = slice(None) if tuning.terminal == "none" else slice(-1, None)
    for part, sides in ((slice(n), conditions.x_bounds), (slice(n, None), conditions.u_bounds)):
        if sides is not None:
            lower[part] = np.maximum(lower[part], sides.lower[steps].min(axis=0))
            upper[part] = np.minimum(upper[part], sides.upper[steps].max(axis=0))
    for limits in known:
        if np.array_equal(limits.lower, lower) and np.array_equal(limits.upper, upper):
            return limits
    return Limits.of(dynamics, conditions.constraints, (lower, upper))
