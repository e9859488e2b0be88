"""The LQR's gain and terminal cost, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import nnmpc_torch as nm
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model
from tests.helpers.steady import moving, pendulum
from tests.helpers.units import Units


def linear_plant(A, B):
    n, m = B.shape
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, n + m))], [[0.0]])
    limits = {"x_bounds": nm.Box([-1] * n, [1] * n), "u_bounds": nm.Box([-1] * m, [1] * m)}
    return nm.Model(A, B, np.ones((n, 1)), network=silent, **limits)


@pytest.mark.parametrize("seed", range(24))
def test_the_lqr_is_scipys(seed, compiled_only):
    rng, (n, m) = (
        np.random.default_rng(seed),
        [(1, 1), (2, 3), (4, 1), (8, 2), (12, 4), (19, 9)][seed % 6],
    )
    A, B, half = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(n, 1 + n // 2))
    A *= rng.uniform(0.5, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    Q, R = half @ half.T * 10.0 ** [-4, 0, 4, 7][seed // 6], np.eye(m) + 0.3
    model = linear_plant(A, B)
    units = Units.random(model, seed)
    mpc = moving(units.model(model), **units.options({"Q": Q, "R": R}))
    compiled_only()
    mpc.set_target(np.zeros(n), np.zeros(m))
    P = solve_discrete_are(A, B, Q, R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(mpc.P * units.x * units.x[:, None], P, atol=1e-7 * P.max())
    np.testing.assert_allclose(mpc.K * units.x / units.u[:, None], K, atol=1e-6 * np.abs(K).max())


@pytest.mark.interpreted
def test_an_lqr_that_doubling_misses_is_left_to_scipy():
    def design(a, b, Q):
        mpc = moving(linear_plant(np.array([[a]]), np.array([[b]])), Q)
        mpc.set_target(0, 0)
        return mpc.P.item(), mpc.K.item()

    assert design(0.9, 1.0, 0.0) == (0, 0)
    assert design(2.0, 1.0, 0.0) == pytest.approx((3, -1.5))  # the cheapest gain that stabilises
    for a, b, Q in ((1.1, 0.0, 1.0), (1.0, 0.0, 1.0), (1.0, 1.0, 0.0)):
        with pytest.raises(nm.UnstabilisableError):
            design(a, b, Q)


@pytest.mark.interpreted
def test_the_lqr_on_a_kink_takes_the_mean_slope():
    network = nm.ReLUNetwork.from_weights([[[1, 0]], [[0.8]]], [[0], [0]])
    mpc = moving(nm.Model([[0.5]], [[1]], [[1]], network=network, u_bounds=nm.Box(-1, 1)))
    mpc.set_target(0, 0)
    np.testing.assert_allclose(mpc.P, solve_discrete_are(0.9, 1, 1, 1))


@pytest.mark.parametrize("kind", ["nominal", "local"])
def test_the_gain_and_the_terminal_cost_solve_the_riccati_equation(kind):
    mpc = pendulum(P=kind)
    model, z = mpc.model, np.r_[mpc.target.x, mpc.target.u]
    slopes = np.hstack([model.A, model.B])
    if kind == "local":
        moved = z + 1e-7 * np.eye(3)
        slopes = (model(moved[:, :2], moved[:, 2:]) - model(z[:2], z[2:])).numpy().T / 1e-7
    A, B, P = slopes[:, :2], slopes[:, 2:], np.zeros((2, 2))
    for _ in range(200):
        K = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
        P = np.diag(PAPER_WEIGHTS["Q"]) + A.T @ P @ (A + B @ K)
    np.testing.assert_allclose(np.vstack([mpc.K, mpc.P]), np.vstack([K, P]), rtol=1e-5)


def test_an_unstabilisable_model_runs_only_with_a_matrix():
    model = pendulum_model(B=[[0], [0]])
    with pytest.raises(nm.UnstabilisableError, match="not stabilisable"):
        nm.MPC(model, 1, 1, P="nominal")
    mpc = nm.MPC(model, 1, 1, 2, P=1)
    mpc.set_target([0, 0], [0])
    assert mpc.K is None and mpc.solve([0, 0]).corrections is None
