"""All that follows from the model and the tuning alone, whatever the goal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.controller.mover import Mover
from nnmpc_torch.controller.step_limits import StepLimits
from nnmpc_torch.design.designer import Designer
from nnmpc_torch.design.tube.gains import TubeGains
from nnmpc_torch.design.tube.spread import Spread, error_box
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Dynamics, Model
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.problem import Problem, describe
from nnmpc_torch.problem.spec import Tuning
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope
from nnmpc_torch.targets.calculator import TargetFinder
from nnmpc_torch.targets.steady_state import Region, region_of

# A terminal set needs room, so a target that gives way stays this many typical sizes inside.
_ROOM_FOR_TERMINAL_SET = 0.02
_ON_A_LIMIT = 1e-9  # a target this many typical sizes from a limit lies on it


@dataclass(frozen=True, eq=False)
class Basis:
    """A part that a new tuning leaves as it was stays the same object, so `is` tells what changed.

    Attributes:
        own_limits: the model's, with the constraints.
        given_limits: the same as `update` has narrowed them, for targets and terminal sets.
        limits: what a tube leaves of those for targets.
        problem: with no terminal cost or set yet.
        gains, tube: under `uncertainty`, the tubes to choose from, and the chosen one.
        crowded: the name of a limit that leaves the tube too little room. There is then no problem
            to solve, and `tube_fit.py` says so once it knows the goal.
    """

    tuning: Tuning
    setup: Setup
    own_limits: Limits
    given_limits: Limits
    limits: Limits
    designer: Designer
    problem: Problem
    mover: Mover
    gains: TubeGains | None = None
    tube: Spread | None = None
    crowded: str | None = None

    @classmethod
    def of(cls, model: Model, tuning: Tuning, moving: bool = False) -> Basis:
        """`moving` engages the mover at once."""
        dynamics, output = model.snapshot(), None
        errors = error_box(tuning.uncertainty, model)
        timed = tuning.seconds < float("inf")
        setup = tuning.method.setup(model, dynamics, tuning.conditions.soft, timed=timed)
        if tuning.terminal == "global":
            if not model.box.is_finite:
                raise InvalidInputError(
                    'terminal="global" needs limits on both sides of every state. Use "local".'
                )
            output = (setup.bounds or tuning.method.fixed_bounds(model)).output.numpy()
        problem = _describe(dynamics, tuning)
        own = Limits.of(dynamics, tuning.conditions.constraints)
        limits = _narrowed(dynamics, tuning, own)
        designer = _designer(dynamics, tuning, limits, output)
        finder = TargetFinder(dynamics, own, tuning.Rs, tuning.method.mixed, tuning.settle)
        mover = Mover(finder, setup.network, moving)
        basis = cls(tuning, setup, own, limits, limits, designer, problem, mover)
        if errors is None:
            return basis
        shape = tuning.conditions.constraints, tuning.horizon, tuning.terminal != "none"
        return basis.under(TubeGains.of(dynamics, errors, own, *shape))

    def retuned(self, tuning: Tuning, points: Array | None) -> Basis:
        """`points` are the goal's targets (rows, n + m), if there is one."""
        dynamics, designer = self.dynamics, self.designer
        problem = _describe(dynamics, tuning)
        limits = _narrowed(dynamics, tuning, self.own_limits, self.given_limits)
        old, new = (designer.Q, designer.R, designer.P), (*tuning.regulator_weights, tuning.P)
        moves_the_set = tuning.terminal != "none" and limits is not self.given_limits
        if moves_the_set or not all(map(np.array_equal, old, new)):
            designer = _designer(dynamics, tuning, limits, designer.output)
        parts = self.own_limits, limits, limits, designer, problem, self.mover
        basis = Basis(tuning, self.setup, *parts)
        return basis if self.gains is None else basis.under(self.gains, points, self.limits)

    def suited_to(self, points: Array) -> Basis:
        """With the tube that `under` chooses for these targets."""
        if self.gains is None or self._choice(self.gains, points)[0] is self.tube:
            return self
        return self.under(self.gains, points)

    def under(self, gains: TubeGains, points: Array | None = None, *known: Limits) -> Basis:
        """With the best of these tubes that fits, and leaves room for the targets `points`."""
        tuning, designer = self.tuning, self.designer
        steps, (tube, limits) = StepLimits.of(self.dynamics, tuning), self._choice(gains, points)
        if tuning.terminal != "none":
            if designer.tube is not tube or steps.rates[-1].tolist() != designer.rates:
                designer = replace(designer, tube=tube, rates=steps.rates[-1].tolist())
        problem, crowded = self.problem, steps.crowded_by(tube.margins)
        if crowded is None:
            problem = _describe(self.dynamics, tuning, None, tube)
        limits = _known(limits, self.given_limits, *known)
        parts = self.own_limits, self.given_limits, limits, designer, problem, self.mover
        return Basis(tuning, self.setup, *parts, gains, tube, crowded)

    def _choice(self, gains: TubeGains, points: Array | None) -> tuple[Spread, Limits]:
        """And the limits that it leaves for targets. Where none will do, it is the best."""
        steps = StepLimits.of(self.dynamics, self.tuning)
        ranked, best = gains.ranked(steps.tightest_rates), None
        for tube in ranked:
            if steps.crowded_by(tube.margins):
                continue
            limits = self._left_by(gains, tube)
            most = -self.room if self.room else _ON_A_LIMIT
            if points is None or all((limits.excess(z) <= most).all() for z in points):
                return tube, limits
            best = best or (tube, limits)
        return best or (ranked[0], self._left_by(gains, ranked[0]))

    def _left_by(self, gains: TubeGains, tube: Spread) -> Limits:
        limits = tube.margins.tighten(self.given_limits)
        if self.tuning.terminal == "none":
            return limits
        return gains.leave_room(limits, tube, self.designer.Q, self.designer.R)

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

    def excludes(self, z: Array) -> NDArray[np.bool_]:
        """For each row of `limits`, whether the target `z` must give way to it."""
        most = _ON_A_LIMIT
        if self.room:
            most = -_ON_A_LIMIT if self.tube is None else -self.room
        return self.limits.excess(z) > most

    def finder(self, disturbance: Array, limits: Limits) -> TargetFinder:
        """Under the `disturbance` of [x⁺, y]."""
        disturbed = self.dynamics.disturbed(*np.split(disturbance, [self.dynamics.n]))
        return replace(self.mover.finder, dynamics=disturbed, limits=limits)

    def problem_with(self, ending: Polytope | None) -> Problem:
        if ending is None:
            return self.problem
        return _describe(self.dynamics, self.tuning, ending, self.tube)


def _describe(
    dynamics: Dynamics, tuning: Tuning, ending: Polytope | None = None, tube: Spread | None = None
) -> Problem:
    terms = tuning.horizon, tuning.costs, tuning.conditions
    return describe(dynamics, *terms, ending, None if tube is None else tube.margins)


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


def _known(limits: Limits, *known: Limits) -> Limits:
    """One of `known` in place of `limits`, if it has the same rows."""
    for other in known:
        if np.array_equal(other.places, limits.places) and np.array_equal(other.h, limits.h):
            return other
    return limits
