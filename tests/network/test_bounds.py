import itertools
import time

import cvxpy as cp
import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.problems import random_network

METHODS = ("interval", "crown", "lp", "mip")


def pre_activations(network, z):
    values, z = [], torch.as_tensor(z)
    for weight, bias in network.affine_layers():
        values.append((z @ weight.T + bias).detach().numpy())
        z = torch.as_tensor(values[-1]).relu()
    return values


def boxes(bounds):
    return [box.numpy() for box in (*bounds.layers, bounds.output)]


@pytest.mark.parametrize("kind", ["plain", "point", "flat", "stable", "scaled"])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_are_sound_and_nested(kind, seed):
    rng = np.random.default_rng(seed)
    network = random_network(rng, [3, 6, 5, 4, 2])
    centre = rng.normal(size=3)
    radius = rng.uniform(0.5, 2, 3) * {"point": 0, "flat": np.array([1, 0, 1])}.get(kind, 1)
    with torch.no_grad():
        if kind == "stable":
            network.source[2].bias += torch.tensor([50, -50, 50, 50, -50])
        if kind == "scaled":
            for layer, gain in zip(network.source[::2], (1e5, 1e-7, 1e4, 1e-3), strict=True):
                layer.weight *= gain * torch.tensor(10 ** rng.uniform(-2, 2, (len(layer.bias), 1)))
    corners = np.array(list(itertools.product([-1, 1], repeat=3)))
    z = centre + radius * np.vstack([corners, rng.uniform(-1, 1, (3000, 3))])
    found = [boxes(network.bounds(nm.Box(centre - radius, centre + radius), m)) for m in METHODS]
    for values, *sides in zip(pre_activations(network, z), *found, strict=True):
        for (lower, upper), (inner_lower, inner_upper) in itertools.pairwise(sides):
            assert (lower <= inner_lower).all() and (inner_upper <= upper).all()
        assert (sides[-1][0] <= values).all() and (values <= sides[-1][1]).all()


@pytest.mark.parametrize("seed", range(3))
def test_mip_bounds_are_attained(seed):
    network = random_network(np.random.default_rng(seed), [1, 7, 6, 2])
    grid = np.linspace(-2, 2, 400_001)[:, None]
    found = boxes(network.bounds(nm.Box(-2, 2), "mip"))
    for values, (lower, upper) in zip(pre_activations(network, grid), found, strict=True):
        np.testing.assert_allclose([lower, upper], [values.min(0), values.max(0)], atol=5e-5)


@pytest.mark.parametrize("budget", [0.0, 0.3])
def test_a_spent_budget_leaves_sound_bounds(budget):
    rng = np.random.default_rng(0)
    network = random_network(rng, [4, 40, 40, 40, 1])
    started = time.perf_counter()
    bounds = network.bounds(nm.Box([-2] * 4, [2] * 4), "mip", time_limit=budget)
    assert time.perf_counter() - started < 60  # the full solve would take hours
    sampled = pre_activations(network, rng.uniform(-2, 2, (5000, 4)))
    for values, (lower, upper) in zip(sampled, boxes(bounds), strict=True):
        assert (lower <= values).all() and (values <= upper).all()


def test_crown_is_batched_and_differentiable():
    rng = np.random.default_rng(1)
    network = random_network(rng, [2, 5, 5, 1])
    lower = torch.tensor(rng.normal(size=(3, 2)), requires_grad=True)
    batch = network.bounds(nm.Box(lower, lower + 1)).output.upper
    torch.testing.assert_close(
        batch[1], network.bounds(nm.Box(lower[1], lower[1] + 1)).output.upper
    )
    assert torch.autograd.gradcheck(lambda a: network.bounds(nm.Box(a, a + 1)).output.upper, lower)


@pytest.mark.parametrize("kind", ["big_m", "triangle"])
def test_encodings_hold_the_network_at_a_pinned_input(kind):
    rng = np.random.default_rng(2)
    network = random_network(rng, [3, 6, 6, 1])
    bounds = network.bounds(nm.Box([-1] * 3, [1] * 3))
    z = cp.Variable(3)
    encoding = network.encode(2 * z, bounds, kind)
    for point in rng.uniform(-1, 1, (3, 3)):
        pinned = [*encoding.constraints, 2 * z == point]
        low, high = (
            cp.Problem(goal(encoding.output[0]), pinned).solve(solver="HIGHS")
            for goal in (cp.Minimize, cp.Maximize)
        )
        assert low - 1e-6 <= network(point).item() <= high + 1e-6
        assert (high - low < 1e-5) == (kind == "big_m")


def test_stable_neurons_cost_no_variable():
    network = nm.ReLUNetwork.from_weights([[[1], [1], [1]], [[1, 1, 1]]], [[5, -5, 0], [0]])
    encoding = network.encode(cp.Variable(1), network.bounds(nm.Box(-1, 1)), "big_m")
    variables = cp.Problem(cp.Minimize(encoding.output[0]), encoding.constraints).variables()
    assert sum(variable.size for variable in variables) == 3  # z, one neuron and its binary


def test_stored_bounds_open_and_stale_ones_are_refused(tmp_path):
    network = random_network(np.random.default_rng(3), [2, 4, 1])
    made = network.bounds(nm.Box([-1, -1], [1, 1]), "lp")
    made.save(tmp_path / "bounds.pt")
    loaded = nm.Bounds.load(tmp_path / "bounds.pt")
    np.testing.assert_array_equal(loaded.layers[0].numpy(), made.layers[0].numpy())
    network.encode(cp.Variable(2), loaded)
    network.source[0].bias.data += 1e-9
    with pytest.raises(nm.StaleBoundsError):
        network.encode(cp.Variable(2), loaded)


def test_pruning_removes_dead_neurons_exactly():
    rng = np.random.default_rng(4)
    network = random_network(rng, [2, 8, 8, 2])
    network.source[0].bias.data[:3] = -100
    small = network.pruned(network.bounds(nm.Box([-1, -1], [1, 1])))
    z = rng.uniform(-1, 1, (500, 2))
    assert len(small.layers[0].bias) <= 5
    torch.testing.assert_close(small(z), network(z))


def test_the_penalties_have_their_closed_form():
    network = nm.ReLUNetwork.from_weights([[[1], [1]], [[2, 1]]], [[0, 5], [0]])
    instability, width = network.relaxation_penalty(nm.Box(-1, 3))
    assert instability.item() == pytest.approx(2 * 0.75)
    assert width.item() == pytest.approx(14 - 4)


@pytest.mark.parametrize(
    ("box", "method", "message"),
    [
        (([0, 0], [1, np.inf]), "crown", "finite"),
        (([0], [1]), "crown", r"\(\.\.\., 2\)"),
        (([0, 0], [1, 1]), "crwon", "Did you mean 'crown'"),
        (([0, 2], [1, 1]), "crown", "cross"),
        (([0, np.nan], [1, 1]), "crown", "NaN"),
    ],
)
def test_bad_requests_are_refused(box, method, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        random_network(np.random.default_rng(0), [2, 3, 1]).bounds(nm.Box(*box), method)
