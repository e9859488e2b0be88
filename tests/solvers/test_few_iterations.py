"""What a solve does to make one iteration count: damping, margins, and a single network pass."""

import copy

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.solvers.sqp import log_rows


def wide_model(activation, seed=0):
    """Return a double integrator whose force is bent by a network that dwarfs its QP."""
    generator = torch.Generator().manual_seed(seed)
    layers = [torch.nn.Linear(3, 64), activation(), torch.nn.Linear(64, 64), activation()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(64, 1)).double()
    for parameter in network.parameters():
        parameter.data.normal_(0, 0.2, generator=generator)
    return nm.Model(
        [[1, 0.1], [0, 1]],
        [[0], [0.1]],
        [[0], [0.05]],
        network=network,
        C=[[1, 0]],
        x_bounds=nm.Box([-4, -0.6], [4, 0.6]),
        u_bounds=nm.Box([-4], [4]),
    )


def controller(model, **options):
    mpc = nm.MPC(model, [10, 1], 0.1, 25, "local", **options)
    mpc.set_reference([0.5])
    return mpc


def kinds_logged(mpc):
    return mpc._loop._solver.sqp.log.kept_rows()[:, log_rows.KIND].tolist()


def disturbed_loop(mpc, steps=40):
    """Yield each state and its solution, on the model plus a seeded error."""
    plant, rng, x = mpc.model.snapshot(), np.random.default_rng(0), np.array([-2.0, 0.0])
    for _ in range(steps):
        solution = mpc.solve(x)
        yield x, solution
        x = plant.step(x, solution.u) + 0.003 * rng.normal(size=2)


@pytest.mark.parametrize("activation", [torch.nn.ReLU, torch.nn.Tanh])
def test_one_pass_gives_plans_that_hold_and_nearly_the_converged_cost(activation):
    model = wide_model(activation)
    plant, costs, single_passes = model.snapshot(), [], 0
    for options in ({"max_iterations": 1}, {}):
        mpc, total, fastest = controller(model, **options), 0.0, 0.0
        for x, solution in disturbed_loop(mpc):
            states = [x]
            for u in solution.inputs:
                states.append(plant.step(states[-1], u))
            np.testing.assert_allclose(solution.states, states, atol=1e-10)
            fastest = max(fastest, np.abs(np.array(states)[1:, 1]).max())
            total += 10 * (x[0] - 0.5) ** 2 + x[1] ** 2
            single_passes += bool(options) and len(kinds_logged(mpc)) == 1
        assert 0.599 < fastest <= 0.6 + 1e-9
        costs.append(total)
    assert costs[0] == pytest.approx(costs[1], rel=0.01)
    assert single_passes > 15


def test_without_a_disturbance_the_shifted_plan_is_rolled_out_first():
    mpc, x = controller(wide_model(torch.nn.ReLU), max_iterations=1), np.array([-2.0, 0.0])
    x = mpc.solve(x).states[1]
    for _ in range(10):
        x = mpc.solve(x).states[1]
        assert kinds_logged(mpc)[0] == log_rows.SHIFTED_PLAN


@pytest.mark.parametrize("activation", [torch.nn.ReLU, torch.nn.Tanh])
@pytest.mark.parametrize("change", ["nothing", "weights", "load"])
def test_known_stages_change_no_bit(activation, change):
    """A copy knows no stage, and must evaluate them all."""
    mpc = controller(wide_model(activation), max_iterations=1)
    *_, (_, solution) = disturbed_loop(mpc, 5)
    for _ in range(3):
        if change == "weights":
            next(mpc.model.network.parameters()).data *= 1.001
        elif change == "load":
            mpc.set_disturbance([0, 0.001])
        twin, x = copy.deepcopy(mpc), solution.states[1] - 0.002
        solution = mpc.solve(x)
        np.testing.assert_array_equal(twin.solve(x).inputs, solution.inputs)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_damping_falls_with_the_distance_and_ignores_units(unit):
    def damping(x, unit):
        base = wide_model(torch.nn.Tanh)
        network = copy.deepcopy(base.network)
        next(network.parameters()).data[:, :2] /= unit
        model = nm.Model(
            base.A,
            unit * base.B,
            unit * base.D,
            network=network,
            x_bounds=nm.Box(unit * base.x_lower, unit * base.x_upper),
            u_bounds=base.u_bounds,
        )
        mpc = nm.MPC(model, np.array([10, 1]) / unit**2, 0.1, 10, "local", max_iterations=1)
        mpc.set_target([0, 0], [0])
        mpc.solve(unit * np.array(x))
        return mpc._loop._solver.sqp.subproblem.qp.damping[2]

    far = damping([-2.0, 0.0], unit)
    assert far == pytest.approx(damping([-2.0, 0.0], 1.0), rel=1e-4)
    assert 0 < damping([-0.02, 0.0], unit) < 0.1 * far
