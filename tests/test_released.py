"""What each release offered keeps working. A release is a folder of `tests/stored`."""

import inspect
import json
from functools import reduce
from importlib import import_module
from inspect import Parameter
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import nnmpc_torch as nm
from nnmpc_torch.app.config_files import check_keys, packaged_folder

RELEASES = sorted(path for path in Path(__file__).with_name("stored").iterdir() if path.is_dir())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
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


def test_a_release_is_stored():
    assert "7e8283c" in [folder.name for folder in RELEASES]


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


def model_names(release):
    return [name for name, value in stored(release, "values").items() if isinstance(value, dict)]


def test_no_stored_file_or_value_goes_unchecked(release):
    models = model_names(release)
    assert set(stored(release, "values")) == {*models, "layer_u"}
    tensors = {f"{name}.pt" for name in (*models, "pendulum_bounds", "layer_state")}
    assert {file.name for file in release.iterdir()} == {"interface.json", "values.json", *tensors}


def test_each_model_predicts_as_it_did(release):
    for name in model_names(release):
        model, values = nm.Model.load(release / f"{name}.pt"), stored(release, "values")[name]
        x, u = (torch.tensor(values[key], dtype=torch.float64) for key in "xu")
        np.testing.assert_allclose(model(x, u).detach(), values["next"], rtol=1e-10)
        assert (model.lags and list(model.lags)) == values["lags"]
        assert list(model.state_names) == values["state_names"]


@torch.no_grad()
def test_the_bounds_hold_and_still_fit_their_model(release):
    model = nm.Model.load(release / "pendulum.pt")
    bounds = nm.Bounds.load(release / "pendulum_bounds.pt")
    z = torch.from_numpy(np.random.default_rng(0).uniform(*model.box.numpy(), (2000, 3)))
    kept = model.network.pruned(bounds)  # which refuses stale bounds
    torch.testing.assert_close(kept(z), model.network(z))
    for (weight, bias), box in zip(
        model.network.affine_layers(), (*bounds.layers, bounds.output), strict=True
    ):
        z = z @ weight.T + bias
        assert (box.lower <= z + 1e-9).all() and (z - 1e-9 <= box.upper).all()
        z = z.relu()


def test_the_layers_state_loads_strictly_and_acts_as_it_did(release):
    model = nm.Model.load(release / "pendulum.pt")
    for parameter in model.parameters():  # so that the answer must come from the file
        parameter.data *= 0.5
    layer = nm.MPCLayer(model, nm.PositiveDefinite([1.0, 1.0]), 0.1, 5, "elr")
    layer.load_state_dict(torch.load(release / "layer_state.pt", weights_only=True), strict=True)
    u = layer(torch.tensor([0.1, 0.2], dtype=torch.float64), [0.0, 0.0], [0.0]).u
    np.testing.assert_allclose(u.detach(), stored(release, "values")["layer_u"], rtol=1e-5)
