"""The estimator removes an offset on smooth networks and on graphs."""

import numpy as np
import pytest

import nnmpc_torch as nm
from tests.helpers.steady import GRAPHS, SMOOTH, model_at_rest


@pytest.mark.parametrize(("activation", "shape"), [SMOOTH[0], SMOOTH[5], GRAPHS[1]])
def test_a_load_is_taken_up_from_one_output(activation, shape):
    model = model_at_rest(activation, shape, 0.3)
    mpc = nm.MPC(model, 1, 0.1, 6, "local", soft=100.0)
    mpc.set_reference(0.1)
    loop, plant = nm.OffsetFreeMPC(mpc, np.zeros(3), drift=0.01), model.snapshot()
    run = nm.simulate(loop, lambda x, u: plant.step(x, u + 0.05), np.zeros(3), 80)
    assert run.outputs[-1] == pytest.approx([0.1], abs=1e-4)
