"""The active-set kernel against DAQP, on linear plants where the MPC problem is one QP."""

import daqp
import numpy as np
import pytest
from scipy.linalg import block_diag

import nnmpc_torch as nm
from tests.helpers.problems import random_model


@pytest.mark.parametrize("seed", range(60))
def test_it_matches_daqp(seed):
    rng = np.random.default_rng(seed)
    n, m, horizon = rng.integers(2, 6), rng.integers(1, 4), int(rng.integers(1, 15))
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, n + m))], [[0.0]])
    model = random_model(rng, n, m, 1, network=silent)
    plant, x0, goal = model.snapshot(), rng.uniform(-2.5, 2.5, n), 2 * rng.normal(size=n)
    Q, R = np.diag(10 ** rng.uniform(-1, 4, n)), np.diag(10 ** rng.uniform(-1, 1, m))
    # The input limits come twice, which makes the active set degenerate.
    twice = nm.Polytope(np.eye(m, n + m, n), plant.u_upper)
    mpc = nm.MPC(model, Q, R, horizon, P=Q, constraints=twice)
    mpc.set_target(goal, np.zeros(m))
    solution = mpc.solve(x0, throw=False)

    powers = [np.linalg.matrix_power(plant.A, k) for k in range(horizon + 1)]
    free = np.concatenate([power @ x0 for power in powers[1:]])
    steps = range(horizon)
    forced = np.block([[powers[max(i - j, 0)] @ plant.B * (j <= i) for j in steps] for i in steps])
    weight = block_diag(*[Q] * horizon)
    inputs, _, flag, _ = daqp.solve(
        forced.T @ weight @ forced + block_diag(*[R] * horizon),
        forced.T @ weight @ (free - np.tile(goal, horizon)),
        forced,
        np.r_[np.tile(plant.u_upper, horizon), np.tile(plant.x_upper, horizon) - free],
        np.r_[np.tile(plant.u_lower, horizon), np.tile(plant.x_lower, horizon) - free],
        primal_tol=1e-10,
    )
    assert solution.status == {1: "optimal", -1: "infeasible"}[flag]
    if flag == 1:
        np.testing.assert_allclose(solution.inputs.ravel(), inputs, atol=1e-6)
