"""The layer on every activation, graph shape and problem feature."""

import warnings

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.features import Featured
from tests.helpers.networks import EVERY_NETWORK


def sampled_cost(case):
    """The least cost of some random plans that hold. If it is finite, there is a plan to find."""
    rng, (lower, upper) = np.random.default_rng(0), case.free_input_box()
    free = rng.uniform(lower, upper, (1000, len(lower))) * rng.random((1000, 1))
    cost, excess = case.roll_out(case.spread(free))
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
            cost, excess = case.roll_out(out.inputs.detach().numpy())
            assert objective == pytest.approx(cost, rel=1e-7) and excess <= 1e-7
