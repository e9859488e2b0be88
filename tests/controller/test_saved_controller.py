"""A saved controller goes on as the original does."""

import copy
import pickle

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers import STORED
from tests.helpers.linear import X0, N, assert_optimal, controller, linear_model, optimum
from tests.helpers.networks import random_module
from tests.helpers.problems import pendulum_model

# `controller(SAVED, "elr", linear_model(2))`, saved in format 1.
STORED_FILE = STORED / "controller-v1.pt"
SAVED = {"Q": 2.0, "R": 0.3, "P": 3.0, "u_cost": [0.5, -1], "u_bounds": nm.Box([-1, 0], [0.2, 1])}


def reloaded(mpc, folder):
    mpc.save(folder / "mpc.pt")
    return nm.MPC.load(folder / "mpc.pt")


def everything(method):
    """Midway through a schedule, with every option set."""
    rng = np.random.default_rng(0)
    network = random_module(rng, 6, 1, "relu" if method == "mip" else "tanh", "residual", 3).float()
    mpc = nm.MPC(
        linear_model(2, network=network),
        [2, 1],
        [0, 0.1],
        np.int64(N),
        method,
        P="nominal" if method == "elr" else "local",
        phi=3.0,
        gap=1e-3,
        max_nodes=20,
        time_limit=100,
        solver="scip",
        Rs=[1, 2],
        rate_weight=[0.5, 0.2],
        constraints=nm.Polytope([[1, 0, 1, 0]], [1.3]),
        soft=[20, np.inf],
        unreachable="closest",
        control_horizon=np.int64(3),
        x_cost=[0.1, -0.2],
    )
    held, steady = rng.uniform(-0.2, 0.2, (8, 2)), np.zeros((8, 2))
    for _ in range(30):
        steady = mpc.model(steady, held, [0.1, 0.2]).numpy()
    mpc.set_schedule(steady, exogenous=[0.1, 0.2])
    mpc.update(
        Q=rng.uniform(1, 2, (N, 2)),
        u_cost=rng.normal(size=(N, 2)),
        rate_bounds=nm.Box([-0.5, -0.5], [0.5, 0.5]),
        x_bounds=nm.Box(-rng.uniform(1, 2, (N, 2)), rng.uniform(0.1, 1, (N, 2)) + np.array([0, 1])),
        u_bounds=nm.Box([-0.8, -0.9], [0.7, np.inf]),
    )
    mpc.set_disturbance([0.02, -0.01], [0.01, 0])
    for _ in range(2):
        mpc.solve(X0, exogenous=rng.uniform(-1, 1, (3, 2)))
    return mpc


@pytest.mark.filterwarnings("ignore:On the true network")
@pytest.mark.parametrize("method", ["anytime", "local", "mip", "elr"])
def test_a_loaded_or_copied_controller_gives_the_same_plans(method, tmp_path):
    mpc = everything(method)
    twins = reloaded(mpc, tmp_path), copy.deepcopy(mpc), pickle.loads(pickle.dumps(mpc))
    for twin in twins:
        np.testing.assert_allclose(twin.target.u, mpc.target.u, atol=1e-9)
    x = X0
    for d in np.random.default_rng(1).uniform(-1, 1, (3, N, 2)):
        expected = mpc.solve(x, exogenous=d)
        for twin in twins:
            solution = twin.solve(x, exogenous=d)
            np.testing.assert_array_equal(solution.inputs, expected.inputs)
            assert solution.objective == expected.objective
        x = expected.states[1]


def test_the_warm_start_and_the_terminal_set_are_kept(tmp_path, monkeypatch):
    mpc = nm.MPC(pendulum_model(), [1e3, 10], 1, 6, "local", terminal="local")
    mpc.set_reference(0.5, exact=True)
    first = mpc.solve([0.3, 0])
    loaded = reloaded(mpc, tmp_path)
    np.testing.assert_array_equal(loaded.terminal_set.H, mpc.terminal_set.H)
    monkeypatch.setattr(loaded._loop, "_seconds", 0.0)
    np.testing.assert_allclose(loaded.solve(first.states[1]).inputs[:-1], first.inputs[1:])


def test_bounds_are_kept_and_a_goal_is_not_needed(tmp_path):
    model = pendulum_model()
    wide = model.network.bounds(nm.Box(*(2 * side for side in model.box.numpy())), "interval")
    mpc = nm.MPC(model, 1, 1, 3, "lr", bounds=wide)
    controllers = mpc, reloaded(mpc, tmp_path), nm.MPC(model, 1, 1, 3, "lr")
    assert controllers[1].target is None
    for each in controllers:
        each.set_reference(0.5)
    saved, loaded, default = (each.solve([0, 0]).objective for each in controllers)
    assert loaded == saved != pytest.approx(default)


def test_the_stored_format_still_opens():
    forecast = np.full((N, 2), 0.5)
    solution = nm.MPC.load(STORED_FILE).solve(X0, exogenous=forecast)
    assert_optimal(solution, optimum(SAVED, forecast=forecast, phi=2.0))


def test_other_files_are_refused_clearly(tmp_path):
    mpc, file = controller(SAVED, "local"), tmp_path / "file.pt"
    mpc.model.save(file)
    with pytest.raises(nm.FileFormatError, match="not an nnmpc_torch controller file"):
        nm.MPC.load(file)
    mpc.save(file)
    with pytest.raises(nm.FileFormatError, match="not an nnmpc_torch model file"):
        nm.Model.load(file)
    content = torch.load(file, weights_only=True)
    for change, message in (({"version": 99}, "Upgrade"), ({"schedule": {}}, "incomplete")):
        torch.save(content | change, file)
        with pytest.raises(nm.FileFormatError, match=message):
            nm.MPC.load(file)
