"""Terminal sets on smooth networks and on graphs."""

import numpy as np
import pytest
from scipy.optimize import linprog

import nnmpc_torch as nm
from tests.helpers.steady import GRAPHS, SMOOTH, model_at_rest, scalar_model


@pytest.mark.parametrize("terminal", ["local", "global"])
@pytest.mark.parametrize(("activation", "shape"), SMOOTH[::2] + GRAPHS[:2])
def test_terminal_sets_are_invariant(activation, shape, terminal):
    model = model_at_rest(activation, shape, 0.01 if terminal == "global" else 1.0)
    mpc = nm.MPC(model, 1, 1, method="local", terminal=terminal)
    mpc.set_target(np.zeros(3), np.zeros(2))
    region, rays = mpc.terminal_set, np.random.default_rng(0).normal(size=(4000, 3))
    corners = [linprog(ray, region.H, region.h, bounds=(None, None)).x for ray in rays[:8]]
    x = np.r_[corners, rays / (rays @ region.H.T / region.h).max(axis=1, keepdims=True)]
    u, (lower, upper) = x @ mpc.K.T, model.box.numpy()
    assert region.h.min() > 1e-3 and region.contains(model(x, u)).all()
    assert (np.c_[x, u] >= lower - 1e-7).all() and (np.c_[x, u] <= upper + 1e-7).all()
    if activation == "relu":
        assert nm.check_invariance(model, region, mpc.K, np.zeros(3), np.zeros(2))


def test_what_needs_a_milp_refuses_a_smooth_layer_by_name():
    model, segment = scalar_model("gelu", "residual"), nm.Polytope([[1], [-1]], [1, 1])
    for call in (
        lambda: nm.MPC(model, 1, 1).set_reference(0.0, exact=True),
        lambda: nm.check_invariance(model, segment, [[0]], [0], [0]),
        lambda: nm.MPC(model, 1, 1, method="mip"),
    ):
        with pytest.raises(nm.UnsupportedLayerError, match=r"(?i)layer 0 .* gelu"):
            call()
