"""A running loop that is copied, and one whose sizes no longer fit."""

import copy
import pickle

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.problems import pendulum_model
from tests.helpers.steady import moving


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda loop: pickle.loads(pickle.dumps(loop))])
def test_a_copy_of_a_running_loop_goes_on_alone(clone):
    mpc = nm.MPC(pendulum_model(), [1e3, 10], 1, 5, "local")
    mpc.set_schedule([0.3, 0.4, 0.5, 0.6])
    loop = nm.OffsetFreeMPC(mpc, [0.3, 0])
    loop.solve([0.31])
    twin = clone(loop)
    runs = [[each.solve([y]).u for y in (0.32, 0.35, 0.37)] for each in (loop, twin)]
    np.testing.assert_allclose(runs[1], runs[0], atol=1e-6)


def test_sizes_that_no_longer_fit_never_reach_a_kernel(tmp_path):
    mpc = moving(pendulum_model())
    mpc.set_reference(0.3)
    loop, path = nm.OffsetFreeMPC(mpc, [0.3, 0]), tmp_path / "controller.pt"
    for part, damage in (
        ("schedule", {"order": torch.tensor([1])}),
        ("state", {"targets": {"latest": torch.zeros(1, 2)}}),
        ("state", {"step": -1}),
    ):
        mpc.save(path)
        content = torch.load(path, weights_only=True)
        content[part] |= damage
        torch.save(content, path)
        with pytest.raises(nm.FileFormatError):
            nm.MPC.load(path)
    mpc.model.C = torch.eye(2).double()
    with pytest.raises(nm.InvalidInputError, match="Call set_reference again"):
        mpc.solve([0.3, 0])
    assert mpc.set_reference([0.4, 0]).y == pytest.approx([0.4, 0])
    with pytest.raises(nm.InvalidInputError, match="Build a new OffsetFreeMPC"):
        loop.solve([0.3])
