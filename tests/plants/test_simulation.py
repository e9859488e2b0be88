"""A loop goes on without a plan if it is asked to, and says where."""

import csv

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.shell import nnmpc

SIZES = {"x_bounds": nm.Box([-1], [1]), "u_bounds": nm.Box([-0.5], [0.5])}


def integrator():
    nothing = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.ReLU(), torch.nn.Linear(1, 1))
    return nm.Model([[1]], [[1]], [[0]], network=nothing, **SIZES)


def controller(method="local", **options):
    mpc = nm.MPC(integrator(), 1, 0.1, 4, method, **options)
    mpc.set_reference([0])
    return mpc


def go_on(mpc, x0=2.7, steps=12):
    return nm.simulate(mpc, np.add, [x0], steps, throw=False, least_violating=True)


@pytest.mark.parametrize("method", ["local", "anytime"])
def test_the_loop_returns_to_its_limits_at_full_input(method):
    run = go_on(controller(method))
    assert run.completed and run.unplanned_steps == [0, 1, 2]
    np.testing.assert_allclose(run.states[:5, 0], [2.7, 2.2, 1.7, 1.2, 0.7], atol=1e-6)
    assert abs(run.states[-1, 0]) < 1e-3

    stopped = nm.simulate(controller(method), np.add, [2.7], 12, throw=False)
    assert not stopped.completed and not len(stopped.inputs) and stopped.unplanned_steps == []


def test_the_controller_and_its_estimator_learn_what_was_applied():
    mpc = controller()
    loop = nm.OffsetFreeMPC(mpc, [2.7])
    run = go_on(loop, steps=3)
    assert run.unplanned_steps == [0, 1, 2]
    np.testing.assert_array_equal(mpc.previous_input, run.inputs[-1])
    np.testing.assert_allclose(loop.state, run.states[-2], atol=1e-9)


def test_a_relaxation_has_no_such_input_and_ends_the_run():
    assert not go_on(controller("elr")).completed


def test_going_on_and_raising_exclude_each_other():
    with pytest.raises(nm.InvalidInputError, match="throw=False"):
        nm.simulate(controller(), np.add, [0], least_violating=True)


def test_a_run_counts_its_steps_without_a_plan(tmp_path):
    integrator().save(tmp_path / "model.pt")
    found = nnmpc(
        "evaluate plant=none model.path=model.pt reference=[0] mpc.method=local evaluate.x0=[2.7] "
        "wandb.mode=disabled mpc.max_iterations=1 evaluate.steps=10 evaluate.least_violating=true",
        tmp_path,
    )
    assert found["steps_without_plan"] == 3 and found["max_violation"] == pytest.approx(1.2)
    assert "at 3 of 10 steps, first at step 0" in (tmp_path / "run/report.html").read_text()
    with open(tmp_path / "run/trajectory.csv", newline="") as file:
        statuses = [row["status"] for row in csv.DictReader(file)]
    assert statuses[:10] == ["failed"] * 3 + ["feasible"] * 7
