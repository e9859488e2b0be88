"""Every activation, graph shape and problem feature, against brute force and other solvers."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize

import nnmpc_torch as nm
from tests.helpers.features import Featured
from tests.helpers.networks import ACTIVATIONS, SHAPES
from tests.helpers.shell import shell

EVERY_NETWORK = list(itertools.product(ACTIVATIONS, SHAPES))


def brute_force(case):
    """The least cost on a grid over the free inputs, with its best points refined."""
    lower, upper = case.free_input_box()
    side = {1: 2001, 2: 161, 3: 35}[len(lower)]
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, side).T), -1).reshape(-1, len(lower))

    def cost(free):
        total, excess = case.replay(case.spread(free))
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
        cost, excess = case.replay(solution.inputs)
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
        assert ours.cost == pytest.approx(case.replay(theirs.inputs)[0], rel=2e-4, abs=1e-6)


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
            lambda free, case=case: case.replay(case.spread(free))[0],
            free,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda v, case=case: -case.rows(case.spread(v))},
            bounds=np.c_[free - 0.01, free + 0.01],
        )
        if case.replay(case.spread(found.x))[1] <= 1e-9:
            compared += 1
            assert found.fun >= solution.cost - 1e-3 * max(abs(solution.cost), 1), seed
    assert compared >= 3


def test_mip_refuses_a_smooth_layer_by_name():
    with pytest.raises(nm.UnsupportedLayerError, match=r"SiLU.*anytime"):
        Featured(0, "silu", "residual").solve("mip")


def sampled_cost(case):
    """The least cost of some random plans that hold. If it is finite, there is a plan to find."""
    rng, (lower, upper) = np.random.default_rng(0), case.free_input_box()
    free = rng.uniform(lower, upper, (1000, len(lower))) * rng.random((1000, 1))
    cost, excess = case.replay(case.spread(free))
    return cost[excess < 0].min(initial=np.inf)


def wrong_slopes(case, method, **options):
    """The arguments of the layer whose gradients miss a central difference, with both slopes."""
    layer, arguments = case.layer(method, **options)
    leaves = case.leaves(layer, arguments)
    rng = np.random.default_rng(0)

    def loss():
        with warnings.catch_warnings(action="ignore", category=nm.NNMPCWarning):
            out = layer(**arguments)
        return out.inputs.sin().sum() + out.states.cos().sum() + 0.1 * out.objective

    centre = loss()
    assert centre.isfinite()
    found = torch.autograd.grad(centre, list(leaves.values()), materialize_grads=True)
    wrong = {}
    for (name, leaf), gradient in zip(leaves.items(), found, strict=True):
        direction = torch.tensor(rng.normal(size=leaf.shape)) * (leaf != 0) * leaf.isfinite()
        slope, original = (gradient * direction).sum().item(), leaf.detach().clone()
        for step in (1e-5, 1e-6, 1e-4):
            ends = []
            with torch.no_grad():
                for signed in (step, -step):
                    leaf.copy_(original + signed * direction)
                    ends.append(loss())
                leaf.copy_(original)
            difference = (ends[0] - ends[1]).item() / (2 * step)
            if abs(slope - difference) <= 2e-4 * abs(difference) + 2e-5:
                break
        else:
            wrong[name] = slope, difference
    return wrong


@pytest.mark.parametrize(("activation", "shape"), EVERY_NETWORK)
def test_the_layer_matches_finite_differences(activation, shape):
    index = EVERY_NETWORK.index((activation, shape))
    for seed in range(100 * index, 100 * (index + 1)):
        case = Featured(seed, activation, shape, inputs=1 + seed % 2, horizon=3)
        if sampled_cost(case) < np.inf:
            break
    bounds = ("crown", "reachable", "interval")[seed // 2 % 3]
    for method in ("local", ("lr", "elr", "anytime")[index % 3]):
        assert not wrong_slopes(case, method, bounds=bounds), (method, seed)


@pytest.mark.parametrize("seed", range(12))
def test_the_layer_solves_the_controllers_problem(seed):
    case = Featured(seed, *EVERY_NETWORK[4 * seed], horizon=3)
    known = sampled_cost(case)
    for method in ("anytime", "lr", "elr"):
        solution, (layer, arguments) = case.solve(method), case.layer(method)
        with warnings.catch_warnings(action="ignore", category=nm.NNMPCWarning):
            out = layer(**arguments)
        assert out.ok == (solution.u is not None)
        if not out.ok:
            assert known == np.inf and solution.status == "infeasible"
            continue
        objective = out.objective.item()
        assert objective == pytest.approx(solution.objective, rel=2e-4, abs=1e-6)
        if method != "elr":  # whose objective has a penalty added
            assert objective <= known + 2e-4 * abs(known)
        if method == "anytime":
            cost, excess = case.replay(out.inputs.detach().numpy())
            assert objective == pytest.approx(cost, rel=1e-7) and excess <= 1e-7


def test_kernels_give_the_same_answers_as_plain_python(tmp_path):
    script = (
        "from tests.helpers.features import Featured; import nnmpc_torch.compiled.jit as jit;"
        "case = Featured(3, 'tanh', 'mixed', inputs=1, horizon=2);"
        "found = [case.solve(m, max_nodes=3).objective for m in ('local', 'anytime', 'elr')];"
        "found += [case.gradient_by_start(m) for m in ('local', 'lr')];"
        "print(jit.INTERPRETED, *found)"
    )
    interpreted, *found = shell(
        f'NUMBA_DISABLE_JIT=1 python -c "{script}"', tmp_path
    ).stdout.split()
    case = Featured(3, "tanh", "mixed", inputs=1, horizon=2)
    expected = [case.solve(m, max_nodes=3).objective for m in ("local", "anytime", "elr")]
    expected += [case.gradient_by_start(method) for method in ("local", "lr")]
    assert interpreted == "True"
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-6)
