"""The tube itself: its bounds, the robust terminal set, and what is said when it does not fit."""

import copy
from itertools import product

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.network.bounds.slopes import jacobian_range
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_module
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model, random_model
from tests.helpers.units import Units

BOX = nm.Box([-0.002, -0.03], [0.002, 0.03])


def robust(model=None, box=BOX, horizon=5, method="local", reference=0.5, **options):
    weights = PAPER_WEIGHTS | options
    mpc = nm.MPC(
        model or pendulum_model(), horizon=horizon, method=method, uncertainty=box, **weights
    )
    mpc.set_reference([reference])
    return mpc


def scaled(box, factor):
    return nm.Box(factor * box.lower, factor * box.upper)


@pytest.mark.parametrize(("activation", "shape"), list(product(ACTIVATIONS, SHAPES)))
def test_the_slope_bounds_hold_every_jacobian_of_autograd(activation, shape):
    rng = np.random.default_rng(len(activation) + len(shape))
    module = random_module(rng, 3, 2, activation, shape)
    chain = nm.Network.from_module(module).folded().numpy()
    for radius in (0.05, 2.0, np.inf):
        centre = rng.normal(size=3)
        least, most = jacobian_range(chain, centre - radius, centre + radius)
        points = torch.tensor(centre + min(radius, 30) * rng.uniform(-1, 1, (300, 3)))
        slopes = torch.func.vmap(torch.func.jacrev(module))(points).detach().numpy()
        assert (least - 1e-12 <= slopes).all() and (slopes <= most + 1e-12).all()
        if radius < 1:  # and they are no use unless they are close
            assert (most - least).max() <= 3 * np.ptp(slopes, axis=0).max() + 0.05


def test_a_linear_plants_tube_is_the_geometric_series():
    network = nm.ReLUNetwork.from_weights([np.zeros((1, 2))], [np.zeros(1)])
    limits = {"x_bounds": nm.Box(-5, 5), "u_bounds": nm.Box(-4, 4)}
    model = nm.Model([[1.2]], [[1.0]], [[1.0]], network=network, **limits)
    tube = nm.MPC(model, 1, 1, 4, uncertainty=nm.Box(-0.1, 0.2)).tube
    gain = tube.K.item()
    assert 0 < 1.2 + gain < 1
    sums = np.r_[0, np.cumsum((1.2 + gain) ** np.arange(4))]
    np.testing.assert_allclose(tube.states.upper[:, 0], 0.2 * sums, atol=1e-6)
    np.testing.assert_allclose(tube.states.lower[:, 0], -0.1 * sums, atol=1e-6)
    np.testing.assert_allclose(tube.inputs.lower[:, 0], 0.2 * gain * sums[:-1], atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_plant_that_follows_a_plan_stays_in_its_tube(seed):
    rng = np.random.default_rng(seed)
    activation, shape = list(ACTIVATIONS)[seed % 10], SHAPES[seed % 5]
    network = random_module(rng, 5, 2, activation, shape)
    model = random_model(rng, network=network, D=0.15 * rng.normal(size=(3, 2)))
    lower, upper = -0.02 * rng.random(3), 0.02 * rng.random(3)
    mpc = nm.MPC(model, 1.0, 0.1, 4, "local", P=1.0, uncertainty=nm.Box(lower, upper))
    mpc.set_target(rng.uniform(-3, 3, 3), np.zeros(2))
    plan, tube = mpc.solve(rng.uniform(-0.3, 0.3, 3)), mpc.tube
    assert tube.proved_steps == 4
    x = np.tile(plan.states[0], (4000, 1))
    for step in range(tube.proved_steps):
        u = plan.inputs[step] + (x - plan.states[step]) @ tube.K.T
        x = model(x, u).numpy() + np.where(rng.random(x.shape) < 0.5, lower, upper)
        for values, planned, offsets, limits, row in (
            (u, plan.inputs, tube.inputs, model.u_bounds, step),
            (x, plan.states, tube.states, model.x_bounds, step + 1),
        ):
            least, most = (planned[row] + side[row] for side in offsets.numpy())
            assert (least - 1e-12 <= values).all() and (values <= most + 1e-12).all()
            assert (limits.numpy()[0] <= values).all() and (values <= limits.numpy()[1]).all()


def test_the_tube_counts_the_slope_of_the_network():
    """The input cannot reach this state, which the network alone makes grow."""
    network = nm.ReLUNetwork.from_weights([[[1.0, 0.0]], [[1.5]]], [[0.0], [0.0]])
    limits = {"x_bounds": nm.Box(-9, 9), "u_bounds": nm.Box(-1, 1)}
    model = nm.Model([[0.0]], [[0.0]], [[1.0]], network=network, **limits)
    tube = nm.MPC(model, 1, 1, 3, P=1.0, uncertainty=nm.Box(-0.1, 0.1)).tube
    np.testing.assert_allclose(tube.states.upper[:, 0], [0, 0.1, 0.25, 0.475], atol=1e-5)


@pytest.mark.parametrize("terminal", ["none", "local"])
@pytest.mark.parametrize("method", ["local", "elr"])
def test_a_box_of_no_size_gives_the_nominal_plan(method, terminal):
    boxes = nm.Box([0, 0], [0, 0]), None
    plans = [robust(box=box, method=method, terminal=terminal).solve([0.1, 0.3]) for box in boxes]
    np.testing.assert_allclose(plans[0].inputs, plans[1].inputs, atol=1e-6)


def test_the_robust_set_is_proved_and_the_nominal_one_refuted():
    model = pendulum_model()
    for box, holds in ((BOX, True), (None, False)):
        mpc = robust(model, box, terminal="local")
        given = model, mpc.terminal_set, mpc.K, mpc.target.x, mpc.target.u
        errors = mpc.tube.terminal_errors if holds else scaled(BOX, 10)
        assert nm.check_invariance(*given)
        found = nm.check_invariance(*given, uncertainty=errors)
        assert bool(found) == holds
    x = found.counter_example
    following = model(x, mpc.target.u + mpc.K @ (x - mpc.target.x)).numpy()
    corners = product(*zip(*errors.numpy(), strict=True))
    assert not all(mpc.terminal_set.contains(following + corner) for corner in corners)


@pytest.mark.filterwarnings("ignore:On the true network")
@pytest.mark.parametrize("method", ["local", "anytime", "mip", "lr", "elr"])
def test_every_method_plans_within_the_tightened_limits(method):
    mpc = robust(pendulum_model(x_bounds=nm.Box([-1.5, -1], [1.5, 1])), method=method, horizon=3)
    speeds = mpc.solve([0, 0]).states[:, 1] + mpc.tube.states.numpy()[1][:, 1]
    assert speeds.max() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("x0", [[0.35, 0.0], [0.3, 0.6], [0.6, -0.2]])
def test_both_exact_methods_agree_under_rates_and_a_terminal_set(x0):
    costs = []
    for method in ("anytime", "mip"):
        mpc = robust(method=method, horizon=4, terminal="local", rate_bounds=nm.Box(-6, 6))
        mpc.previous_input = [-3.0]
        costs.append(mpc.solve(x0).cost)
    assert costs[0] == pytest.approx(costs[1], rel=3e-4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (
            {"model": pendulum_model(x_bounds=nm.Box([-1.5, -0.5], [1.5, 0.5])), "reference": 0},
            "x[1]",
        ),
        ({"rate_bounds": nm.Box(-0.05, 0.05), "terminal": "local"}, "rate of u[0]"),
        ({"reference": 1.2}, "upper limit 1.5708 of x[0]"),
        ({"terminal": "local"}, "u[0]"),
        ({"constraints": nm.Polytope([[0, 1, 0], [0, -1, 0]], [0.3, 0.3])}, "constraints"),
    ],
)
def test_a_box_too_large_names_the_limit_and_the_fraction_that_fits(options, named):
    box = scaled(BOX, 25)
    with pytest.raises(nm.UncertaintyTooLargeError) as caught:
        robust(box=box, **options)
    error = caught.value
    assert named in error.limit and error.limit in str(error)
    assert f"{error.fraction:g}" in str(error)
    robust(box=scaled(box, error.fraction), **options)
    with pytest.raises(nm.UncertaintyTooLargeError):
        robust(box=scaled(box, 1.05 * error.fraction), **options)


def test_an_update_that_leaves_no_room_changes_nothing():
    mpc = robust()
    before = mpc.solve([0, 0]).inputs
    with pytest.raises(nm.UncertaintyTooLargeError, match=r"x\[1\]"):
        mpc.update(x_bounds=nm.Box([-1, -0.02], [1, 0.02]))
    mpc.reset()
    np.testing.assert_allclose(mpc.solve([0, 0]).inputs, before)


def test_a_reference_on_a_limit_backs_off_by_the_tube():
    model = pendulum_model(x_bounds=nm.Box([-1.5, -5], [0.5, 5]))
    with pytest.warns(nm.NNMPCWarning, match="limits that the tube leaves"):
        mpc = robust(model)
    assert mpc.target.y[0] == pytest.approx(0.5 - mpc.tube.states.upper[-1, 0].item(), abs=1e-6)


@pytest.mark.parametrize("terminal", ["none", "local"])
@pytest.mark.parametrize("seed", range(3))
def test_other_units_give_the_same_tube_and_plan(seed, terminal):
    model = pendulum_model(x_bounds=nm.Box([-1.5, -1], [1.5, 1]))
    units = Units.random(model, seed)
    options = {"Q": np.diag([1e3, 1]), "R": np.eye(1), "Rs": np.eye(1), "terminal": terminal}
    plain = robust(model, **options)
    box = nm.Box(*(units.x * side for side in BOX.numpy()))
    other = robust(units.model(model), box, reference=0.5 * units.y[0], **units.options(options))
    np.testing.assert_allclose(
        other.tube.states.numpy()[1] / units.x, plain.tube.states.upper, rtol=1e-6
    )
    x0 = np.array([0.2, 0.5])
    restated = other.solve(units.x * x0).inputs / units.u
    np.testing.assert_allclose(restated, plain.solve(x0).inputs, atol=1e-4)


@pytest.mark.parametrize("box", [BOX, "model"])
def test_a_saved_or_copied_controller_keeps_its_tube(box, tmp_path):
    model = pendulum_model(x_bounds=nm.Box([-1.5, -1], [1.5, 1]), error_bounds=BOX)
    mpc = robust(model, box, terminal="local")
    mpc.save(tmp_path / "mpc.pt")
    others = nm.MPC.load(tmp_path / "mpc.pt"), copy.deepcopy(mpc)
    expected = mpc.solve([0.2, 0.5]).inputs
    for other in others:
        np.testing.assert_allclose(other.solve([0.2, 0.5]).inputs, expected, atol=1e-9)
        assert torch.equal(other.tube.states.upper, mpc.tube.states.upper)


def test_the_tube_follows_a_change_of_the_models_bounds_or_weights():
    mpc = robust(pendulum_model(error_bounds=BOX), "model")
    before = mpc.tube.states.upper
    mpc.model.error_bounds = scaled(BOX, 0.5)
    np.testing.assert_allclose(mpc.tube.states.upper, before / 2, atol=1e-6)
    mpc.model.D.mul_(1.3)
    assert not np.allclose(mpc.tube.states.upper, before / 2, atol=1e-4)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ("model", "has none"),
        ("plant", "uncertainty"),
        (0.1, "Box"),
        (nm.Box([0] * 3, [1] * 3), "shape"),
        (nm.Box([0, 0], [1, np.inf]), "finite"),
    ],
)
def test_a_malformed_uncertainty_is_refused(box, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        robust(box=box)


def scalar_model(x_bounds, u_bounds, **options):
    network = nm.ReLUNetwork.from_weights([np.zeros((1, 2))], [np.zeros(1)])
    limits = {"x_bounds": nm.Box(*x_bounds), "u_bounds": nm.Box(*u_bounds)}
    return nm.Model([[0.9]], [[0.5]], [[1.0]], network=network, **limits | options)


def test_the_tubes_gain_gives_way_to_a_target_near_an_input_limit(tmp_path):
    mpc = nm.MPC(scalar_model((-10, 10), (-1, 1)), 1, 0.1, uncertainty=nm.Box(-0.6, 0.6))
    usual = mpc.tube.K.item()
    assert mpc.set_reference([4.2]).u[0] == pytest.approx(0.84)
    mpc.update(u_cost=[0.01])
    mpc.save(tmp_path / "mpc.pt")
    for own in (mpc, nm.MPC.load(tmp_path / "mpc.pt")):
        assert own.tube.inputs.upper.max() <= 0.16 and own.target.y[0] == pytest.approx(4.2)
        run = nm.simulate(own, lambda x, u: 0.9 * x + 0.5 * u + 0.6, [4.2], 30)
        assert run.states.max() <= 10
    mpc.set_reference([0.0])
    assert mpc.tube.K.item() == usual


def test_loose_slopes_are_named_as_the_cause():
    model = random_model(np.random.default_rng(0), hidden=(12, 12), A=0.5 * np.eye(3))
    model.network.layers[-1].bias.data -= model.network(torch.zeros(5).double()).detach()
    mpc = nm.MPC(model, 1, 1, 12, terminal="local", uncertainty=nm.Box([-0.01] * 3, [0.01] * 3))
    with pytest.raises(nm.UncertaintyTooLargeError, match=r'slopes are loose.*terminal="none"'):
        mpc.set_target(np.zeros(3), np.zeros(2))


def test_the_rounding_of_a_plant_in_float32_is_no_error():
    model = scalar_model((290, 300), (58, 60))
    mpc = nm.MPC(model, 1, 1, uncertainty=nm.Box(0, 0))
    mpc.set_reference([295.0])
    run = nm.simulate(mpc, lambda x, u: 0.9 * x.astype("f") + 0.5 * u.astype("f"), [292.1], 30)
    assert not run.steps_outside_box and abs(run.solutions[1].model_error[0]) > 1e-6
