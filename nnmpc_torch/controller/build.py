"""Build a controller's data from its model and its spec. This is Python, and may be slow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nnmpc_torch.controller.data import ON_A_LIMIT, ControllerData, describe_problem
from nnmpc_torch.controller.step_limits import StepLimits
from nnmpc_torch.design.designer import Designer
from nnmpc_torch.design.doubling import Doubling, allocate_doubling
from nnmpc_torch.design.tube.gains import TubeGains
from nnmpc_torch.design.tube.spread import Spread, error_box
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Dynamics, Model
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.model.point import allocate_point
from nnmpc_torch.problem.spec import Spec
from nnmpc_torch.solvers.memory import check_horizon_fits
from nnmpc_torch.solvers.methods import fixed_bounds, set_up
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.calculator import TargetCalculator


def build(model: Model, spec: Spec, typical_sizes: Array | None = None) -> ControllerData:
    """Read the model as it is now, with its own typical sizes or these, and with no schedule."""
    errors = error_box(spec.uncertainty, model)
    setup = set_up(spec, model, typical_sizes=typical_sizes)
    dynamics, output_range = setup.dynamics, None
    check_horizon_fits(spec, dynamics.n, dynamics.m, dynamics.chain.widths)
    if spec.terminal == "global":
        if not model.box.is_finite:
            raise InvalidInputError(
                'terminal="global" needs limits on both sides of every state. Use "local".'
            )
        output_range = (setup.bounds or fixed_bounds(spec, model)).output.numpy()
    problem = describe_problem(dynamics, spec)
    own_limits = Limits.of(dynamics, spec.constraints)
    limits = _given_limits(dynamics, spec, own_limits)
    point, settle = allocate_point(dynamics, setup.network), spec.unreachable == "closest"
    doubling = allocate_doubling(point)
    data = ControllerData(
        spec=spec,
        setup=setup,
        calculator=TargetCalculator.of(dynamics, point, own_limits, spec.Rs, setup.mixed, settle),
        doubling=doubling,
        given_limits=limits,
        limits=limits,
        designer=_designer(dynamics, doubling, spec, limits, output_range),
        problem=problem,
        # With lags, the other states only record the past, which an estimator keeps revising.
        checked_states=model.p if model.lags else model.n,
    )
    if errors is None:
        return data
    has_terminal_set = spec.terminal != "none"
    gains = TubeGains.of(
        dynamics, errors, own_limits, spec.constraints, spec.horizon, has_terminal_set
    )
    return with_tube(data, gains)


def with_spec(data: ControllerData, spec: Spec) -> ControllerData:
    """Take new weights, prices and limits. The targets and designs are still the old ones."""
    dynamics, designer = data.dynamics, data.designer
    problem = describe_problem(dynamics, spec)
    limits = _given_limits(dynamics, spec, data.calculator.limits, data.given_limits)
    old, new = (designer.Q, designer.R, designer.P), (*spec.regulator_weights, spec.P)
    moves_the_set = spec.terminal != "none" and limits is not data.given_limits
    if moves_the_set or not all(map(np.array_equal, old, new)):
        designer = _designer(dynamics, data.doubling, spec, limits, designer.output)
    changed = replace(data, spec=spec, given_limits=limits, designer=designer, problem=problem)
    if data.gains is None:
        return replace(changed, limits=limits)
    return with_tube(
        changed, data.gains, None if data.targets is None else data.targets.steady_states
    )


def with_tube_for(data: ControllerData, points: Array) -> ControllerData:
    """Change to the tube that suits the targets `points`, if that is another."""
    if data.gains is None or _choose_tube(data, data.gains, points)[0] is data.tube:
        return data
    return with_tube(data, data.gains, points)


def with_tube(
    data: ControllerData, gains: TubeGains, points: Array | None = None
) -> ControllerData:
    """Take the best of these tubes that fits, and that leaves room for the targets `points`."""
    spec, designer, problem = data.spec, data.designer, data.problem
    steps = StepLimits.of(data.dynamics, spec)
    tube, limits = _choose_tube(data, gains, points)
    rates = steps.rates[-1].tolist()
    if spec.terminal != "none" and (designer.tube is not tube or rates != designer.rates):
        designer = replace(designer, tube=tube, rates=rates)
    if (crowded := steps.crowded_by(tube.margins)) is None:
        problem = describe_problem(data.dynamics, spec, None, tube)
    return replace(
        data,
        limits=_same_or(limits, data.given_limits, data.limits),
        designer=designer,
        problem=problem,
        gains=gains,
        tube=tube,
        crowded=crowded,
    )


def _choose_tube(
    data: ControllerData, gains: TubeGains, points: Array | None
) -> tuple[Spread, Limits]:
    """Return a tube and the limits that it leaves for targets. If none will do, it is the best."""
    steps = StepLimits.of(data.dynamics, data.spec)
    ranked, best = gains.ranked(steps.tightest_rates), None
    most = -data.room if data.room else ON_A_LIMIT
    for tube in ranked:
        if steps.crowded_by(tube.margins):
            continue
        limits = _left_by(data, gains, tube)
        if points is None or all((limits.scaled_violation(z) <= most).all() for z in points):
            return tube, limits
        best = best or (tube, limits)
    return best or (ranked[0], _left_by(data, gains, ranked[0]))


def _left_by(data: ControllerData, gains: TubeGains, tube: Spread) -> Limits:
    limits = tube.margins.tighten(data.given_limits)
    if data.spec.terminal == "none":
        return limits
    return gains.leave_room(limits, tube, data.designer.Q, data.designer.R)


def _designer(
    dynamics: Dynamics,
    doubling: Doubling,
    spec: Spec,
    limits: Limits,
    output_range: tuple[Array, Array] | None,
) -> Designer:
    Q, R = (weight.copy() for weight in spec.regulator_weights)
    designer = Designer(dynamics, doubling, limits, Q, R, spec.P, spec.terminal, output_range)
    _ = designer.untargeted  # so that its errors come now
    return designer


def _given_limits(dynamics: Dynamics, spec: Spec, *known: Limits) -> Limits:
    """Return the hull of the steps' limits, or the last step's with a terminal set.

    If one of `known` is the same, that is returned.
    """
    lower, upper, n = dynamics.lower, dynamics.upper, dynamics.n
    steps = slice(None) if spec.terminal == "none" else slice(-1, None)
    for part, sides in ((slice(n), spec.x_bounds), (slice(n, None), spec.u_bounds)):
        if sides is not None:
            lower[part] = np.maximum(lower[part], sides.lower[steps].min(axis=0))
            upper[part] = np.minimum(upper[part], sides.upper[steps].max(axis=0))
    for limits in known:
        if np.array_equal(limits.lower, lower) and np.array_equal(limits.upper, upper):
            return limits
    return Limits.of(dynamics, spec.constraints, (lower, upper))


def _same_or(limits: Limits, *known: Limits) -> Limits:
    """Return one of `known` in place of `limits`, if it has the same rows."""
    for other in known:
        if np.array_equal(other.places, limits.places) and np.array_equal(other.h, limits.h):
            return other
    return limits
