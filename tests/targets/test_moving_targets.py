"""The compiled target search, against closed forms and brute force."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq, minimize_scalar

import nnmpc_torch as nm
from tests.helpers.networks import random_module
from tests.helpers.problems import pendulum_model
from tests.helpers.steady import KINDS, moving, steady_model
from tests.helpers.units import Units


@pytest.mark.parametrize("seed", range(28))
def test_targets_and_designs_are_right_in_any_units(seed, compiled_only):
    model, reference = steady_model(seed, KINDS[seed % len(KINDS)] if seed >= 14 else None)
    options = {"Q": np.eye(model.n), "R": np.eye(model.m), "Rs": np.diag(1.0 + np.arange(model.m))}
    units = Units(np.ones(model.n), np.ones(model.m), np.ones(model.p))
    first = nm.MPC(model, horizon=3, method="local", **options)
    expected = first.set_reference(reference)
    A, B = model.snapshot().linearise(expected.x, expected.u)
    if seed >= 14 and KINDS[seed % len(KINDS)][0] != "relu":  # where no target lies on a kink
        riccati = solve_discrete_are(A, B, options["Q"], options["R"])
        np.testing.assert_allclose(first.P, riccati, rtol=1e-7, atol=1e-9)
    if seed < 14:
        units = Units.random(model, seed)
        model, options = units.model(model), units.options(options)
    later = moving(model, **options)
    compiled_only()
    found = later.set_reference(units.y * reference)
    drift = model(found.x, found.u).detach().numpy() - found.x
    np.testing.assert_allclose(drift / units.x, 0, atol=1e-9)
    np.testing.assert_allclose(found.y / units.y, reference, atol=1e-9)
    np.testing.assert_allclose(found.u / units.u, expected.u, atol=1e-5)
    np.testing.assert_allclose(later.P * units.x * units.x[:, None], first.P, 1e-4, 1e-6)
    assert later.target is found


@pytest.mark.interpreted
@pytest.mark.parametrize("seed", range(6))
def test_the_least_input_is_found_on_a_kink(seed, compiled_only):
    # x⁺ = 0.5 x + a·u − |b·u − 0.1|: the inputs that hold x = 2 form a wedge, nearest at its tip.
    rng = np.random.default_rng(seed)
    a, b = np.array([1.0, 0, 0]) + 0.1 * rng.normal(size=3), np.array([0, 1.0, rng.normal()])
    weights = [np.c_[[0, 0], [b, -b]], [[-1, -1]]]
    network = nm.ReLUNetwork.from_weights(weights, [[-0.1, 0.1], [0]])
    model = nm.Model([[0.5]], [a], [[1]], network=network, u_bounds=nm.Box([-3] * 3, [3] * 3))
    tip = np.linalg.pinv([a, b]) @ [1, 0.1]
    compiled_only()
    assert moving(model).set_reference(2).u == pytest.approx(tip, abs=1e-6)


@pytest.mark.parametrize("activation", ["relu", "tanh", "gelu"])
def test_under_a_load_spare_inputs_do_as_well_as_brute_force(activation, compiled_only):
    network = random_module(np.random.default_rng(2), 3, 1, activation, "chain")
    limits = {"x_bounds": nm.Box(-9, 9), "u_bounds": nm.Box([-9, -0.4], [9, 0.4])}
    model = nm.Model([[0.5]], [[1, 0.7]], [[0.2]], network=network, **limits)
    mpc, plant = moving(model), model.snapshot()
    compiled_only()
    mpc.set_reference(1.0)
    for load in (0.3, 0.0, -1.0):  # the last holds the second input at its limit

        def effort(second, load=load):
            def drift(first):
                return plant.step(np.ones(1), np.array([first, second]))[0] + load - 1

            return brentq(drift, -9, 9, xtol=1e-14) ** 2 + second**2

        best = minimize_scalar(effort, bounds=(-0.4, 0.4), options={"xatol": 1e-9})
        mpc.set_disturbance([load])
        assert mpc.target.u[1] == pytest.approx(best.x, abs=1e-4)
        assert mpc.target.u @ mpc.target.u == pytest.approx(best.fun, rel=1e-6)
    assert mpc.target.u[1] == pytest.approx(0.4, abs=1e-12)


def test_a_saturated_loop_tracks_the_closest_and_comes_back(compiled_only):
    model = pendulum_model()
    mpc, plant = moving(model), model.snapshot()
    compiled_only()
    free = mpc.set_reference(0.6)
    for push in (5.0, 7.0, 6.0):
        load = plant.B[:, 0] * push

        def drift(angle, load=load):
            return (plant.step(np.array([angle, 0]), np.array([-10.0])) + load)[1]

        mpc.set_disturbance(load)
        assert mpc.target.u == pytest.approx([-10])
        assert mpc.target.y == pytest.approx([brentq(drift, 0, 0.6)], abs=1e-8)
    mpc.set_disturbance([0, 1e3])  # there is no steady state
    assert mpc.target.u == pytest.approx([-10])
    mpc.set_disturbance(output=[0.1])
    assert mpc.target.x == pytest.approx([0.5, 0]) and mpc.target.y == pytest.approx(free.y)


def test_moving_targets_keep_the_constraints_and_the_narrowed_limits():
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, 3))], [[0.0]])
    model = nm.Model([[0.5]], [[1, 1]], [[1]], network=silent, u_bounds=nm.Box([-9, -9], [9, 9]))
    mpc = moving(model, constraints=nm.Polytope([[0, 1, -1]], [-1.0]))
    assert mpc.set_reference(4).u == pytest.approx([0.5, 1.5])
    mpc.update(u_bounds=nm.Box([-9, -9], [9, 2]))
    mpc.set_disturbance([-0.5])
    assert mpc.target.u == pytest.approx([0.75, 1.75])
    mpc.set_disturbance([-2.0])
    assert mpc.target.u == pytest.approx([1, 2]) and mpc.target.y == pytest.approx([2])


@pytest.mark.parametrize("method", ["local", "elr"])
def test_both_ways_of_stating_a_target_give_one_plan(method):
    options = {"method": method, "rate_weight": 0.5, "soft": 10.0}
    plans = []
    for mpc in (nm.MPC(pendulum_model(), 1, 1, 3, **options), moving(pendulum_model(), **options)):
        mpc.set_reference(0.4)
        plans.append(mpc.solve([0.3, 0.2]))
    assert plans[1].objective == pytest.approx(plans[0].objective, rel=1e-7)
    np.testing.assert_allclose(plans[1].corrections, plans[0].corrections, atol=1e-6)
