"""Targets, and proofs that there is none, on smooth networks and on graphs."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq, minimize_scalar

import nnmpc_torch as nm
from nnmpc_torch.targets import calculator, exclusion
from tests.helpers.steady import GRAPHS, SMOOTH, model_at_rest, scalar_model


def highest_steady_state(model):
    plant = model.snapshot()

    def settled(u):
        return brentq(lambda x: plant.step(np.array([x]), np.array([u]))[0] - x, -9, 9, xtol=1e-13)

    best = max(np.linspace(-2, 2, 41), key=settled)
    near = minimize_scalar(lambda u: -settled(u), bounds=np.clip([best - 0.1, best + 0.1], -2, 2))
    return max(settled(best), -near.fun)


@pytest.mark.parametrize(("activation", "shape"), SMOOTH + GRAPHS)
def test_the_target_is_steady_and_the_terminal_cost_is_its_riccati_solution(activation, shape):
    model = model_at_rest(activation, shape)
    mpc = nm.MPC(model, 1, 1, method="local")
    found = mpc.set_reference(0.1)
    np.testing.assert_allclose(model(found.x, found.u), found.x, atol=1e-9)
    point = torch.tensor(found.x), torch.tensor(found.u)
    A, B = (slope.numpy() for slope in torch.autograd.functional.jacobian(model, point))
    assert found.y == pytest.approx([0.1])
    if activation != "relu" and shape != "mixed":  # the least input often lies on a kink
        np.testing.assert_allclose(mpc.P, solve_discrete_are(A, B, np.eye(3), np.eye(2)), 1e-6)
        steady = np.r_[np.c_[A - np.eye(3), B], np.eye(1, 5)]
        along = np.linalg.svd(steady)[2][-1]
        assert abs(along[3:] @ found.u) < 1e-4 * np.linalg.norm(found.u)


@pytest.mark.parametrize(("activation", "shape"), SMOOTH + GRAPHS[:2])
def test_a_reference_is_proved_out_of_reach_just_beyond_the_highest(activation, shape):
    model = scalar_model(activation, shape)
    highest, mpc = highest_steady_state(model), nm.MPC(model, 1, 1, method="local")
    assert mpc.set_reference(highest - 1e-3).y == pytest.approx([highest - 1e-3])
    with pytest.raises(nm.UnreachableReferenceError, match=r"^No steady state within") as caught:
        mpc.set_reference(highest + 1e-3)
    assert caught.value.closest == pytest.approx([highest], abs=1e-5)
    edge = caught.value.closest + 1e-8 * (activation != "relu")  # a smooth search is not exact
    assert mpc.set_reference(edge).y == pytest.approx([highest], abs=1e-5)


def test_a_search_that_cannot_decide_claims_no_proof(monkeypatch):
    model = scalar_model("tanh", "chain")
    highest = highest_steady_state(model)
    monkeypatch.setattr(exclusion, "_MOST_BOXES", 0)
    with pytest.raises(
        nm.UnreachableReferenceError, match="none was found, which does not"
    ) as caught:
        nm.MPC(model, 1, 1).set_reference(highest + 0.5)
    settled = nm.MPC(model, 1, 1, method="local", unreachable="closest").set_reference(
        highest + 0.5
    )
    assert [*caught.value.closest, *settled.y] == pytest.approx([highest] * 2, abs=1e-5)


@pytest.mark.parametrize(("activation", "shape"), SMOOTH[::2])
def test_the_boxes_never_rule_out_a_steady_state_that_exists(activation, shape, monkeypatch):
    mpc = nm.MPC(model_at_rest(activation, shape, s=3), 1, 1, method="local")
    # As if every start had failed.
    monkeypatch.setattr("nnmpc_torch.targets.schedule.HOLD_FROM_STARTS", 0)
    monkeypatch.setattr(calculator, "_best", lambda *_: None)
    found = mpc.set_reference(0.0)
    np.testing.assert_allclose(mpc.model(found.x, found.u), found.x, atol=1e-9)
    monkeypatch.setattr(calculator.TargetCalculator, "_solve_from", lambda *_: None)
    monkeypatch.setattr(exclusion, "_MOST_BOXES", 3000)
    with pytest.raises(nm.UnreachableReferenceError, match="does not rule one out"):
        nm.MPC(mpc.model, 1, 1, method="local").set_reference(0.0)


@pytest.mark.parametrize(("activation", "shape"), GRAPHS)
def test_the_exact_target_takes_a_graph(activation, shape):
    mpc = nm.MPC(model_at_rest(activation, shape), 1, 1, method="local", P=1)
    local, exact = (mpc.set_reference(0.3, exact=exact) for exact in (False, True))
    np.testing.assert_allclose(mpc.model(exact.x, exact.u), exact.x, atol=1e-8)
    assert exact.y == pytest.approx([0.3]) and exact.u @ exact.u <= local.u @ local.u + 1e-9
