"""The compiled filter, against the textbook's equations in NumPy."""

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.problems import pendulum_model
from tests.helpers.steady import KINDS, moving, steady_model


@pytest.mark.parametrize("seed", range(10))
def test_the_filter_is_the_textbooks(seed):
    model, reference = steady_model(seed, KINDS[seed % len(KINDS)])
    rng, (p, n), mpc = np.random.default_rng(seed), model.C.shape, moving(model, soft=1.0)
    x, C = mpc.set_reference(reference).x, model.C.numpy()
    loop = nm.OffsetFreeMPC(mpc, x, measurement_noise=0.02, process_noise=0.01, drift=0.03)
    into_state, into_output = np.split(loop._filter.directions, [n])
    process, seen = np.diag([0.01**2] * n + [0.03**2] * p), np.c_[C, into_output]
    mean, covariance = np.r_[x, np.zeros(p)], 100 * process
    for _ in range(8):
        y, there = seen @ mean + 0.02 * rng.normal(size=p), rng.uniform(size=p) < 0.8
        H = seen[there]
        gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + 0.02**2 * np.eye(len(H)))
        mean, covariance = mean + gain @ (y[there] - H @ mean), covariance - gain @ H @ covariance
        u = torch.tensor(loop.solve(np.where(there, y, np.nan)).u)
        np.testing.assert_array_equal(loop.ignored, ~there)
        np.testing.assert_allclose(loop.state, mean[:n], atol=1e-9)
        offsets = np.r_[into_state, into_output] @ mean[n:]
        np.testing.assert_allclose(np.concatenate(loop.disturbance), offsets, atol=1e-9)
        state, slope = torch.tensor(mean[:n]), np.eye(n + p)
        slope[:n] = np.c_[torch.autograd.functional.jacobian(model, (state, u))[0], into_state]
        mean[:n] = model(state, u).detach().numpy() + offsets[:n]
        covariance = slope @ covariance @ slope.T + process


def test_the_filter_predicts_with_a_changed_model():
    mpc = moving(pendulum_model())
    mpc.set_reference(0.3)
    loop = nm.OffsetFreeMPC(mpc, [0.3, 0])
    u = loop.solve([0.3]).u
    mpc.model.B.mul_(1.5)
    expected = mpc.model(loop.state, u).numpy()
    loop.solve(None)
    np.testing.assert_allclose(loop.state, expected)
