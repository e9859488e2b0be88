"""Tiny problems that between them reach every kernel and every inner function.

`make test` runs them once more as plain Python, which is the only check of kernels' indices. A new
kernel needs a case here. Sizes differ from each other, so that an index of the wrong kind shows.
"""

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.data import Experiment
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import spanning
from nnmpc_torch.identification.narx.series import Series, windows
from nnmpc_torch.network.scalar import Kind, tabulate_slope_ranges
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import decomposition
from tests.helpers.features import Featured
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_chain, random_module
from tests.helpers.oracles import controller, random_problem, roll_out
from tests.helpers.problems import pendulum_model, random_model

pytestmark = [
    pytest.mark.interpreted,
    pytest.mark.filterwarnings("ignore:On the true network"),
]

NETWORKS = [(name, SHAPES[i % len(SHAPES)]) for i, name in enumerate(ACTIVATIONS)]
NETWORKS += [("relu", shape) for shape in SHAPES[1:]]


def assert_holds(case, solution):
    cost, excess = case.roll_out(solution.inputs)
    assert solution.cost == pytest.approx(cost, rel=1e-7) and excess <= 1e-7


@pytest.mark.parametrize("seed", range(len(NETWORKS)))
def test_a_search_bounds_the_plans_that_it_and_a_descent_find(seed):
    case = Featured(seed, *NETWORKS[seed], inputs=1 + seed % 2, horizon=2 + seed % 2)
    case.options["soft"] = np.full(case.model.n, 3.0)  # so that there is a plan
    local, searched = case.solve("local"), case.solve("anytime", max_nodes=3, max_iterations=2)
    assert_holds(case, local)
    assert_holds(case, searched)
    assert searched.lower_bound <= min(searched.cost, local.cost) + 1e-9


@pytest.mark.parametrize("seed", [1, 4])
def test_the_methods_are_in_order_under_soft_limits_rates_and_rows(seed):
    problem = random_problem(seed, conditions=True, horizon=2, width=4)
    found = {
        method: controller(problem, method, solver="scip").solve(problem[2])
        for method in ("local", "mip", "lr", "elr")
    }
    for exact in (found["local"], found["mip"]):
        cost, excess = roll_out(problem, exact.inputs)
        assert exact.cost == pytest.approx(cost, rel=1e-6) and excess <= 1e-6
    assert found["lr"].objective - 1e-5 <= found["mip"].cost <= found["local"].cost + 1e-4
    assert found["lr"].objective - 1e-5 <= found["elr"].objective


@pytest.mark.parametrize(
    ("activation", "hidden", "coupling"),
    [("relu", [9], 0.3), ("relu", [4, 3], 0), ("tanh", [4, 3], 0.3)],
)
def test_multipliers_raise_the_bound_but_not_above_the_plan(
    activation, hidden, coupling, monkeypatch
):
    rng = np.random.default_rng(2)
    model = random_model(rng, 3, 2, 1, network=random_chain(rng, [5, *hidden, 1], activation))
    model.D[2] = 0  # a state whose bounds need no network

    def solve():
        mpc = nm.MPC(model, np.eye(3) + coupling, 0.01, 3, P=1.0, max_nodes=1, gap=0)
        mpc.set_target(np.zeros(3), np.zeros(2))
        return mpc.solve([1, -1, 0.5])

    searched = solve()
    monkeypatch.setattr(settings, "DUAL_LEAST_WORK", 0)
    monkeypatch.setattr(settings, "SEARCH_WORK_PER_NODE", 2e7)  # the work that the bound is given
    monkeypatch.setattr(decomposition, "box_work", lambda setup: 1e5)  # so that few boxes use it up
    monkeypatch.setattr(decomposition, "step_work", lambda *sizes: 1.5e6)
    assert searched.lower_bound < solve().lower_bound <= searched.cost


def assert_gradient_matches_a_difference(layer, x0, **arguments):
    step = torch.full((len(x0),), 1e-5, dtype=torch.float64)
    starts = (x0.detach() + torch.stack([0 * step, step, -step])).requires_grad_()
    out = layer(starts, **arguments)
    losses = out.states.sum(dim=(1, 2)) + out.objective
    losses[0].backward()
    difference = (losses[1] - losses[2]).item() / 2
    assert (starts.grad[0] @ step).item() == pytest.approx(difference, rel=1e-3)


@pytest.mark.parametrize("method", ["local", "anytime", "lr", "elr"])
@pytest.mark.parametrize(("seed", "activation"), [(1, "relu"), (3, "tanh")])
def test_the_layers_gradient_with_every_feature(seed, activation, method):
    case = Featured(seed, activation, "mixed", inputs=1, horizon=2)
    layer, arguments = case.layer(method, **({"max_nodes": 2} if method == "anytime" else {}))
    case.leaves(layer, arguments)
    arguments["per_step"] += ["exogenous"] if case.model.q else []
    assert_gradient_matches_a_difference(layer, **arguments)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_the_layers_gradient_from_a_guess_on_active_limits(activation):
    model = small_plant(activation)
    model.x_upper[0] = 0.5
    rates = nm.Box([-0.6, -0.2], [0.6, 0.2])
    layer = nm.MPCLayer(model, Q=1.0, R=0.01, P=1.0, horizon=3, method="local", rate_bounds=rates)
    given = {"x_target": [2, 1, 0], "u_target": [0, 0], "previous_input": [0, 0]}
    x0, guess = torch.tensor([0.3, 0, 0.2]).double(), torch.zeros(1, 3, 2).double()
    assert_gradient_matches_a_difference(layer, x0, guess=guess, **given)


def small_plant(activation, signals=0, A=((0.6, 0.2, 0), (0, 0.5, 0.1), (0.1, 0, 0.4))):
    """It has three states, two inputs and one output. Only A acts on the last state."""
    network = random_module(np.random.default_rng(0), 5 + signals, 1, activation, "chain", width=4)
    limits = {"x_bounds": nm.Box([-3] * 3, [3] * 3), "u_bounds": nm.Box([-1] * 2, [1] * 2)}
    if signals:
        limits |= {"E": [[0.1], [0], [0]], "exogenous_bounds": nm.Box(-1, 1)}
    B, D = [[0.5, 0], [0.1, 0.4], [0, 0]], [[0.1], [0.05], [0]]
    return nm.Model(A, B, D, [[1, 0, 0]], network=network, **limits)


@pytest.mark.parametrize(
    ("activation", "method", "steps"),
    [("relu", "local", 10), ("tanh", "local", 6), ("relu", "elr", 6)],
)
def test_an_estimator_follows_a_schedule_under_a_load_and_signals(activation, method, steps):
    model = small_plant(activation, signals=1)
    limits = {"soft": 10.0, "rate_bounds": nm.Box([-0.5] * 2, [0.5] * 2), "rate_weight": 0.01}
    mpc = nm.MPC(model, 1, 0.1, 2, method, **limits)
    mpc.set_schedule([0.1, 0.2, 0.4])
    loop = nm.OffsetFreeMPC(mpc, drift=0.1)

    def loaded(x, u, d):
        return model(x, u, d).numpy() + np.array([0.05, 0, 0])

    run = nm.simulate(loop, loaded, np.zeros(3), steps, exogenous=[[0.5], [-0.3], [0.2]])
    assert run.outputs[-1] == pytest.approx([0.4], abs=0.02)
    for reading in (np.nan, 50.0):
        loop.solve([reading], exogenous=[0.2])
        assert loop.ignored.all()


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_a_load_beyond_the_inputs_gets_the_closest_target(activation):
    mpc = nm.MPC(small_plant(activation), 1, 1, 2, "local")
    mpc.set_reference(0.4)
    mpc.set_disturbance([-1.0, 0, 0])
    assert mpc.solve(np.zeros(3)).u is not None
    assert mpc.target.u == pytest.approx([1, 1]) and mpc.target.y < 0.4


def test_a_state_that_no_input_can_move_stays_in_the_target():
    model = small_plant("relu", A=[[0.6, 0.2, 0.1], [0, 0.5, 0], [0, 0, 1]])
    mpc = nm.MPC(model, [1, 1, 0], 0.1, 2, "local", P=1.0)
    mpc.set_reference(0.4)
    mpc.solve([0, 0, 0.7])
    assert mpc.target.x[[0, 2]] == pytest.approx([0.4, 0.7])


@pytest.mark.parametrize(("method", "terminal"), [("local", "local"), ("anytime", "none")])
def test_a_tube_keeps_a_limit_under_a_constant_error(method, terminal):
    model, error = small_plant("relu"), np.full(3, 0.01)
    model.x_upper[0] = 0.5
    options = {"max_nodes": 1, "max_iterations": 2} if method == "anytime" else {}
    box = nm.Box(-error, error)
    mpc = nm.MPC(model, 1, 0.1, 3, method, uncertainty=box, terminal=terminal, **options)
    mpc.set_reference(0.4)
    run = nm.simulate(mpc, lambda x, u: model(x, u).numpy() + error, [0.4, 0.5, 0], 3)
    assert run.states[:, 0].max() <= 0.5 and not run.steps_outside_box


def test_a_start_without_a_plan_is_explained():
    model = small_plant("relu")
    model.x_upper[0] = 0.5
    for method in ("lr", "local"):
        mpc = nm.MPC(model, 1, 0.1, 1, method)
        mpc.set_reference(0.2)
        assert mpc.solve([2.5, 2, 0], throw=False).u is None
    assert "x[0]" in mpc.explain([2.5, 2, 0])


def test_each_solver_logs_its_iterations(caplog):
    caplog.set_level("DEBUG", "nnmpc_torch.solvers")
    case = Featured(1, "relu", "mixed", inputs=1, horizon=2)
    for method in ("local", "anytime", "lr"):
        caplog.clear()
        case.solve(method, **({"max_nodes": 2} if method == "anytime" else {}))
        assert len(caplog.text.splitlines()) > 2


def test_a_descent_crosses_the_kinks_of_a_wide_network():
    model = pendulum_model()
    mpc = nm.MPC(model, [1e3, 10], 1, 3, "local")
    mpc.set_reference(0.6)
    run = nm.simulate(mpc, model.snapshot().step, [0.3, 1.0], 6)
    assert run.outputs[-1] == pytest.approx([0.6], abs=0.05)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_an_activations_slopes_lie_in_their_range(name):
    lower, upper, found = np.array([-0.3, 0.2, -4.0]), np.array([0.5, 2.0, 4.0]), np.empty((2, 3))
    tabulate_slope_ranges(np.array([Kind[name.upper()]]), lower, upper, found)
    points = torch.tensor(np.linspace(lower, upper, 2000), requires_grad=True)
    (slopes,) = torch.autograd.grad(ACTIVATIONS[name]()(points).sum(), points)
    extremes = np.array([slopes.numpy().min(axis=0), slopes.numpy().max(axis=0)])
    assert (found[0] <= extremes[0]).all() and (extremes[1] <= found[1]).all()
    np.testing.assert_allclose(found, extremes, atol=2e-3)


def test_the_gradient_of_a_logs_fit_matches_a_difference():
    rng = np.random.default_rng(0)
    u, y, d = (rng.normal(size=(24, size)) for size in (3, 2, 1))
    log = Experiment(u, y, tuple("abc"), tuple("yz"), 1.0, exogenous=d, exogenous_names=("d",))
    regressors = spanning(2, 2, 2, [[0], [3], [1], [0]], 1)
    predictor = Predictor(Series.of([log]).after(regressors.first), regressors, [4, 3], Kind.TANH)
    theta = predictor.initial_parameters(predictor.least_squares(predictor.series.pieces), 0)
    theta += 0.1 * rng.normal(size=len(theta))
    step, spans = 1e-6 * rng.normal(size=len(theta)), windows(predictor.series.pieces, 8, 1000)
    difference = predictor.loss(theta + step, spans) - predictor.loss(theta - step, spans)
    gradient = 2 * predictor._normal_equations(theta, spans)[1]
    assert gradient @ step == pytest.approx(difference / 2, rel=1e-5)
