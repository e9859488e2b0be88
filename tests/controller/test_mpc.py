"""The controller's behaviour: state, changes, errors and operating conditions."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model

METHODS = ["anytime", "local", "mip", "lr", "elr"]
every_method = pytest.mark.parametrize("method", METHODS)


def pendulum(method="anytime", model=None, reference=0.5, **options):
    options = PAPER_WEIGHTS | {"horizon": 2 if method == "mip" else 5} | options
    mpc = nm.MPC(model or pendulum_model(), method=method, **options)
    mpc.set_reference(reference)
    return mpc


def assert_same(first, second):
    assert first.status == second.status
    np.testing.assert_array_equal(first.inputs, second.inputs)


def test_the_solution_is_consistent_and_is_the_callers_own():
    mpc = pendulum()
    solution, target = mpc.solve(torch.tensor([0.1, 0.2])), mpc.target
    assert solution.inputs.shape == (5, 1) and solution.states.shape == (6, 2)
    np.testing.assert_allclose(
        solution.states[1:], mpc.model(solution.states[:-1], solution.inputs)
    )
    feedback = target.u + (solution.states[:-1] - target.x) @ mpc.K.T
    np.testing.assert_allclose(solution.inputs, feedback + solution.corrections, atol=1e-10)
    kept = copy.deepcopy(solution)
    mpc.solve([0.3, 0])
    assert_same(solution, kept)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.u = None


CHANGES = {
    "through data": lambda model: model.network.source[2].weight.data.mul_(0.9),
    "through numpy": lambda model: model.network.source[2].bias.detach().numpy().fill(0.3),
    "new storage": lambda model: setattr(
        model.network.source[2].bias, "data", torch.ones(1).double()
    ),
    "new parameter": lambda model: setattr(
        model.network.source[2], "bias", nn.Parameter(torch.ones(1))
    ),
    "matrix": lambda model: model.B.mul_(1.1),
    "limits": lambda model: setattr(model, "u_bounds", nm.Box(-8, 8)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", ["anytime", "elr"])
def test_a_changed_model_acts_as_in_a_new_controller(method, change):
    mpc = pendulum(method)
    before = mpc.solve([0.4, 0])
    CHANGES[change](mpc.model)
    after = mpc.solve([0.4, 0])
    fresh = pendulum(method, mpc.model).solve([0.4, 0])  # which has no warm start
    assert after.status == fresh.status and after.inputs == pytest.approx(fresh.inputs, rel=1e-10)
    assert after.objective != before.objective


@every_method
def test_after_a_new_reference_or_a_failure_it_acts_as_a_new_controller(method):
    mpc, expected = pendulum(method, reference=-0.2), pendulum(method).solve([0.4, 0])
    mpc.solve([0, 0])
    mpc.set_reference(0.5)
    assert_same(mpc.solve([0.4, 0]), expected)
    with pytest.raises(nm.SolverError if method == "local" else nm.InfeasibleError):
        mpc.solve([1.5, 4.9])
    assert_same(mpc.solve([0.4, 0]), expected)
    with pytest.raises(nm.UnreachableReferenceError):
        mpc.set_reference(2.0)
    assert mpc.target.y == pytest.approx([0.5])


@every_method
def test_an_absurd_state_gives_no_plan(method):
    for state in ([1e6, 0], [1e300, -1e300]):
        assert pendulum(method).solve(state, throw=False).u is None


@pytest.mark.parametrize("method", ["anytime", "elr"])
def test_copies_are_whole_and_separate(method):
    mpc = pendulum(method)
    for twin in (copy.deepcopy(mpc), pickle.loads(pickle.dumps(mpc))):
        assert_same(twin.solve([0.1, 0]), pendulum(method).solve([0.1, 0]))
        twin.model.B.mul_(2)
        assert twin.target.u == pytest.approx(mpc.target.u / 2, rel=0.05)


def test_stored_bounds_are_never_used_stale():
    model = pendulum_model()
    bounds = model.network.bounds(model.box, "lp")
    mpc = pendulum("lr", model, bounds=bounds)
    assert_same(mpc.solve([0.4, 0]), pendulum("lr", model, bounds="lp").solve([0.4, 0]))
    with pytest.raises(nm.StaleBoundsError, match="does not cover"):
        pendulum("lr", pendulum_model(u_bounds=nm.Box(-11, 11)), bounds=bounds)
    model.network.source[0].bias.data += 0.1
    for _ in range(2):
        with pytest.raises(nm.StaleBoundsError, match="other weights"):
            mpc.solve([0.4, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": [1, 2, 3]}, r"Q must be .* got \(3,\)"),
        ({"Q": [[1, 3], [3, 1]]}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"P": [np.nan, 1]}, "P holds NaN"),
        ({"P": "locl"}, "Did you mean 'local'"),
        ({"method": "eLR"}, "Did you mean 'elr'"),
        ({"horizon": 2.5}, "whole number"),
        ({"terminal": None}, "terminal must be one of"),
        ({"bounds": "tight"}, "bounds must be one of"),
        ({"solver": "cplex"}, "gurobi, scip"),
        ({"time_limit": -1}, "time_limit"),
        ({"rate_bounds": nm.Box(1, 2)}, "must contain 0"),
        ({"rate_bounds": 1.0}, "must be a Box"),
        ({"constraints": nm.Polytope([[1, 0]], [1])}, "3 columns"),
        ({"reference": [1, 2]}, r"shape \(1,\)"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        pendulum(**options)


def test_a_solve_needs_a_target():
    with pytest.raises(nm.InvalidInputError, match="set_reference"):
        nm.MPC(pendulum_model(), 1, 1).solve([0, 0])


@pytest.mark.parametrize(
    ("options", "state", "message"),
    [
        ({}, [1.5, 4], r"step 1, the upper limit 1.5708 of x\[0\]"),
        ({}, [1.2, 3], r"step 2, the upper limit 1.5708 of x\[0\]"),
        ({"constraints": nm.Polytope([[1, 0, 0]], [0.6])}, [0.55, 1], "step 1, row 0 of the con"),
    ],
)
def test_an_infeasible_solve_names_the_constraint_and_the_step(options, state, message):
    with pytest.raises(nm.InfeasibleError, match=message):
        pendulum(**options).solve(state)


@every_method
def test_rate_limits_hold_from_the_previous_input(method):
    mpc = pendulum(method, rate_bounds=nm.Box(-1.5, 1.5), rate_weight=2.0)
    mpc.previous_input = [-8.0]
    inputs = nm.simulate(mpc, mpc.model, [0.45, 0], 4).inputs
    assert np.abs(np.diff(inputs[:, 0], prepend=-8.0)).max() == pytest.approx(1.5, abs=1e-6)
    mpc.previous_input = [20.0]
    assert mpc.solve([0.45, 0], throw=False).u is None
    assert "rate of u[0]" in mpc.explain([0.45, 0])


@pytest.mark.parametrize("method", ["anytime", "local", "mip", "elr"])
def test_soft_limits_bring_the_plant_back(method):
    model = pendulum_model(x_bounds=nm.Box([-0.55, -5], [0.55, 5]))
    assert pendulum(method, model).solve([0.7, 0], throw=False).u is None
    run = nm.simulate(pendulum(method, model, soft=1e5), model, [0.7, 0], 15)
    assert run.solutions[0].violation >= 0.15 - 1e-9
    assert run.outputs[-1] == pytest.approx([0.5], abs=2e-3)


def test_a_soft_limit_that_can_be_kept_is_kept():
    model = pendulum_model(x_bounds=nm.Box([-1, -1], [1, 1]))
    hard, soft = (pendulum(model=model, soft=weight).solve([0, 0]) for weight in (None, 1e6))
    assert hard.states[:, 1].max() == pytest.approx(1)
    np.testing.assert_allclose(soft.inputs, hard.inputs, atol=1e-6)


@pytest.mark.parametrize("method", ["anytime", "local", "elr"])
def test_a_schedule_is_previewed_and_its_last_row_held(method):
    mpc = pendulum(method)
    start = mpc.set_schedule([0.0] * 10 + [0.4]).x
    outputs = nm.simulate(mpc, mpc.model, start, 25).outputs[:, 0]
    assert (
        abs(outputs[3]) < 1e-3 and outputs[9] > 0.05 and outputs[-1] == pytest.approx(0.4, abs=1e-3)
    )
    mpc.reset()
    assert mpc.target.y == pytest.approx([0.0])


@pytest.mark.parametrize("method", ["anytime", "local", "elr"])
def test_a_heavier_pendulum_is_tracked_without_offset(method):
    heavier, options = Pendulum(mass=1.2), {"Q": [1e3, 10.0]}
    plain = nm.simulate(pendulum(method, **options), heavier, [0.3, 0], 150)
    controller = nm.OffsetFreeMPC(pendulum(method, **options), [0.3, 0])
    run = nm.simulate(controller, heavier, [0.3, 0], 150)
    assert abs(run.outputs[-1, 0] - 0.5) < 5e-5 and abs(plain.outputs[-1, 0] - 0.5) > 1e-2


def test_a_load_leaves_the_record_of_past_inputs_true():
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, 4)), [[0.0]]], [[0.0], [0.0]])
    A, B, D = [[0.8, 0.5, 0.1], [0, 0, 0], [0, 1, 0]], [[0], [1], [0]], [[1], [0], [0]]
    limits = {"x_bounds": nm.Box([-9, -1, -1], [9, 1, 1]), "u_bounds": nm.Box([-1], [1])}
    model = nm.Model(A, B, D, [[1, 0, 0]], network=silent, **limits)
    mpc = nm.MPC(model, [1, 0, 0], 0.01)
    mpc.set_reference([2.5])
    controller = nm.OffsetFreeMPC(mpc, [0, 0, 0], drift=0.01)
    run = nm.simulate(controller, lambda x, u: model(x, u).numpy() - [0.05, 0, 0], [0] * 3, 80)
    assert run.inputs.max() == pytest.approx(1) and run.outputs[-1, 0] == pytest.approx(2.5)
    np.testing.assert_allclose(controller.disturbance[0], [-0.05, 0, 0], atol=1e-7)
    np.testing.assert_allclose(controller.state[1:], run.states[-2, 1:], atol=1e-12)


@every_method
@pytest.mark.parametrize("state", [[0, 1e30], [1e308, -1e308]])
def test_soft_limits_are_never_called_infeasible(method, state):
    assert pendulum(method, soft=10.0).solve(state, throw=False).status != "infeasible"


def test_offset_free_tracking_refuses_what_cannot_work():
    with pytest.raises(nm.InvalidInputError, match="terminal"):
        nm.OffsetFreeMPC(pendulum(terminal="local"), [0, 0])
    with pytest.raises(nm.InvalidInputError, match="do not reveal"):
        nm.OffsetFreeMPC(nm.MPC(pendulum_model(C=[[0, 0]]), 1, 1), [0, 0])


def test_the_library_prints_nothing_and_leaves_global_state_alone(capfd):
    def state():
        streams = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return streams, torch.get_default_dtype(), torch.get_num_threads()

    before = state()
    for method in METHODS:
        mpc = pendulum(method, terminal="local", bounds="mip")
        nm.simulate(mpc, mpc.model, [0.5, 0.01], 2)
    nm.MPCLayer(mpc.model, 1, 1, 2, "elr", backend="cvxpylayers")([0, 0], [0, 0], [0]).u.backward()
    assert state() == before and capfd.readouterr() == ("", "")


def test_a_simulation_stops_at_a_failure_and_refuses_a_broken_plant():
    run = nm.simulate(pendulum(), lambda x, u: x + np.array([1.0, 2.0]), [0, 0], 9, throw=False)
    assert not run.completed and len(run.states) == len(run.inputs) + 1 < 9
    with pytest.raises(nm.InvalidInputError, match="plant's state after step 0"):
        nm.simulate(pendulum(), lambda x, u: x * np.nan, [0, 0], 3)
