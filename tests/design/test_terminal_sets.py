"""Terminal sets: their proofs, and the loops that keep to them."""

import re

import numpy as np
import pytest
from scipy.optimize import linprog

import nnmpc_torch as nm
from tests.helpers.problems import pendulum_model, random_model
from tests.helpers.steady import REFERENCE, pendulum


def proof(mpc, region=None):
    target = mpc.target
    return nm.check_invariance(mpc.model, region or mpc.terminal_set, mpc.K, target.x, target.u)


def support(region, direction, rows=slice(None)):
    return -linprog(-direction, region.H[rows], region.h[rows], bounds=(None, None)).fun


def test_the_local_set_is_proved_wide_and_has_no_spare_rows():
    mpc = pendulum(terminal="local")
    region, angle = mpc.terminal_set, np.array([1.0, 0.0])
    assert proof(mpc) and region.contains(mpc.target.x)
    assert min(support(region, angle) - REFERENCE, support(region, -angle) + REFERENCE) > 0.027
    boxed = nm.Polytope(np.vstack([region.H, np.eye(2), -np.eye(2)]), np.r_[region.h, [99] * 4])
    for row, bound in enumerate(region.h):
        assert support(boxed, region.H[row], np.arange(len(boxed.h)) != row) > bound + 1e-10


def test_the_check_returns_real_counter_examples():
    mpc = pendulum(terminal="local")
    x, u, region = mpc.target.x, mpc.target.u, mpc.terminal_set
    wide = proof(mpc, nm.Polytope(region.H, region.H @ x + 2 * (region.h - region.H @ x)))
    assert not wide and abs(u + mpc.K @ (wide.counter_example - x)) > 10
    square = nm.Polytope(np.vstack([np.eye(2), -np.eye(2)]), np.r_[x, -x] + 0.01)
    start = proof(mpc, square).counter_example
    assert square.contains(start) and not square.contains(mpc.model(start, u + mpc.K @ (start - x)))


def test_the_global_set_is_empty_on_the_pendulum():
    with pytest.raises(nm.EmptyTerminalSetError, match=r'of u\[0\].*terminal="local"'):
        pendulum(terminal="global")


@pytest.mark.parametrize("terminal", ["global", "local"])
@pytest.mark.parametrize("seed", range(5))
def test_sets_for_four_states_and_two_inputs(seed, terminal):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 4, 2, 2, (10, 8))
    model.D.mul_(0.01 if terminal == "global" else 0.5)
    model.network.source[4].bias.data -= model.network(np.zeros(6)).detach()
    limit = nm.Polytope([[1, 1, 0, 0, 1, 0]], [1.0])
    mpc = nm.MPC(model, 1, 1, terminal=terminal, constraints=limit)
    mpc.set_target(np.zeros(4), np.zeros(2))
    assert proof(mpc) and (mpc.terminal_set.h > 1e-3).all()
    assert support(mpc.terminal_set, limit.H[0] @ np.vstack([np.eye(4), mpc.K])) <= 1 + 1e-7


@pytest.mark.parametrize("gains", [[3, 3], [6, 0], [-4, 2]])
def test_a_target_on_a_kink(gains):
    network = nm.ReLUNetwork.from_weights([[[1, 0, 0], [-1, 0, 0]], [gains]], [[0, 0], [0]])
    mpc = pendulum(0.0, pendulum_model(network=network), Q=[100, 1], R=0.1, terminal="local")
    assert proof(mpc) and (mpc.terminal_set.h > 0.01).all()


@pytest.mark.filterwarnings("ignore::nnmpc_torch.NNMPCWarning")
@pytest.mark.parametrize("method", ["anytime", "local", "mip", "lr", "elr"])
def test_every_method_honours_the_set(method):
    free, held = (pendulum(method=method, horizon=2, terminal=t, P=0) for t in ("none", "local"))
    region, binding = held.terminal_set, 0
    for start in np.random.default_rng(0).uniform([0.3, -1], [0.8, 2], (25, 2)):
        if (states := held.solve(start, throw=False).states) is not None:
            assert region.contains(states[-1], 1e-7)
            binding += not region.contains(free.solve(start).states[-1])
    assert binding


def test_a_set_out_of_reach_suggests_a_horizon_that_reaches_it():
    with pytest.raises(nm.InfeasibleError, match="terminal set is out of reach in 1") as caught:
        pendulum(horizon=1, terminal="local").solve([0, 0])
    horizon = int(re.search(r"horizon=(\d+)", str(caught.value))[1])
    for steps, status in ((horizon, "optimal"), (horizon - 1, "infeasible")):
        assert pendulum(horizon=steps, terminal="local").solve([0, 0], throw=False).status == status


@pytest.mark.parametrize(
    ("method", "starts", "hurried"),
    [("local", 500, False), ("local", 30, True), ("anytime", 30, True), ("mip", 3, True)],
)
def test_a_feasible_start_stays_feasible(method, starts, hurried, monkeypatch):
    mpc, rng = (
        pendulum(method=method, horizon=4, terminal="local", bounds="reachable"),
        np.random.default_rng(0),
    )
    plant, (lower, upper) = mpc.model.snapshot(), mpc.model.box.numpy()
    while starts:
        mpc.reset()
        x = rng.uniform(lower[:2], upper[:2])
        if (u := mpc.solve(x, throw=False).u) is None:
            continue
        starts -= 1
        with monkeypatch.context() as patch:
            if hurried:  # from here on, every solve is out of time before it begins
                patch.setattr(mpc._loop, "_seconds", 0.0)
            run = nm.simulate(mpc, plant.step, plant.step(x, u), 25)
        z = np.c_[run.states[:-1], run.inputs]
        assert (z >= lower - 1e-8).all() and (z <= upper + 1e-8).all()
        assert run.outputs[-1] == pytest.approx([REFERENCE], abs=1e-6)
