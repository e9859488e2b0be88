"""Every activation, graph shape and problem feature, against brute force and other solvers."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import nnmpc_torch as nm
from tests.helpers.features import Featured
from tests.helpers.networks import EVERY_NETWORK, SHAPES


def brute_force(case):
    """The least cost on a grid over the free inputs, with its best points refined."""
    lower, upper = case.free_input_box()
    side = {1: 2001, 2: 161, 3: 35}[len(lower)]
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, side).T), -1).reshape(-1, len(lower))

    def cost(free):
        total, excess = case.roll_out(case.spread(free))
        return np.where(excess <= 0, total, np.inf)

    costs = cost(grid)
    best, radius = grid[np.argsort(costs)[:4]], (upper - lower) / side
    rng = np.random.default_rng(0)
    for _ in range(25 if costs.min() < np.inf else 0):
        near = (best[:, None] + radius * rng.uniform(-2, 2, (4, 100, len(lower)))).clip(
            lower, upper
        )
        near[:, 0], radius = best, 0.7 * radius
        best = near[range(4), cost(near).argmin(axis=1)]
    return cost(best).min()


@pytest.mark.parametrize(("activation", "shape"), EVERY_NETWORK)
def test_anytime_proves_the_optimum_that_brute_force_finds(activation, shape):
    proved = 0
    for seed in itertools.count(100 * EVERY_NETWORK.index((activation, shape))):
        case = Featured(seed, activation, shape, inputs=1, horizon=3)
        best, solution = brute_force(case), case.solve("anytime", max_nodes=200_000)
        if solution.status == "infeasible":
            assert best == np.inf, seed
            continue
        cost, excess = case.roll_out(solution.inputs)
        size = max(abs(cost), 1e-3)
        assert solution.status == "optimal" and solution.stop_reason == "gap_closed", seed
        assert solution.cost == pytest.approx(cost, rel=1e-9, abs=1e-12) and excess <= 1e-7, seed
        assert solution.lower_bound <= best + 1e-9 * size and cost <= best + 1e-4 * size, seed
        assert best == np.inf or cost >= best - 1e-2 * max(size, 1), seed
        relaxed = case.solve("lr")
        assert relaxed.lower_bound <= cost + 1e-9 * size, seed
        assert relaxed.lower_bound == pytest.approx(relaxed.objective, rel=1e-5, abs=1e-5), seed
        if (proved := proved + 1) == 2:
            return


@pytest.mark.parametrize("seed", range(40))
def test_mip_agrees_with_anytime_on_piecewise_linear_graphs(seed):
    case = Featured(seed, "relu", SHAPES[seed % len(SHAPES)], inputs=1 + seed % 2, horizon=3)
    ours, theirs = case.solve("anytime", max_nodes=200_000), case.solve("mip", solver="scip")
    assert ours.status == theirs.status != "failed"
    if ours.u is not None:
        assert ours.status == "optimal"
        assert ours.cost == pytest.approx(theirs.cost, rel=2e-4, abs=1e-6)
        assert ours.cost == pytest.approx(case.roll_out(theirs.inputs)[0], rel=2e-4, abs=1e-6)


@pytest.mark.parametrize(("activation", "shape"), EVERY_NETWORK[::3])
def test_lr_solves_the_envelopes_that_the_layers_export(activation, shape):
    seed = EVERY_NETWORK.index((activation, shape))
    case = Featured(seed, activation, shape, inputs=2, horizon=3, within_box=True)
    expected, solution = case.relaxed_optimum(), case.solve("lr")
    if expected == np.inf:
        assert solution.status == "infeasible"
    else:
        assert solution.objective == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("activation", ["tanh", "gelu", "sin"])
def test_local_ends_where_another_optimiser_gains_nothing(activation):
    compared = 0
    for seed in range(8):
        case = Featured(seed, activation, SHAPES[seed % len(SHAPES)], inputs=2, horizon=5)
        if (solution := case.solve("local")).u is None:
            continue
        free = solution.inputs[: case.options.get("control_horizon")].ravel()
        found = optimize.minimize(
            lambda free, case=case: case.roll_out(case.spread(free))[0],
            free,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda v, case=case: -case.rows(case.spread(v))},
            bounds=np.c_[free - 0.01, free + 0.01],
        )
        if case.roll_out(case.spread(found.x))[1] <= 1e-9:
            compared += 1
            assert found.fun >= solution.cost - 1e-3 * max(abs(solution.cost), 1), seed
    assert compared >= 3


def test_mip_refuses_a_smooth_layer_by_name():
    with pytest.raises(nm.UnsupportedLayerError, match=r"SiLU.*anytime"):
        Featured(0, "silu", "residual").solve("mip")
