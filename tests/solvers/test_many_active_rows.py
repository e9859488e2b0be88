"""Loops on linear plants with many active rows, against DAQP on the condensed problem."""

import copy

import daqp
import numpy as np
import pytest
from scipy.linalg import block_diag

import nnmpc_torch as nm
from nnmpc_torch.solvers.qp import program

LIMITS = ("inputs", "states", "rates", "soft", "soft rates")


def linear_model(rng, n, m, u_limit, x_limit, unit=1.0):
    """Return slow rotations, which weak inputs take long to bring to rest."""
    skew = rng.normal(size=(n, n))
    A = np.linalg.solve(np.eye(n) - 0.1 * (skew - skew.T), 0.995 * np.eye(n))
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, n + m))], [[0.0]])
    return nm.Model(
        A,
        0.1 * unit * rng.normal(size=(n, m)),
        np.zeros((n, 1)),
        network=silent,
        x_bounds=nm.Box(-unit * x_limit, unit * x_limit),
        u_bounds=nm.Box([-u_limit] * m, [u_limit] * m),
    )


def condensed_optimum(plant, Q, R, horizon, x0, goal, previous, rate, soft):
    """Return the optimal inputs and cost, or None. Each limited state and step has a slack."""
    m, steps = plant.m, range(horizon)
    powers = [np.linalg.matrix_power(plant.A, k) for k in range(horizon + 1)]
    free = np.concatenate([power @ x0 for power in powers[1:]])
    forced = np.block([[powers[max(i - j, 0)] @ plant.B * (j <= i) for j in steps] for i in steps])
    weight, error = block_diag(*[Q] * horizon), free - np.tile(goal, horizon)
    hessian = forced.T @ weight @ forced + block_diag(*[R] * horizon)
    gradient = forced.T @ weight @ error
    upper, lower = np.tile(plant.u_upper, horizon), np.tile(plant.u_lower, horizon)
    limited = np.isfinite(np.tile(plant.x_upper, horizon))
    rows = np.r_[forced[limited], -forced[limited]]
    levels = np.r_[np.tile(plant.x_upper, horizon) - free, free - np.tile(plant.x_lower, horizon)]
    levels, slacks = levels[np.tile(limited, 2)], limited.sum() if soft else 0
    if soft:
        rows = np.c_[rows, -np.tile(np.eye(slacks), (2, 1))]
        hessian = block_diag(hessian, soft * np.eye(slacks))
        gradient = np.r_[gradient, np.full(slacks, soft / 2)]
        upper, lower = np.r_[upper, np.full(slacks, 1e30)], np.r_[lower, np.zeros(slacks)]
    if rate:
        changes = np.eye(horizon * m, horizon * m + slacks) - np.eye(
            horizon * m, horizon * m + slacks, -m
        )
        first = np.r_[previous, np.zeros((horizon - 1) * m)]
        rows, levels = np.r_[rows, changes, -changes], np.r_[levels, rate + first, rate - first]
    lower = np.r_[lower, np.full(len(levels), -1e30)]
    found, _, flag, _ = daqp.solve(
        hessian, gradient, rows, np.r_[upper, levels], lower, primal_tol=1e-10, iter_limit=10**5
    )
    assert flag in (1, -1)
    cost = found @ hessian @ found + 2 * gradient @ found + error @ weight @ error
    return (found[: horizon * m].reshape(horizon, m), cost) if flag == 1 else None


def crowded_case(limits, seed, horizon=30):
    rng = np.random.default_rng(seed)
    n, m, unit = int(rng.integers(3, 7)), int(rng.integers(2, 4)), 10.0 ** rng.integers(-2, 3)
    x_limit = np.full(n, np.inf)
    if limits == "states" or "soft" in limits:
        x_limit[:2] = 0.3
    model = linear_model(rng, n, m, 0.1 if limits == "inputs" else 3.0, x_limit, unit)
    x0, goal = unit * rng.uniform(-1, 1, n), 2 * unit * rng.choice([-1.0, 1.0], n)
    if limits == "states":
        x0 *= 0.1
    Q, R = np.diag(10 ** rng.uniform(-1, 2, n)) / unit**2, np.diag(10 ** rng.uniform(-2, 0, m))
    rate = 0.02 if "rates" in limits else None
    soft = 10 ** rng.uniform(0, 3) / unit if "soft" in limits else None
    rate_bounds = rate and nm.Box([-rate] * m, [rate] * m)
    mpc = nm.MPC(model, Q, R, horizon, "local", P=Q, soft=soft, rate_bounds=rate_bounds)
    mpc.set_target(goal, np.zeros(m))
    plant = model.snapshot()

    def optimum(x, previous):
        return condensed_optimum(plant, Q, R, horizon, x, goal, previous, rate, soft)

    return mpc, plant, x0, optimum


def workspace(mpc):
    return mpc._loop._solver.sqp.subproblem


@pytest.mark.parametrize("limits", LIMITS)
def test_cold_and_warm_solves_match_daqp_and_seldom_need_the_dense_method(limits):
    by_stages = given_up = solves = 0
    for seed in range(8):
        mpc, plant, x, optimum = crowded_case(limits, seed)
        previous, rng = np.zeros(plant.m), np.random.default_rng(seed)
        for _ in range(4):
            solution, truth = mpc.solve(x, throw=False), optimum(x, previous)
            assert (solution.u is None) == (truth is None)
            if truth is None:
                break
            assert solution.cost - solution_offset(mpc, x) == pytest.approx(truth[1], rel=1e-7)
            np.testing.assert_allclose(solution.inputs, truth[0], atol=1e-5)
            given_up += workspace(mpc).method == program.DUAL_ONLY
            by_stages += workspace(mpc).method == program.PRIMAL_DUAL
            solves += 1
            previous = solution.u
            x = solution.states[1] * (1 + 0.01 * rng.normal(size=plant.n))
    assert by_stages > solves / 2 > 8 and given_up <= solves / 10


def solution_offset(mpc, x):
    """Return the cost of the present state, which the condensed problem leaves out."""
    error = x - mpc.target.x
    return error @ mpc.P @ error


@pytest.mark.interpreted
@pytest.mark.parametrize("limits", ["inputs", "soft rates"])
def test_a_short_crowded_loop_matches_daqp(limits):
    mpc, plant, x, optimum = crowded_case(limits, 1, horizon=16)
    previous = np.zeros(plant.m)
    for _ in range(2):
        solution = mpc.solve(x)
        np.testing.assert_allclose(solution.inputs, optimum(x, previous)[0], atol=1e-5)
        previous, x = solution.u, solution.states[1]
    assert workspace(mpc).method == program.PRIMAL_DUAL


@pytest.mark.parametrize("horizon", [25, 400])
def test_a_saturated_warm_step_takes_a_few_factorisations_at_any_horizon(horizon):
    mpc, _, x, _ = crowded_case("inputs", 0, horizon)
    x = mpc.solve(x).states[1]
    before = workspace(mpc).rows.factorisations
    for _ in range(10):
        x = mpc.solve(x).states[1]
        assert workspace(mpc).qp.active > horizon
    assert workspace(mpc).rows.factorisations - before <= 60


@pytest.mark.parametrize("method", ["local", "anytime"])
def test_far_soft_limits_stay_out_of_the_qp_and_change_nothing(method):
    model = linear_model(np.random.default_rng(0), 4, 2, 5.0, np.full(4, 10.0))
    plans = []
    for soft in (None, 100.0):
        mpc = nm.MPC(model, 1.0, 0.1, 20, method, soft=soft)
        mpc.set_target(np.zeros(4), np.zeros(2))
        plans.append(mpc.solve(np.full(4, 0.5)).inputs)
        assert workspace(mpc).qp.active == workspace(mpc).qp.entered == 0
    np.testing.assert_allclose(*plans, atol=1e-12)


@pytest.mark.parametrize("limits", ["inputs", "soft"])
def test_a_saved_crowded_loop_goes_on_bit_for_bit(limits, tmp_path):
    mpc, _, x, _ = crowded_case(limits, 2)
    for _ in range(3):
        x = mpc.solve(x).states[1]
    mpc.save(tmp_path / "controller.pt")
    twins = nm.MPC.load(tmp_path / "controller.pt"), copy.deepcopy(mpc)
    for _ in range(3):
        solution = mpc.solve(1.01 * x)
        for twin in twins:
            np.testing.assert_array_equal(twin.solve(1.01 * x).inputs, solution.inputs)
        x = solution.states[1]
    assert workspace(mpc).method == program.PRIMAL_DUAL


FEATURES = {
    "held inputs": {"control_horizon": 12},
    "rate weight": {"rate_weight": 1.0},
    "polytope": {"constraints": nm.Polytope([[1, 1, 0, 1, 0], [-1, 0, 1, 0, 0]], [0.8, 0.9])},
    "soft terminal set": {"terminal": "local", "soft": 10.0},
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("kinked", [False, True])
def test_both_ways_to_solve_agree_on_other_rows(feature, kinked):
    """The dual method, which is tested against DAQP, is the truth here."""
    factorisations = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        model = linear_model(rng, 3, 2, 0.1, np.full(3, 3.0))
        if kinked:
            weights = [rng.normal(size=(6, 5)), rng.normal(size=(1, 6))]
            network = nm.ReLUNetwork.from_weights(weights, [-rng.uniform(0.1, 1, 6), [0.0]])
            limits = {"x_bounds": model.x_bounds, "u_bounds": model.u_bounds}
            model = nm.Model(model.A, model.B, np.full((3, 1), 1e-3), network=network, **limits)
        pair = [nm.MPC(model, 1.0, 0.01, 30, "local", **FEATURES[feature]) for _ in range(2)]
        for mpc in pair:
            mpc.set_target(np.zeros(3), np.zeros(2))
        workspace(pair[1]).crowd = 10**6
        x = rng.uniform(-0.5, 0.5, 3)
        for _ in range(3):
            ours, truth = (mpc.solve(x, throw=False) for mpc in pair)
            assert ours.status == truth.status
            if truth.u is not None:
                assert ours.cost == pytest.approx(truth.cost, rel=1e-6)
                x = truth.states[1]
        factorisations += workspace(pair[0]).rows.factorisations
        assert workspace(pair[1]).rows.factorisations == 0
    assert factorisations > 0
