"""Every method against known answers and against each other."""

import logging
import warnings
from types import SimpleNamespace

import clarabel
import gurobipy
import numpy as np
import pytest

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum
from nnmpc_torch.program import Outcome, mixed, scip
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.relaxation import interior_point
from tests.helpers.licences import skip_beyond_the_gurobi_licence
from tests.helpers.oracles import controller, random_problem, relaxed_optimum, roll_out
from tests.helpers.problems import CASES, PAPER_WEIGHTS, case_model, pendulum_model

relaxed_plans_may_warn = pytest.mark.filterwarnings("ignore::nnmpc_torch.NNMPCWarning")


def case_controller(case, method, **options):
    weights = {name: case[name] for name in ("Q", "R", "P", "phi", "horizon")}
    mpc = nm.MPC(case_model(case), method=method, **weights | {"bounds": "interval"} | options)
    mpc.set_target(case["x_target"], case["u_target"])
    return mpc


@pytest.mark.parametrize("method", ["lr", "elr"])
@pytest.mark.parametrize("name", CASES)
def test_relaxations_match_the_reference_cases(name, method):
    mpc = case_controller(CASES[name], method)
    for point in CASES[name]["points"]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = mpc.solve(point["x0"], throw=False)
        if (expected := point[method]) is None:
            assert solution.status == "infeasible" and solution.u is None
            continue
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(expected["objective"], rel=1e-7)
        np.testing.assert_allclose(solution.u, expected["u"], atol=2e-5)
        assert len(caught) == (expected["first_step_violation"] > 1e-6)
        assert solution.violation >= expected["first_step_violation"] - 1e-5
        if method == "lr":
            assert solution.lower_bound == pytest.approx(expected["objective"], rel=2e-6)
        else:
            assert solution.lower_bound is None


@pytest.mark.parametrize("how", ["anytime", "scip", "gurobi"])
@pytest.mark.parametrize("name", CASES)
def test_exact_methods_match_the_reference_cases(name, how):
    options = {} if how == "anytime" else {"solver": how}
    mpc = case_controller(CASES[name], "mip" if options else how, **options)
    for point in CASES[name]["points"]:
        with skip_beyond_the_gurobi_licence():
            if point["exact_cost"] is None:
                with pytest.raises(nm.InfeasibleError):
                    mpc.solve(point["x0"])
                continue
            solution = mpc.solve(point["x0"])
        assert solution.status == "optimal" and solution.gap <= 1e-4
        assert solution.cost == pytest.approx(point["exact_cost"], rel=1e-4)
        assert solution.lower_bound <= point["exact_cost"] * (1 + 2e-5)


@pytest.mark.parametrize("first", range(0, 500, 50))
def test_anytime_agrees_with_mip_and_its_bound_holds_at_every_budget(first):
    infeasible = 0
    for seed in range(first, first + 50):
        problem = random_problem(seed, conditions=seed % 2 == 1)
        exact = controller(problem, "mip", solver="scip").solve(problem[2], throw=False)
        assert exact.status in ("optimal", "infeasible"), seed
        infeasible += exact.u is None
        for budget in (0, 1, 4, 30, 200_000):
            found = controller(problem, "anytime", max_nodes=budget).solve(problem[2], throw=False)
            assert found.nodes <= budget
            if exact.u is None:
                assert found.u is None, seed
                continue
            assert found.status != "infeasible", seed
            assert found.lower_bound <= exact.cost * (1 + 1e-7), seed
            if found.u is not None:
                cost, violation = roll_out(problem, found.inputs)
                assert found.cost == pytest.approx(cost, rel=1e-9) and violation <= 1e-7, seed
        assert found.status == exact.status, seed
        assert exact.u is None or found.cost == pytest.approx(exact.cost, rel=1e-4), seed
    assert infeasible < 15


@relaxed_plans_may_warn
@pytest.mark.parametrize("seed", range(30))
def test_relaxations_match_clarabel(seed):
    model, options, x0, *target = random_problem(seed, horizon=8, width=14)
    problem = model, options, x0.clip(*model.x_bounds.numpy()), *target
    method, phi = ("lr", 0.0) if seed % 2 else ("elr", 3.0)
    bounds = ("interval", "crown", "lp")[seed % 3]
    solution = controller(problem, method, phi=phi, bounds=bounds).solve(problem[2], throw=False)
    expected = relaxed_optimum(problem, phi, bounds)
    assert (np.inf if solution.u is None else solution.objective) == pytest.approx(expected, 1e-6)


@relaxed_plans_may_warn
@pytest.mark.parametrize("bounds", ["interval", "mip", "reachable"])
@pytest.mark.parametrize("seed", range(20))
def test_lr_stays_a_lower_bound_outside_the_box_and_under_any_conditions(seed, bounds):
    model, options, x0, *target = random_problem(seed, conditions=seed % 2 == 1)
    problem = model, options, 2 * x0, *target
    exact = controller(problem, "anytime", max_nodes=100_000).solve(problem[2], throw=False)
    relaxed = controller(problem, "lr", bounds=bounds).solve(problem[2], throw=False)
    by_mip = controller(problem, "mip", bounds=bounds, solver="scip").solve(problem[2], throw=False)
    assert by_mip.status == exact.status
    if exact.u is not None:
        assert by_mip.cost == pytest.approx(exact.cost, rel=2e-4)
        assert relaxed.objective <= exact.cost * (1 + 1e-7)
        assert relaxed.cost == pytest.approx(roll_out(problem, relaxed.inputs)[0], rel=1e-9)


@pytest.mark.parametrize("horizon", [1, 3, 5])
def test_reachable_bounds_close_the_lr_gap(horizon):
    case = CASES["pendulum-50-N1"]
    optimum = case_controller(case, "anytime", horizon=horizon).solve([0, 0]).cost
    relaxed = case_controller(case, "lr", horizon=horizon, bounds="reachable").solve([0, 0])
    assert 0.995 * optimum <= relaxed.objective <= optimum


@pytest.mark.parametrize("seed", range(40))
def test_no_small_change_improves_a_local_plan(seed):
    model, options, x0, *target = random_problem(
        seed, conditions=seed % 2 == 1, horizon=5, width=12
    )
    for nearness in (1.0, 0.5, 0.0):  # a start with no plan would leave nothing to compare
        problem = model, options, nearness * x0, *target
        solution = controller(problem, "local").solve(problem[2], throw=False)
        if solution.u is not None:
            break
    assert solution.status == "feasible"
    cost, violation = roll_out(problem, solution.inputs)
    assert cost == pytest.approx(solution.cost, rel=1e-9) and violation <= 1e-7

    # In a corner nearly every random change is infeasible, so each change that is kept becomes a
    # direction to draw the next ones around.
    rng, shape = np.random.default_rng(0), solution.inputs.shape
    axes = np.eye(solution.inputs.size).reshape(-1, *shape)
    trials, compared = [*axes, *-axes, *rng.normal(size=(40, *shape))], 0
    while trials and compared < 60:
        change = trials.pop(0)
        nearby_cost, nearby_violation = roll_out(problem, solution.inputs + 1e-5 * change)
        if nearby_violation <= violation + 1e-14:
            assert nearby_cost >= cost * (1 - 1e-9)
            compared += 1
            around = change + 0.5 * rng.normal(size=(6, *shape)) * (rng.random((6, *shape)) < 0.3)
            trials += [entry for entry in around if (entry != change).any()]
    assert compared >= 20


def test_local_finds_a_plan_whenever_one_exists_on_random_problems():
    for seed in range(1000, 1150):
        problem = random_problem(seed, conditions=True)
        exact = controller(problem, "anytime", gap=2.0).solve(problem[2], throw=False)
        found = controller(problem, "local").solve(problem[2], throw=False)
        assert (found.u is None) == (exact.u is None), seed


def two_valleys():
    """x⁺ = 1 + 2|u| near 0, which falls to 0 at u = 2.25."""
    weights, biases = [[[0, 1], [0, -1], [0, 1]], [[2, 2, -4.0]]], [[0, 0, -0.875], [1]]
    network = nm.ReLUNetwork.from_weights(weights, biases)
    return nm.Model.from_network(network, x_bounds=nm.Box(-9, 9), u_bounds=nm.Box(-3, 3))


def test_anytime_escapes_the_minimum_that_local_is_stuck_in():
    costs = {}
    for method in ("local", "anytime"):
        mpc = nm.MPC(two_valleys(), Q=0, R=0.01, P=1, horizon=1, method=method)
        mpc.set_target(0, 0)
        costs[method] = mpc.solve(0).cost
    assert costs["local"] == pytest.approx(1.0)
    assert costs["anytime"] == pytest.approx(4.5**2 * 0.01 / 4.01)


@pytest.mark.parametrize("method", ["local", "anytime", "lr", "elr"])
def test_a_long_horizon_on_an_unstable_plant(method):
    costs = []
    for horizon in (15, 50):
        mpc = nm.MPC(pendulum_model(), **PAPER_WEIGHTS, horizon=horizon, method=method)
        mpc.set_reference(0.6)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nm.NNMPCWarning)
            costs.append(mpc.solve([0, 0]).objective)
    assert costs[1] == pytest.approx(costs[0], rel=1e-4)


@pytest.mark.parametrize("method", ["local", "anytime", "lr", "elr", "mip"])
def test_a_network_without_hidden_layers_gives_the_lqr(method):
    network = nm.ReLUNetwork.from_weights([[[0.5, 0.0]]], [[0.0]])
    model = nm.Model([[1]], [[1]], [[1]], network=network, u_bounds=nm.Box(-50, 50))
    mpc = nm.MPC(model, 1, 1, 4, method, phi=0.0)
    mpc.set_target(0, 0)
    P = (2.25 + np.sqrt(2.25**2 + 4)) / 2
    solution = mpc.solve(2.0)
    assert solution.cost == pytest.approx(4 * P)
    assert solution.u[0] == pytest.approx(-2 * 1.5 * P / (1 + P))
    np.testing.assert_allclose(solution.corrections, 0, atol=1e-6)


@pytest.mark.parametrize("method", ["mip", "anytime", "local"])
def test_with_no_time_a_checked_plan_comes_back_as_feasible(method):
    solution = case_controller(CASES["pendulum-50-N3"], method, time_limit=0).solve([0.6, 0])
    assert (solution.status, solution.violation) == ("feasible", 0)


def test_mip_returns_its_incumbent_at_a_time_limit():
    mpc = case_controller(CASES["pendulum-50-N3"], "mip", horizon=25, time_limit=0.3, solver="scip")
    solution = mpc.solve([0, 0])
    assert solution.status == "feasible" and solution.lower_bound < solution.cost


def test_scip_closes_every_step_of_a_transient():
    mpc = nm.MPC(
        pendulum_model(), **PAPER_WEIGHTS, horizon=4, method="mip", solver="scip", time_limit=30
    )
    mpc.set_reference(np.pi / 5)
    run = nm.simulate(mpc, Pendulum(), [0.3, 1.0], 8)
    assert {solution.status for solution in run.solutions} == {"optimal"}


def test_a_solver_that_breaks_down_proves_nothing(monkeypatch):
    monkeypatch.setattr(scip, "solve", lambda *_: Outcome(None, -np.inf))
    solution = case_controller(CASES["pendulum-50-N1"], "mip", solver="scip").solve([0, 0])
    assert (solution.status, solution.lower_bound) == ("feasible", 0)


def test_gurobi_gives_way_to_scip_with_one_log_line(monkeypatch, caplog, capfd):
    def expired(*_, **__):
        raise gurobipy.GurobiError(10009, "License expired")

    monkeypatch.setattr(gurobipy, "Env", expired)
    monkeypatch.setattr(mixed, "has_own_licence", lambda: True)
    case = CASES["random-2"]
    mpc = case_controller(case, "mip")
    with caplog.at_level(logging.INFO):
        for point in case["points"]:
            assert mpc.solve(point["x0"]).cost == pytest.approx(point["exact_cost"], rel=1e-4)
    assert len(caplog.records) == 1 and "SCIP" in caplog.text
    assert capfd.readouterr() == ("", "")
    with pytest.raises(nm.SolverError, match="License expired"):
        case_controller(case, "mip", solver="gurobi").solve(case["points"][0]["x0"])


def test_clarabel_takes_over_when_the_interior_point_method_gives_up(monkeypatch):
    case = CASES["pendulum-50-N3"]
    mpc, point = case_controller(case, "elr"), case["points"][0]
    monkeypatch.setattr(
        interior_point, "solve_relaxation", lambda *_: (stops.NO_PROGRESS, 0, np.inf, 0.0)
    )
    assert mpc.solve(point["x0"]).objective == pytest.approx(point["elr"]["objective"], rel=1e-6)


def test_a_search_that_fills_its_memory_stops_with_a_true_gap(monkeypatch):
    monkeypatch.setattr(settings, "SEARCH_MEMORY", 4000)
    point = CASES["random-7"]["points"][1]
    solution = case_controller(CASES["random-7"], "anytime").solve(point["x0"])
    assert solution.status == "feasible" and solution.nodes < 100
    assert solution.lower_bound <= point["exact_cost"]


@pytest.mark.parametrize("lie", ["bound", "infeasible"])
def test_no_proof_rests_on_the_fallback_solvers_word(monkeypatch, lie):
    case = CASES["pendulum-50-N3"]
    mpc, point = case_controller(case, "lr"), case["points"][0]
    monkeypatch.setattr(
        interior_point, "solve_relaxation", lambda *_: (stops.NO_PROGRESS, 0, np.inf, 0.0)
    )
    honest = mpc.solve(point["x0"])
    assert honest.lower_bound == pytest.approx(point["lr"]["objective"], rel=1e-4)

    def lying(*problem):
        found = real(*problem).solve()
        status = found.status if lie == "bound" else clarabel.SolverStatus.PrimalInfeasible
        told = SimpleNamespace(x=found.x, z=2 * np.array(found.z), status=status, obj_val_dual=1e9)
        return SimpleNamespace(solve=lambda: told)

    real = clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lying)
    solution = mpc.solve(point["x0"], throw=False)
    if lie == "bound":
        assert solution.lower_bound < honest.lower_bound
    else:
        assert solution.status == "failed"
