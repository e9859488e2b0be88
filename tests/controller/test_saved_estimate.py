"""An `OffsetFreeMPC` that starts from its first reading, and one that is saved."""

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers.lagged_models import lagged_model
from tests.helpers.linear import linear_model

MODELS = {
    "dead time": lambda: lagged_model([0.9], [0.2], delay=6, weather=0.1),
    "integrating": lambda: lagged_model([1.6, -0.6], [0.05, 0.02], weather=0.1),
    "no lags": lambda: linear_model(q=1),
}


def controller(model, reference, **options):
    mpc = nm.MPC(model, 1.0, 0.1, 12, "local", rate_weight=1.0, soft=1.0)
    mpc.set_reference(reference)
    return nm.OffsetFreeMPC(mpc, **options)


@pytest.mark.parametrize(
    ("name", "y", "u"),
    [("dead time", [110], [31]), ("integrating", [90], [58]), ("no lags", [0.3, -0.2], [0.5, 0.1])],
)
@pytest.mark.parametrize("shift", [False, True])
def test_a_plant_at_its_reference_gets_no_bump_though_the_model_disagrees(name, y, u, shift):
    loop = controller(MODELS[name](), y, shift_past_inputs=shift)
    for _ in range(2):
        loop.mpc.previous_input = u
        for reading in (None, np.full(len(y), -9999.0), y, y, y):
            assert loop.solve(reading, exogenous=[0.7]).u == pytest.approx(u, abs=1e-4)
        loop.reset()


def test_with_no_previous_input_the_models_own_is_assumed():
    loop = controller(MODELS["dead time"](), [110.0])
    assert loop.solve([110.0], exogenous=[2.0]).u == pytest.approx([54.0], abs=1e-4)


@pytest.mark.parametrize("saved_at", [0, 5])
@pytest.mark.parametrize("start", [{}, {"x0": [100.0] + [50.0] * 6}])
def test_a_loaded_loop_goes_on_as_the_saved_one(saved_at, start, tmp_path):
    noises = {"measurement_noise": 0.3, "process_noise": 0.02, "drift": 0.01}
    loop, rng = (
        controller(MODELS["dead time"](), [105.0], **noises, **start),
        np.random.default_rng(0),
    )
    loop.mpc.previous_input = [45.0]
    samples = [(100 + rng.normal(size=1), rng.normal(size=1)) for _ in range(12)]
    samples[4][0][:] = samples[5][0][:] = 140.0  # the second is believed because of the first
    for y, d in samples[:saved_at]:
        loop.solve(y, exogenous=d)
    loop.save(tmp_path / "loop.pt")
    again = nm.OffsetFreeMPC.load(tmp_path / "loop.pt")
    for y, d in samples[saved_at:]:
        assert again.solve(y, exogenous=d).u == pytest.approx(
            loop.solve(y, exogenous=d).u, abs=1e-5
        )
        assert again.state == pytest.approx(loop.state, abs=1e-5)


def test_a_wrong_or_damaged_file_is_named(tmp_path):
    loop, path = controller(MODELS["dead time"](), [105.0]), tmp_path / "file.pt"
    loop.mpc.save(path)
    with pytest.raises(nm.FileFormatError, match=r"with MPC\.load"):
        nm.OffsetFreeMPC.load(path)
    loop.save(path)
    with pytest.raises(nm.FileFormatError, match=r"with OffsetFreeMPC\.load"):
        nm.MPC.load(path)
    content = torch.load(path, weights_only=True)
    content["estimate"]["mean"] = torch.zeros(2)
    for changes, message in (({}, "damaged"), ({"version": 3}, "Upgrade")):
        torch.save(content | changes, path)
        with pytest.raises(nm.FileFormatError, match=message):
            nm.OffsetFreeMPC.load(path)
