"""What each release offered keeps working. A release is a folder of `tests/stored`."""

import inspect
import json
from functools import reduce
from importlib import import_module
from inspect import Parameter

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import nnmpc_torch as nm
from nnmpc_torch.app.config.keys import check_keys, packaged_folder
from tests.helpers import STORED

FIRST, SECOND = STORED / "7e8283c", STORED / "616637a"
# The samples that the tests below open.
SAMPLES = {
    FIRST: "pendulum lagged pendulum_bounds layer_state",
    SECOND: "smooth smooth_bounds controller log_controller whole_layer",
}


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def resolve(name):
    first, *rest = name.split(".")
    if first == "plants":
        return reduce(getattr, rest, import_module("nnmpc_torch.plants"))
    assert first in nm.__all__, name
    return reduce(getattr, rest, getattr(nm, first))


def keeps(function, released):
    """Whether `released` stands in order and kind, beside nothing that a call must give."""
    names, found = {name for name, _ in released}, inspect.signature(function).parameters.values()
    positional = [p.name for p in found if p.kind is Parameter.POSITIONAL_OR_KEYWORD]
    kept = [[p.name, p.kind.name] for p in found if p.name in names or p.default is Parameter.empty]
    shifted = positional != sorted(positional, key=lambda name: name not in names)
    return kept == released and not shifted


def test_no_stored_sample_goes_unchecked():
    listed = {folder / f"{name}.pt" for folder, names in SAMPLES.items() for name in names.split()}
    assert set(STORED.glob("*/*.pt")) == listed


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda a, b, *, c=0: 0, True),
        (lambda a, b, *, new=0, c=0: 0, True),
        (lambda a, b, *, c=0, new: 0, False),
        (lambda a, b, new=0, *, c=0: 0, True),
        (lambda a, new=0, b=0, *, c=0: 0, False),
        (lambda b, a, *, c=0: 0, False),
        (lambda a, *, b, c=0: 0, False),
        (lambda a, b: 0, False),
    ],
)
def test_only_an_optional_argument_may_be_added(function, kept):
    either = "POSITIONAL_OR_KEYWORD"
    assert keeps(function, [["a", either], ["b", either], ["c", "KEYWORD_ONLY"]]) == kept


def test_each_name_keeps_its_parameters(release):
    for name, parameters in stored(release, "interface")["names"].items():
        found = resolve(name)
        assert parameters is None or keeps(found, parameters), (name, inspect.signature(found))


def test_each_config_key_is_still_taken(release):
    for choice, keys in stored(release, "interface")["config"].items():
        with initialize_config_dir(str(packaged_folder()), version_base="1.3"):
            config = OmegaConf.to_container(compose("config", choice.split()))
        check_keys(config)
        for key in keys:
            *groups, last = key.split(".")
            assert last in reduce(dict.__getitem__, groups, config), (choice, key)


@pytest.mark.parametrize("name", ["pendulum", "lagged"])
def test_each_model_predicts_as_it_did(name):
    model, values = nm.Model.load(FIRST / f"{name}.pt"), stored(FIRST, "values")[name]
    x, u = (torch.tensor(values[key], dtype=torch.float64) for key in "xu")
    np.testing.assert_allclose(model(x, u).detach(), values["next"], rtol=1e-10)
    assert (model.lags and list(model.lags)) == values["lags"]
    assert list(model.state_names) == values["state_names"]


def test_the_smooth_model_predicts_as_it_did():
    model = nm.Model.load(SECOND / "smooth.pt")
    expected = stored(SECOND, "values")["smooth_next"]
    np.testing.assert_allclose(model([0.3, -0.2], [0.5], [0.1]), expected, rtol=1e-10)
    assert not model.network.is_piecewise_linear and model.error_bounds is not None


@torch.no_grad()
@pytest.mark.parametrize(("folder", "name"), [(FIRST, "pendulum"), (SECOND, "smooth")])
def test_the_bounds_hold_and_still_fit_their_model(folder, name):
    model = nm.Model.load(folder / f"{name}.pt")
    bounds = nm.Bounds.load(folder / f"{name}_bounds.pt")
    size = 2000, model.network.in_features
    z = torch.from_numpy(np.random.default_rng(0).uniform(*model.box.numpy(), size))
    kept = model.network.pruned(bounds)  # which refuses stale bounds
    torch.testing.assert_close(kept(z), model.network(z))
    for layer, box in zip(model.network.layers, (*bounds.layers, bounds.output), strict=True):
        before = layer.affine(z)
        assert (box.lower <= before + 1e-9).all() and (before - 1e-9 <= box.upper).all()
        z = layer(z)


def check_first_input(layer, release):
    u = layer(torch.tensor([0.1, 0.2], dtype=torch.float64), [0.0, 0.0], [0.0]).u
    np.testing.assert_allclose(u.detach(), stored(release, "values")["layer_u"], rtol=1e-5)


def test_the_layers_state_loads_strictly_and_acts_as_it_did():
    model = nm.Model.load(FIRST / "pendulum.pt")
    for parameter in model.parameters():  # so that the answer must come from the file
        parameter.data *= 0.5
    layer = nm.MPCLayer(model, nm.PositiveDefinite([1.0, 1.0]), 0.1, 5, "elr")
    layer.load_state_dict(torch.load(FIRST / "layer_state.pt", weights_only=True), strict=True)
    check_first_input(layer, FIRST)


def test_the_whole_layer_acts_as_it_did():
    check_first_input(torch.load(SECOND / "whole_layer.pt", weights_only=False), SECOND)


def test_the_controller_resumes_its_schedule():
    mpc, values = nm.MPC.load(SECOND / "controller.pt"), stored(SECOND, "values")
    plan = mpc.solve(values["controller_x"], exogenous=[0.1])
    np.testing.assert_allclose(plan.inputs, values["controller_inputs"], atol=1e-6)


def test_the_logs_controller_acts_as_it_did():
    controller = nm.OffsetFreeMPC.load(SECOND / "log_controller.pt")
    controller.mpc.set_reference([2.5])
    controller.mpc.previous_input = [0.57]
    inputs = [controller.solve([reading]).u[0] for reading in (2.0, 2.02, 2.06)]
    np.testing.assert_allclose(inputs, stored(SECOND, "values")["log_controller_u"], atol=1e-6)
