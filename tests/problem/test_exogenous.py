"""Exogenous signals in the plan, the target, the design and the estimator."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import nnmpc_torch as nm
from tests.helpers import linear
from tests.helpers.linear import (
    X0,
    N,
    assert_optimal,
    controller,
    linear_model,
    optimum,
    steady_input,
)
from tests.helpers.networks import random_module

PLAIN = {"Q": [2.0, 1.0], "R": 0.3, "P": [3.0, 2.0]}
FORECAST = np.array([[0.2, -0.5], [0.9, 0.1], [-0.7, 0.4], [0.3, 0.8]])
REFERENCE = np.array([0.3, 0.1])


def tracking(method="local", **options):
    mpc = controller(PLAIN | options, method, linear_model(2))
    mpc.set_reference(REFERENCE)
    return mpc


def tanh_model():
    """x⁺ = 0.9 x + 0.5 tanh(u + d) − 0.2 d."""
    network = random_module(np.random.default_rng(0), 3, 1, "tanh", "chain", 1)[:3]
    network[0].weight.data[:] = network[0].weight.new_tensor([0, 1, 1])
    network[2].weight.data[:], network[0].bias.data[:], network[2].bias.data[:] = 0.5, 0, 0
    limits = {
        "x_bounds": nm.Box(-9, 9),
        "u_bounds": nm.Box(-2, 2),
        "exogenous_bounds": nm.Box(-1, 1),
    }
    return nm.Model([[0.9]], [[0]], [[1]], network=network, E=[[-0.2]], **limits)


def tanh_step(x, u, d):
    return 0.9 * x + 0.5 * np.tanh(u + d) - 0.2 * d


@pytest.mark.parametrize("method", ["anytime", "local", "mip", "lr", "elr"])
def test_the_plan_is_the_optimum_under_the_forecast(method):
    phi, stated = linear.PHI * (method == "elr"), controller(PLAIN, method, linear_model(2))
    for forecast in (FORECAST, 4 * FORECAST):  # the second leaves its box
        expected = optimum(PLAIN, forecast=forecast, phi=phi)
        assert_optimal(stated.solve(X0, exogenous=forecast), expected)
    targets = [(REFERENCE, steady_input(REFERENCE, d)) for d in FORECAST[[0, 1, 2, 3, 3]]]
    expected = optimum(PLAIN, forecast=FORECAST, targets=targets, phi=phi)
    assert_optimal(tracking(method).solve(X0, exogenous=FORECAST), expected)


def test_a_short_forecast_is_held_and_a_long_one_is_cut():
    def plan(exogenous):
        return tracking().solve(X0, exogenous=exogenous).inputs

    np.testing.assert_array_equal(plan(FORECAST[0]), plan(FORECAST[[0, 0, 0, 0]]))
    np.testing.assert_array_equal(plan(FORECAST[:2]), plan(FORECAST[[0, 1, 1, 1]]))
    np.testing.assert_array_equal(plan(FORECAST), plan(np.r_[FORECAST, [[5, np.nan]]]))


def test_a_shifted_forecast_needs_one_search_and_no_packing(monkeypatch):
    mpc = tracking()
    mpc.solve(X0, exogenous=FORECAST)
    # This marks every target that is sought from now on.
    mpc._loop._schedule.references[0] += 0.01
    monkeypatch.setattr("nnmpc_torch.controller.loop.pack", None)
    mpc.solve(X0, exogenous=np.r_[FORECAST[1:], [[0.1, 0.1]]])
    assert mpc._loop.state.targets.table[:, 0] - REFERENCE[0] == pytest.approx(
        [0, 0, 0, 0.01, 0.01]
    )
    assert mpc.target.u == pytest.approx(steady_input(REFERENCE, FORECAST[1]))


@pytest.mark.parametrize(
    ("q", "exogenous", "message"),
    [
        (2, None, r"pass exogenous=d, with d of shape \(2,\)"),
        (0, [1.0], "has no exogenous signals"),
        (2, [1.0, np.inf], "exogenous holds NaN or infinity"),
        (2, [1.0, 2.0, 3.0], r"\(rows, 2\) for a forecast; got \(3,\)"),
        (2, np.zeros((0, 2)), "exogenous must have shape"),
    ],
)
def test_bad_signals_are_refused(q, exogenous, message):
    mpc = controller(PLAIN, "local", linear_model(q))
    loop = nm.OffsetFreeMPC(mpc, [0, 0])
    with pytest.raises(nm.InvalidInputError, match=message):
        mpc.explain(X0, exogenous=exogenous)
    for solver in (mpc, loop):
        with pytest.raises(nm.InvalidInputError, match=message):
            solver.solve(X0, exogenous=exogenous, throw=False)
    assert not loop.state.any()


def test_explain_reads_the_forecast():
    mpc, storm = tracking("anytime"), [[0, 0], [0, 0], [40, 0]]
    assert mpc.solve(X0, exogenous=storm, throw=False).status == "infeasible"
    assert "A plan exists" in mpc.explain(X0, exogenous=[0, 0])
    assert "At step 3, the upper limit 3 of x[0]" in mpc.explain(X0, exogenous=storm)


def test_the_terminal_cost_follows_the_last_stage():
    mpc = nm.MPC(tanh_model(), 1, 1, N, "local")
    mpc.set_reference(1.0)
    for last in (0.9, -0.6):
        mpc.solve([0], exogenous=[0, 0.3, last])
        slope = 0.5 * (1 - ((0.1 + 0.2 * last) / 0.5) ** 2)
        np.testing.assert_allclose(mpc.P, solve_discrete_are(0.9, slope, 1, 1), rtol=1e-8)
        assert mpc.target.u == pytest.approx(np.arctanh(0.2))


def test_a_design_that_fails_in_the_loop_leaves_the_one_before():
    # x⁺ = 1.1 x + relu(u + d): below d = −1 no input has any effect.
    network = nm.ReLUNetwork.from_weights([[[0, 1, 1]], [[1]]], [[0], [0]])
    limits = {"u_bounds": nm.Box(-1, 1), "exogenous_bounds": nm.Box(0, 1)}
    mpc = nm.MPC(nm.Model([[1.1]], [[0]], [[1]], network=network, **limits), 1, 1, N, "local")
    mpc.set_target([-1], [0])
    assert mpc.solve([0], exogenous=-3).u is not None
    np.testing.assert_allclose(mpc.P, solve_discrete_are(1.1, 1, 1, 1))


def test_a_reference_is_refused_only_under_signals_that_were_given():
    mpc = nm.MPC(tanh_model(), 1, 0.01, N, "local")
    highest = 5 * np.tanh(2 + np.array([0, -1, 1])) - 2 * np.array([0, -1, 1])
    assert mpc.set_reference(5.5).y == pytest.approx(highest[0])
    assert mpc.set_reference(5.5, exogenous=-1).y == pytest.approx([5.5])
    assert mpc.set_reference(5.6).y == pytest.approx([5.6])  # under the last signals
    mpc.set_schedule([2, 5.5], exogenous=[1, -1])
    with pytest.raises(nm.UnreachableReferenceError) as caught:
        mpc.set_schedule([2, 5.5], exogenous=[-1, 1])
    assert caught.value.closest == pytest.approx(highest[2])
    mpc.set_reference(5.5)
    for d, settled in ((1.0, highest[2]), (-1.0, 5.5)):
        x = np.array([4.0])
        for _ in range(120):
            x = tanh_step(x, mpc.solve(x, exogenous=d).u, d)
        assert x == pytest.approx(settled, abs=1e-4)


def test_the_estimator_predicts_with_the_signals_of_the_step_before():
    loop, x = nm.OffsetFreeMPC(tracking(), X0), X0
    for d in np.random.default_rng(0).uniform(-1, 1, (10, N, 2)):
        u = loop.solve(x, exogenous=d).u
        np.testing.assert_allclose(loop.state, x, atol=1e-10)
        x = linear.step(x, u, d[0])
    np.testing.assert_allclose(loop.disturbance[0], 0, atol=1e-10)


def test_a_load_on_a_smooth_plant_is_taken_up_while_the_signals_move():
    mpc = nm.MPC(tanh_model(), 10, 0.1, N, "local")
    mpc.set_reference(1.0)
    loop, x = nm.OffsetFreeMPC(mpc, [0], drift=0.01), np.zeros(1)
    weather = 0.6 * np.sin(np.arange(60 + N) / 5)
    for k in range(60):
        x = tanh_step(x, loop.solve(x, exogenous=weather[k:]).u, weather[k]) - 0.05
    assert x == pytest.approx(1.0, abs=1e-5) and loop.disturbance[0] == pytest.approx(-0.05)


def test_a_set_is_invariant_for_one_value_of_the_signals_only():
    model = linear_model(2)
    with pytest.raises(nm.InvalidInputError, match='terminal="none"'):
        nm.MPC(model, 1, 1, terminal="local")
    square = nm.Polytope(np.r_[np.eye(2), -np.eye(2)], [0.5] * 4)
    K = -np.linalg.solve(linear.B + linear.D @ linear.SLOPE[:, 2:4], linear.A) / 4
    arguments = model, square, K, [0, 0], [0, 0]
    with pytest.raises(nm.InvalidInputError, match="pass exogenous=d"):
        nm.check_invariance(*arguments)
    assert nm.check_invariance(*arguments, exogenous=[0, 0])
    start = nm.check_invariance(*arguments, exogenous=[1, 2]).counter_example
    assert not square.contains(linear.step(start, K @ start, np.array([1, 2])))
