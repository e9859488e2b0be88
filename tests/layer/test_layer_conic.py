"""The cvxpylayers back end stands alone, and checks itself. test_layer.py has its gradients."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.layer import forward_pass
from nnmpc_torch.layer.conic import newton, optimum
from tests.helpers.features import Featured
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_chain
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model
from tests.helpers.units import Units, plain_problem

GOAL = [0.5, 0.0], [-4.7]


def pendulum_layer(**options):
    options = PAPER_WEIGHTS | {"horizon": 2, "P": [2e5, 1e3], "method": "elr"} | options
    return nm.MPCLayer(pendulum_model(), backend="cvxpylayers", **options)


def starts():
    return torch.tensor([[0.48, 0.0], [0.5, 0.1]], dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("seed", range(8))
def test_every_feature_agrees_with_the_native_solver_and_needs_none(seed, monkeypatch):
    activation = list(ACTIVATIONS)[seed % len(ACTIVATIONS)]
    case = Featured(seed, activation, SHAPES[seed % len(SHAPES)])
    bounds = ("crown", "reachable", "interval")[seed % 3]
    layer, arguments = case.layer(("lr", "elr")[seed % 2], bounds=bounds)
    leaves = list(case.leaves(layer, arguments).values())

    def results():
        out = layer(**arguments)
        loss = out.states.sum() + out.inputs.sum() + out.objective
        return out.inputs, out.objective, torch.autograd.grad(loss, leaves, materialize_grads=True)

    expected, layer.backend = results(), "cvxpylayers"
    monkeypatch.delattr(forward_pass, "SolvedBatch")
    monkeypatch.delattr(forward_pass, "SolverPool")
    torch.testing.assert_close(results(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_other_units_and_absent_or_huge_limits(seed):
    def plan(problem, backend, x_unit, u_unit):
        model, options, x0, *targets = problem
        x0 = torch.tensor(x0, requires_grad=True)
        layer = nm.MPCLayer(model, method="elr", phi=3.0, backend=backend, **options)
        inputs = layer(x0, *targets).inputs / torch.as_tensor(u_unit)
        return inputs, torch.autograd.grad(inputs.sum(), x0)[0] * torch.as_tensor(x_unit)

    problem = plain_problem(seed)
    units = Units.random(problem[0], seed)
    found = plan(units.problem(problem), "cvxpylayers", units.x, units.u)
    torch.testing.assert_close(found, plan(problem, "native", 1, 1), rtol=1e-5, atol=1e-6)


def test_a_wide_network_and_a_target_far_beyond_the_limits():
    network = random_chain(np.random.default_rng(0), [3, 64, 64, 1], "relu")
    boxes = {"x_bounds": nm.Box([-3, -3], [3, 3]), "u_bounds": nm.Box(-1, 1)}
    model = nm.Model(0.9 * np.eye(2), [[0.1], [0.3]], [[0.01], [0]], network=network, **boxes)
    layer = nm.MPCLayer(model, 1, 1, 3, "lr", P=1, backend="cvxpylayers")
    near, far = layer([1, 1], [[0, 0], [1e7, 0]], [0]).u.detach()
    layer.backend = "native"
    assert near.item() == pytest.approx(layer([1, 1], [0, 0], [0]).u.item(), abs=1e-7)
    assert far.item() == pytest.approx(1.0, abs=1e-7)


def test_threads_change_nothing(monkeypatch):
    def results(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        x0 = torch.linspace(0.4, 0.6, 12).double().reshape(6, 2).requires_grad_()
        u = pendulum_layer()(x0, *GOAL).u
        return u, torch.autograd.grad(u.sum(), x0)

    torch.testing.assert_close(results(3), results(1), rtol=0, atol=0)


def test_a_solver_that_claims_success_is_not_believed(monkeypatch):
    def claiming(*given, honest=optimum._by_clarabel):
        found = honest(*given)
        return SimpleNamespace(status=clarabel.SolverStatus.Solved, x=found.x, s=found.s, z=found.z)

    monkeypatch.setattr(optimum, "_by_clarabel", claiming)
    with pytest.warns(nm.NNMPCWarning, match="1 of 2 samples have no plan"):
        assert pendulum_layer()([[0.48, 0], [1.56, 4.9]], *GOAL).ok.tolist() == [True, False]


def test_a_solve_that_stops_short_is_flagged(monkeypatch):
    monkeypatch.setattr(optimum, "_ATTEMPTS", ((1e-10, {"max_iter": 3}),))
    monkeypatch.setattr(optimum, "_NEWTON_STEPS", 0)
    with pytest.warns(nm.NNMPCWarning, match="2 of 2 samples have no plan"):
        assert pendulum_layer()(starts(), *GOAL).u.isnan().all()


def test_an_inaccurate_gradient_is_withheld(monkeypatch):
    u = pendulum_layer()(x0 := starts(), *GOAL).u
    monkeypatch.setattr(newton, "_SHIFT", 10.0)
    with pytest.warns(nm.NNMPCWarning, match="2 of 2 samples add no gradient"):
        u.sum().backward()
    assert not x0.grad.any()


@pytest.mark.parametrize("disabled", ["_CLEAR", "_LEAK"])
def test_either_check_withholds_a_gradient_whose_active_rows_are_in_doubt(disabled, monkeypatch):
    monkeypatch.setattr(optimum, "_ATTEMPTS", ((1e-3, {}),))
    monkeypatch.setattr(optimum, "_NEWTON_STEPS", 0)
    monkeypatch.setattr(optimum, "_SOLVED", np.inf)
    monkeypatch.setattr(optimum, disabled, np.inf)
    with pytest.warns(nm.NNMPCWarning, match="2 of 2 samples add no gradient"):
        pendulum_layer()(starts(), *GOAL).u.sum().backward()


def test_a_loss_that_is_not_finite_spoils_only_its_own_sample():
    layer = pendulum_layer()
    u = layer(x0 := starts(), *GOAL).u
    with pytest.warns(nm.NNMPCWarning, match="1 of 2 samples add no gradient"):
        u.backward(torch.tensor([[1.0], [np.nan]]))
    assert x0.grad[0].all() and not x0.grad[1].any()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


def test_stored_bounds_must_be_current():
    model = pendulum_model()
    layer = pendulum_layer(bounds=model.network.bounds(model.box))
    torch.testing.assert_close(layer(starts(), *GOAL).u, pendulum_layer()(starts(), *GOAL).u)
    next(layer.model.network.parameters()).data *= 2
    with pytest.raises(nm.StaleBoundsError):
        layer(starts(), *GOAL)
