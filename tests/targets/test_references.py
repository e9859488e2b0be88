"""The target of a reference, and what is said if it is out of reach."""

import numpy as np
import pytest

import nnmpc_torch as nm
from tests.helpers.problems import pendulum_model, random_model
from tests.helpers.steady import REFERENCE, pendulum


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("solver", [None, "scip"])
def test_the_pendulums_target_is_an_equilibrium(exact, solver):
    model = pendulum_model()
    target = nm.MPC(model, 1, 1, solver=solver).set_reference(REFERENCE, exact=exact)
    np.testing.assert_allclose(model(target.x, target.u), [REFERENCE, 0], atol=1e-9)
    assert target.u == pytest.approx([-9.8 * np.sin(REFERENCE)], abs=0.05)


def test_the_papers_printed_setting_is_out_of_reach():
    model = pendulum_model(u_bounds=nm.Box(-3, 3))
    with pytest.raises(nm.UnreachableReferenceError, match=r"0\.31.*lower limit -3 of u") as caught:
        pendulum(model=model)
    assert caught.value.closest == pytest.approx([np.arcsin(3 / 9.8)], abs=5e-3)
    assert pendulum(caught.value.closest, model).target.u == pytest.approx([-3])
    assert pendulum(model=model, unreachable="closest").target.y == pytest.approx(
        caught.value.closest
    )


def test_spare_inputs_are_shared_by_their_weights():
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, 3))], [[0.0]])
    model = nm.Model([[0.5]], [[1, 1]], [[1]], network=silent, u_bounds=nm.Box([-9, -9], [9, 9]))
    assert nm.MPC(model, 1, 1, Rs=[1, 3]).set_reference(4).u == pytest.approx([1.5, 0.5])


@pytest.mark.parametrize("seed", range(12))
def test_the_exact_target_is_no_worse_than_a_known_equilibrium(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, 2, 3, (8,), C=[[1, 0, 0]], D=np.eye(3))
    x, u = rng.uniform(-1, 1, 3), rng.uniform(-0.5, 0.5, 2)
    model.network.source[2].bias.data += model.D.new_tensor(x) - model(x, u)
    mpc = nm.MPC(model, 1, 1, P=1)
    local, exact = (mpc.set_reference(x[0], exact=exact) for exact in (False, True))
    for target in (local, exact):
        np.testing.assert_allclose(model(target.x, target.u), target.x, atol=1e-8)
    assert exact.u @ exact.u <= min(u @ u, local.u @ local.u) + 1e-7
