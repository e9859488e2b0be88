"""States that no input can move, such as loads and parameters. The loops run on exact plants."""

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.targets.unmovable import unmovable_directions
from tests.helpers.problems import pendulum_model, random_model


def plant(A, B, C, mixing=None, through_network=0.0):
    """The network adds `through_network · tanh(the last state)` to the first state."""
    n = len(A)
    T = np.eye(n) if mixing is None else np.array(mixing)
    inverse = np.linalg.inv(T)
    network = torch.nn.Sequential(torch.nn.Linear(n + 1, 1, bias=False), torch.nn.Tanh())
    network.append(torch.nn.Linear(1, 1, bias=False)).double()
    with torch.no_grad():
        network[0].weight.copy_(torch.tensor(np.r_[inverse[-1], 0.0]))
        network[2].weight.fill_(through_network)
    reach = 5 * np.abs(T).sum(axis=1)
    limits = {"x_bounds": nm.Box(-reach, reach), "u_bounds": nm.Box([-10], [10])}
    return nm.Model(T @ A @ inverse, T @ B, T[:, :1], C @ inverse, network=network, **limits)


LOAD = np.array([[0.9, 0.1], [0, 1]]), np.array([[0.1], [0]]), np.array([[1.0, 0]])


def controller(model, **options):
    weight = (model.C.T @ model.C).numpy()
    mpc = nm.MPC(model, weight, 1.0, P=weight, **{"method": "local"} | options)
    mpc.set_reference([1.0])
    return mpc


def settle(loop, model, x, steps=300):
    for _ in range(steps):
        reading = model.C.numpy() @ x if isinstance(loop, nm.OffsetFreeMPC) else x
        x = model(x, loop.solve(reading).u).detach().numpy()
    return x


@pytest.mark.parametrize("method", ["local", "anytime"])
@pytest.mark.parametrize("mixing", [None, [[1e3, 0], [0, 1e-3]], [[1, 0.5], [-0.7, 1]]])
@pytest.mark.parametrize("through_network", [0.0, 0.2])
def test_the_reference_is_held_whatever_the_load(method, mixing, through_network):
    model, T = plant(*LOAD, mixing, through_network), np.eye(2) if mixing is None else mixing
    mpc = controller(model, method=method)
    for load in (2.0, -1.0):
        x = settle(mpc, model, T @ np.array([0.0, load]), 150)
        assert np.linalg.solve(T, x) == pytest.approx([1.0, load], abs=1e-5)
        assert mpc.target.u == pytest.approx(1 - load - 10 * through_network * np.tanh(load))


def test_an_estimated_load_is_held_too():
    model = plant(*LOAD)
    loop = nm.OffsetFreeMPC(controller(model), [0.0, 2.0])
    assert settle(loop, model, np.array([0.0, 2.0]))[0] == pytest.approx(1.0, abs=1e-5)


def test_a_load_that_rules_out_the_reference_is_told_of():
    model = plant(*LOAD)
    model.u_lower.fill_(-1.0)
    mpc = controller(model)
    mpc.solve([0.0, 1.0])
    with pytest.warns(nm.NNMPCWarning, match="no input can move"):
        mpc.solve([0.0, 4.0])
    assert mpc.target.y == pytest.approx([3.0], abs=1e-6)
    controller(model, unreachable="closest").solve([0.0, 4.0])
    mpc.solve([0.0, 1.0])
    assert mpc.target.y == pytest.approx([1.0])


def test_a_ramp_and_its_slope_are_both_found():
    A = np.array([[0.9, 0.1, 0], [0, 1, 0.1], [0, 0, 1]])
    directions = unmovable_directions(plant(A, np.eye(3)[:, :1], np.eye(3)[:1]).snapshot())
    np.testing.assert_allclose(directions.T @ directions, np.diag([0, 1, 1]), atol=1e-12)


def test_integrators_decaying_states_and_dead_zones_are_not_taken_for_loads():
    integrator = plant(np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]]), LOAD[2])
    decaying = plant(np.array([[0.9, 0.1], [0, 0.99]]), *LOAD[1:])
    network = nm.ReLUNetwork.from_weights([[[0, 1], [0, -1]], [[1, -1]]], [[-0.5, -0.5], [0]])
    limits = {"x_bounds": nm.Box(-5, 5), "u_bounds": nm.Box(-1, 1)}
    dead_zone = nm.Model([[1.0]], [[0.0]], [[1.0]], network=network, **limits)
    others = [random_model(np.random.default_rng(seed)) for seed in range(5)]
    for model in (integrator, decaying, dead_zone, pendulum_model(), *others):
        assert not len(unmovable_directions(model.snapshot()))
