"""Robust loops keep their limits and their plans under errors, where nominal ones do not."""

import warnings

import numpy as np
import pytest
from scipy.optimize import fsolve

import nnmpc_torch as nm
from tests.helpers.disturbed import KINDS, loop
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_module
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model, random_model

BOX = nm.Box([-0.002, -0.03], [0.002, 0.03])
ROUNDING = 1e-12  # of a rate, which is a difference
SLOW = nm.Box([-1.5, -0.8], [1.5, 0.8])
LIMITS = {
    "state": {},
    "rate": {"rate_bounds": nm.Box(-4, 4)},
    "polytope": {"constraints": nm.Polytope([[1, 0.5, 0], [0, 2, 1]], [0.62, 5])},
}


def controller(box=BOX, method="local", horizon=8, **options):
    model = pendulum_model(x_bounds=SLOW)
    mpc = nm.MPC(model, horizon=horizon, method=method, uncertainty=box, **PAPER_WEIGHTS | options)
    mpc.set_reference([0.5])
    return mpc


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(
    "effort",
    [{}, {"time_limit": 0.0}, {"max_iterations": 1}, {"method": "anytime", "max_nodes": 5}],
    ids=str,
)
def test_no_limit_is_broken_and_no_plan_lost(limits, effort):
    options = LIMITS[limits]
    mpc = controller(terminal="local", **options, **effort)
    if "time_limit" in effort:
        solve = mpc.solve

        def hurried(x, **given):
            """Only a loop's first solve gets any time, so the rest is the fallback alone."""
            mpc._loop._seconds = 0.0 if mpc._loop.state.warm_start.is_known else np.inf
            return solve(x, **given)

        mpc.solve = hurried
    for seed, kind in enumerate(2 * KINDS):
        worst, run = loop(mpc, options, BOX, kind, [0.12, 0.3], seed)
        assert run.completed and worst <= ROUNDING and not run.steps_outside_box
        assert abs(run.outputs[-1, 0] - 0.5) < 0.05


def test_the_mixed_integer_method_keeps_them_too():
    mpc = controller(method="mip", horizon=2, terminal="local")
    worst, run = loop(mpc, {}, BOX, "worst", [0.35, 0.6], 0, steps=6)
    assert run.completed and worst <= 0


@pytest.mark.parametrize("limits", LIMITS)
def test_the_nominal_controller_breaks_them(limits):
    options = LIMITS[limits]
    mpc = controller(None, **options)
    worst = max(loop(mpc, options, BOX, kind, [-0.3, 0.3], 0)[0] for kind in KINDS)
    assert worst > 0.01


@pytest.mark.parametrize("seed", range(10))
def test_random_plants_keep_their_limits_and_plans(seed):
    rng = np.random.default_rng([seed, 16])
    module = random_module(rng, 5, 2, list(ACTIVATIONS)[seed % 10], SHAPES[seed // 2 % 5])
    model = random_model(rng, network=module, D=0.2 * rng.normal(size=(3, 2)))
    rest = fsolve(lambda x: model(x, np.zeros(2)).numpy() - x, np.zeros(3))
    model.x_bounds = nm.Box(rest - rng.uniform(0.5, 2, 3), rest + rng.uniform(0.5, 2, 3))
    rows = rng.normal(size=(2, 5)) * [[1, 1, 1, 0, 0], [1, 1, 1, 1, 1]]
    options = {"constraints": nm.Polytope(rows, rows[:, :3] @ rest + 1)}
    if seed % 2:
        options["rate_bounds"] = nm.Box([-0.5, -0.7], [0.6, 0.5])
    box = nm.Box(-0.03 * rng.random(3), 0.03 * rng.random(3))

    def build(box):
        mpc = nm.MPC(model, 1.0, 0.1, 6, "local", terminal="local", uncertainty=box, **options)
        mpc.set_reference(rest[:2])
        return mpc

    try:
        mpc = build(box)
    except nm.UncertaintyTooLargeError as error:  # the tightest fit is the hardest test
        mpc = build(box := nm.Box(error.fraction * box.lower, error.fraction * box.upper))
    begun = 0
    for trial, kind in enumerate(4 * KINDS):
        x0 = mpc.target.x + rng.uniform(-1, 1, 3) * 1.5 * 0.8**trial
        worst, run = loop(mpc, options, box, kind, x0, trial, 12, mpc.target.u)
        begun += len(run.inputs) > 0
        assert worst <= ROUNDING and (run.completed or not len(run.inputs))
    assert begun >= 4


def test_without_a_stabilising_gain_each_planned_step_keeps_the_limits():
    network = nm.ReLUNetwork.from_weights([np.zeros((1, 3))], [np.zeros(1)])
    limits = {"x_bounds": nm.Box([-1, -1], [1, 1]), "u_bounds": nm.Box(-1, 1)}
    model = nm.Model(np.eye(2), [[0], [1]], [[0], [1]], network=network, **limits)
    box = nm.Box([0.03, -0.05], [0.04, 0.05])  # the first state drifts, and nothing can stop it
    mpc = nm.MPC(model, 1.0, 0.01, 5, "local", P=1.0, uncertainty=box)
    mpc.set_target([0, 2], [0])
    worst, run = loop(mpc, {}, box, "worst", [0.5, 0], 0, steps=40)
    assert -1e-6 < worst <= 0
    assert not run.completed and 0.8 < run.states[-1, 0] < 0.85  # it gives up a horizon ahead


def test_slopes_too_loose_for_the_horizon_are_admitted():
    rng = np.random.default_rng(0)
    model = random_model(rng, hidden=(64, 64, 64), A=0.5 * np.eye(3))
    box = nm.Box([-0.01] * 3, [0.01] * 3)
    with pytest.warns(nm.NNMPCWarning, match=r"proved for \d of 15 steps"):
        mpc = nm.MPC(model, 1.0, 0.01, 15, "local", P=1.0, uncertainty=box)
    mpc.set_target([5, 5, 5], [0, 0])
    worst, run = loop(mpc, {}, box, "worst", np.zeros(3), 0)
    assert mpc.tube.proved_steps < 15 and run.completed and worst <= 0


@pytest.mark.filterwarnings("ignore:The tube is proved for")
def test_margins_that_prove_nothing_never_refuse_a_box():
    model = random_model(np.random.default_rng(0), hidden=(64, 64, 64), A=np.eye(3))

    def build(size):
        box = nm.Box([-size] * 3, [size] * 3)
        mpc = nm.MPC(model, 1.0, 0.01, 30, "local", P=1.0, uncertainty=box)
        mpc.set_target(np.zeros(3), [0, 0])
        return mpc

    np.testing.assert_allclose(build(0.3).tube.states.upper[1], 0.3, atol=1e-6)
    with pytest.raises(nm.UncertaintyTooLargeError):
        build(3.0)


def test_a_loop_reports_the_steps_whose_error_left_the_box():
    mpc, added = controller(), np.zeros((10, 2))
    added[3], added[5], added[6] = [0, -0.05], [0.001, 0.03], [0.003, 0]
    added[9] = [0, 0.05]
    rows = iter(added)
    with pytest.warns(nm.NNMPCWarning, match="left the uncertainty box") as caught:
        run = nm.simulate(mpc, lambda x, u: mpc.model(x, u).numpy() + next(rows), [0.4, 0], 10)
    assert run.steps_outside_box == [3, 6, 9]
    assert ["x[1]" in str(warning.message) for warning in caught] == [True, False, True]
    assert run.solutions[0].model_error is None
    seen = [solution.model_error for solution in run.solutions[1:]]
    np.testing.assert_allclose(seen, added[:-1], atol=1e-12)


def test_the_error_is_measured_under_the_input_that_was_applied():
    mpc, x = controller(), np.array([0.4, 0.0])
    mpc.solve(x)
    mpc.previous_input = [-3.0]
    np.testing.assert_allclose(mpc.solve(mpc.model(x, [-3.0])).model_error, 0, atol=1e-12)
    mpc.reset()
    assert mpc.solve([0.1, 0.0]).model_error is None


def test_an_estimated_state_is_planned_for_with_the_tube():
    mpc = controller(nm.Box([-0.01, -0.03], [0.01, 0.03]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NNMPCWarning)
        run = nm.simulate(nm.OffsetFreeMPC(mpc, [0, 0]), mpc.model, [0, 0], 30)
    assert run.states[:, 1].max() == pytest.approx(0.8 - 0.03, abs=1e-4)


def test_a_gentler_terminal_gain_is_used_where_the_controllers_own_takes_too_much():
    mpc = controller(None)
    options = {"rate_bounds": nm.Box(-1.8, 1.8)}
    robust = controller(terminal="local", **options)
    assert np.abs(robust.K).max() < np.abs(mpc.K).max() / 2
    np.testing.assert_allclose(robust.P, mpc.P)
    given = robust.model, robust.terminal_set, robust.K, robust.target.x, robust.target.u
    assert nm.check_invariance(*given, uncertainty=robust.tube.terminal_errors)
    worst, run = loop(robust, options, BOX, "corners", [0.45, 0], 0, previous=robust.target.u)
    assert run.completed and worst <= ROUNDING
