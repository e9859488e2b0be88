"""Prices, a control horizon, soft limits and per-step tuning, and changing them while running."""

import numpy as np
import pytest

import nnmpc_torch as nm
from tests.helpers import linear
from tests.helpers.linear import X0, N, assert_optimal, controller, linear_model, optimum
from tests.helpers.problems import pendulum_model

METHODS = ["anytime", "local", "mip", "lr", "elr"]
PLAIN = {"Q": [2.0, 1.0], "R": 0.3, "P": [3.0, 2.0]}
RAMP = np.linspace(0.2, 2, N)[:, None]
BAND = [nm.Box([-9, -0.9], [top, np.inf]) for top in (2.0, 0.5, 0.3, 0.1)]
FEATURES = {
    "prices": {"x_cost": [-6.0, 1.0], "u_cost": [0.5, -2.0]},
    "prices per step": {"x_cost": RAMP * [-3, 1], "u_cost": (1 - RAMP) * [2, -1]},
    "economic": {"Q": 0, "P": 0, "R": 0.05, "x_cost": [-5.0, 0.5], "u_cost": [1.0, 1.5]},
    "control horizon": {"control_horizon": 2},
    "one move, rated": {"control_horizon": 1, "rate_bounds": nm.Box([-0.3, -0.3], [0.3, 0.3])},
    "no R": {"R": 0, "rate_weight": 0.4},
    "singular R": {"R": [0.3, 0], "rate_weight": [0, 0.5]},
    "diagonals per step": {"Q": RAMP * [1, 3], "R": RAMP[::-1] * [1, 0.2]},
    "matrices per step": {"Q": RAMP[:, None] * [[2, 1], [1, 1]], "rate_weight": RAMP * [1, 2]},
    "band": {"x_bounds": BAND},
    "inputs per step": {"u_bounds": nm.Box(-0.3 * RAMP * [1, 1], 0.2 * RAMP * [1, 9])},
    "rates per step": {"rate_bounds": nm.Box(-0.2 * RAMP * [1, 1], 0.1 * RAMP * [1, 1])},
    "held within limits": {
        "control_horizon": 2,
        "u_bounds": nm.Box(-0.1 / RAMP * [1, 1], RAMP * [1, 1]),
    },
    "soft per state": {"soft": [0.5, 40.0], "x_bounds": nm.Box([-1, 0.3], [0, 1])},
    "one state soft": {"soft": [2.0, np.inf], "x_bounds": nm.Box([-1, -0.3], [0, 1])},
}
FIXED = ("soft", "control_horizon")


def pendulum(method="local", model=None, **options):
    options = {"Q": [1e3, 10], "R": 1, "horizon": 6} | options
    mpc = nm.MPC(model or pendulum_model(), method=method, **options)
    mpc.set_reference(0.5)
    return mpc


@pytest.mark.parametrize("feature", FEATURES)
def test_every_method_finds_the_optimum_that_cvxpy_finds(feature):
    options = PLAIN | FEATURES[feature]
    expected = {phi: optimum(options, phi=phi) for phi in (0.0, linear.PHI)}
    assert np.abs(expected[0.0][0] - optimum(PLAIN)[0]).max() > 0.02
    for method in METHODS:
        solution = controller(options, method).solve(X0)
        assert_optimal(solution, expected[linear.PHI * (method == "elr")])
        assert solution.status == ("feasible" if method == "local" else "optimal")


@pytest.mark.parametrize("method", METHODS)
def test_updates_one_after_another_act_as_new_controllers(method):
    mpc = controller(PLAIN, method)
    cleared = dict.fromkeys(
        ["rate_weight", "x_cost", "u_cost", "rate_bounds", "x_bounds", "u_bounds"]
    )
    for feature in [*FEATURES.values(), {}]:
        if not feature.keys() & FIXED:
            mpc.update(**PLAIN | cleared | feature)
            fresh = controller(PLAIN | feature, method)
            mpc.previous_input = fresh.previous_input = [0.1, -0.1]
            np.testing.assert_allclose(mpc.solve(X0).inputs, fresh.solve(X0).inputs, atol=1e-5)


def test_what_is_left_out_of_an_update_stays():
    mpc = controller(PLAIN | FEATURES["prices"] | FEATURES["band"])
    mpc.update(R=2.0, u_cost=None)
    assert_optimal(mpc.solve(X0), optimum(PLAIN | {"R": 2.0, "x_cost": [-6, 1], "x_bounds": BAND}))


def test_prices_alone_steer_a_stable_plant_to_its_cheapest_steady_state():
    mpc = nm.MPC(linear_model(), 0, 1e-3, 30, x_cost=[-1.0, 0], u_cost=[0.2, 3.0])
    mpc.set_reference([0, 0])
    assert not mpc.P.any()
    gain = np.linalg.inv(np.array([linear.steady_input(axis) for axis in np.eye(2)]).T)
    best = -np.sign(np.array([0.2, 3.0]) - gain[0])
    run = nm.simulate(mpc, linear.step, [0, 0], 40)
    np.testing.assert_allclose(run.inputs[-1], best, atol=1e-6)
    assert run.solutions[-1].cost < 0


def test_without_r_the_regulator_takes_the_rate_weight():
    rated, plain = pendulum(R=0, rate_weight=2.0), pendulum(R=2.0)
    np.testing.assert_allclose(rated.P, plain.P)
    assert nm.simulate(rated, rated.model, [0.3, 0], 60).outputs[-1] == pytest.approx(0.5, abs=1e-5)


def test_a_control_horizon_needs_no_previous_input():
    model = linear_model(u_bounds=nm.Box([0.1, 0.1], [1, 1]))
    options = PLAIN | {"control_horizon": 2}
    expected = optimum(options | {"u_bounds": model.u_bounds})
    assert_optimal(controller(options, model=model).solve(X0), expected)


UPDATES = {
    "weights": {"Q": [500, 5], "R": np.arange(1, 7)},
    "prices": {"u_cost": 0.3},
    "limits": {"x_bounds": nm.Box([-1, -4], [1, 4])},
    "another layout": {"rate_weight": 0.5},
}


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("method", ["anytime", "local"])
def test_an_update_keeps_the_warm_start_the_input_and_the_schedule(method, update, monkeypatch):
    mpc = pendulum(method)
    mpc.set_schedule([0.5, 0.45, 0.4, 0.35])
    first = mpc.solve([0.3, 0])
    mpc.update(**UPDATES[update])
    assert mpc.target.y == pytest.approx([0.45]) and mpc.previous_input == first.u
    monkeypatch.setattr(mpc._loop, "_seconds", 0.0)
    np.testing.assert_allclose(mpc.solve(first.states[1]).inputs[:-1], first.inputs[1:], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": None}, "Q must be real"),
        ({"Q": np.ones((N + 1, 2))}, r"one for each step; got \(5, 2\)"),
        ({"Q": RAMP * [1, -1]}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite, or else"),
        ({"P": "riccati"}, "P must be one of"),
        ({"x_cost": [1, 2, 3]}, r"x_cost must have shape \(2,\), or \(4, 2\)"),
        ({"u_cost": [1, np.nan]}, "u_cost holds NaN"),
        ({"x_bounds": BAND[1:]}, "must be 4 Boxes"),
        ({"x_bounds": [[0, 0], [1, 1]]}, "must be a Box"),
        ({"u_bounds": nm.Box([2, 2], [3, 3])}, "outside the model's own limits"),
        ({"rate_bounds": nm.Box([1, 1], [2, 2])}, "must contain 0"),
    ],
)
def test_a_bad_update_is_refused_whole(change, message):
    mpc = controller(PLAIN)
    with pytest.raises(nm.InvalidInputError, match=message):
        mpc.update(**{"R": 9.0, "u_cost": [5, 5]} | change)
    np.testing.assert_array_equal(mpc.solve(X0).inputs, controller(PLAIN).solve(X0).inputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_horizon": N + 1}, "beyond the horizon"),
        ({"control_horizon": 0}, "control_horizon must be a whole number"),
        ({"soft": [1, 2, 3]}, "one for each state"),
        ({"R": [1, 0], "rate_weight": [1, 0]}, "R must be positive definite"),
    ],
)
def test_what_cannot_work_is_refused_at_construction(options, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        nm.MPC(linear_model(), horizon=N, **PLAIN | options)


def test_an_update_that_cannot_be_designed_for_changes_nothing():
    mpc = pendulum(terminal="local")
    region = mpc.terminal_set
    with pytest.raises(nm.EmptyTerminalSetError):
        mpc.update(R=5.0, x_bounds=nm.Box([-1, 0], [1, 0]))
    assert mpc.terminal_set is region and (mpc.K == pendulum().K).all()


def test_an_update_copies_its_arguments_and_leaves_the_model_alone():
    mpc, box, prices = controller(PLAIN), nm.Box([-0.2, -0.2], [0.2, 0.2]), np.ones(2)
    mpc.update(u_bounds=box, u_cost=prices)
    expected = PLAIN | {"u_bounds": nm.Box([-0.2, -0.1], [0.2, 0.2]), "u_cost": [1, 1]}
    box.lower[:], prices[:] = -1, 0
    assert mpc.model.u_upper.tolist() == [1, 1]
    mpc.model.u_lower[1] = -0.1  # the narrowed limits outlast a change of the model
    assert_optimal(mpc.solve(X0), optimum(expected))


def test_a_reference_that_new_limits_exclude_gives_way_and_comes_back():
    mpc = pendulum(soft=1e4)
    band = [nm.Box([-1, -5], [top, 5]) for top in (0.4, 0.4, 0.4, 0.3, 0.3, 0.3)]
    for call in (lambda: mpc.update(x_bounds=band), lambda: mpc.set_reference(0.5)):
        with pytest.warns(nm.NNMPCWarning, match=r"tracks \[0.4\] in place of \[0.5\]") as caught:
            call()
        assert len(caught) == 1 and caught[0].filename == __file__
    mpc.update(x_bounds=band[::-1], Q=[900, 9])  # it has been said
    np.testing.assert_allclose(mpc.model(mpc.target.x, mpc.target.u), [0.4, 0], atol=1e-9)
    mpc.update(x_bounds=None)
    assert mpc.target.y == pytest.approx([0.5])


def test_a_narrowed_input_shifts_the_load_to_a_spare_one():
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, 3))], [[0.0]])
    model = nm.Model([[0.5]], [[1, 1]], [[1]], network=silent, u_bounds=nm.Box([-9, -9], [9, 9]))
    mpc = nm.MPC(model, 1, 1)
    assert mpc.set_reference(4).u == pytest.approx([1, 1])
    mpc.update(u_bounds=nm.Box([0, 0], [0.25, 9]))
    assert mpc.target.u == pytest.approx([0.25, 1.75])


def test_limits_that_hold_no_steady_state_are_said():
    mpc = pendulum()
    with pytest.warns(nm.NNMPCWarning, match="No steady state was found within"):
        mpc.update(x_bounds=nm.Box([-1, 0.5], [1, 1]))
    assert mpc.solve([0, 0.7]).states[1:, 1].min() >= 0.5 - 1e-8


def test_the_terminal_set_is_redesigned_within_the_last_steps_limits():
    mpc = pendulum(terminal="local")
    points = mpc.target.x + np.random.default_rng(0).uniform(-1, 1, (4000, 2)) * [0.06, 1]
    assert points[mpc.terminal_set.contains(points), 0].max() > 0.48
    with pytest.warns(nm.NNMPCWarning, match="in place of"):
        mpc.update(x_bounds=[nm.Box([-1, -5], [top, 5]) for top in (1, 1, 1, 1, 1, 0.48)])
    region, target = mpc.terminal_set, mpc.target
    assert points[region.contains(points), 0].max() <= 0.48
    assert nm.check_invariance(mpc.model, region, mpc.K, target.x, target.u)
    assert region.contains(mpc.solve([0.4, 0]).states[-1], 1e-7)


def test_prices_and_a_moving_band_redo_no_design(monkeypatch):
    mpc = pendulum(soft=1e3)
    band = [nm.Box([low, -5], [1, 5]) for low in (0, 0, 0, 0.45, 0.45, 0.45)]
    mpc.update(x_bounds=band)
    before = mpc.solve([0.1, 0])
    for name in (
        "design.doubling._solve_lqr",
        "targets.calculator._find_target",
        "controller.loop.SOLVERS",
    ):
        monkeypatch.setattr(f"nnmpc_torch.{name}", None)
    mpc.update(x_bounds=band[::-1], u_cost=np.arange(6))
    assert mpc.solve([0.1, 0]).cost > before.cost


@pytest.mark.parametrize("name", ["Q", "P", "u_cost", "x_bounds"])
def test_an_assignment_points_to_update(name):
    with pytest.raises(AttributeError, match=r"mpc\.update"):
        setattr(controller(PLAIN), name, 1.0)
