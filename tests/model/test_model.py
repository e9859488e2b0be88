import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.plants import CSTR, Pendulum, QuadrupleTank, Unicycle
from tests.helpers import STORED
from tests.helpers.modules import Parts, ThreeArguments, TwoArguments
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_module
from tests.helpers.problems import pendulum_model, random_network


def test_files_of_format_1_still_open():
    """Never remake these files: they stand for what users have saved."""
    model, bounds = nm.Model.load(STORED / "model-v1.pt"), nm.Bounds.load(STORED / "bounds-v1.pt")
    # x⁺ = (0.5 y + 0.25 u₋ + u + 2 relu(y − u) − relu(u₋ + 0.5) + 0.125, u)
    np.testing.assert_array_equal(model([1.0, 0.5], [0.25]), [1.5, 0.25])
    assert (model.sample_time, model.lags, model.scaling) == (0.5, (1, 1), {"input_std": [1, 2, 3]})
    assert (model.state_names, model.input_names) == (("level", "last valve"), ("valve",))
    assert model.output_names == ("level",) and model.x_upper.tolist() == [2, 1]
    np.testing.assert_allclose(bounds.layers[0].numpy(), [[-3, -0.5], [3, 1.5]])
    assert (bounds.method, bounds.unstable) == ("lp", (2,))
    mpc = nm.MPC(model, 1, 1, 2, "lr", P=1, bounds=bounds)
    mpc.set_target([0, 0], [0])
    assert mpc.solve([0, 0]).status == "optimal"


def test_a_saved_model_comes_back_whole(tmp_path):
    module = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.PReLU(), torch.nn.Linear(4, 1))
    model = pendulum_model(network=module, x_bounds=nm.Box([-1, -np.inf], [np.inf, 5]))
    model.save(tmp_path / "new" / "model.pt")
    loaded, z = nm.Model.load(tmp_path / "new" / "model.pt"), np.array([0.3, -2.0, 1.0])
    assert torch.equal(loaded(z[:2], z[2:]), model(z[:2], z[2:]))
    np.testing.assert_array_equal(loaded.box.numpy(), model.box.numpy())


@pytest.mark.parametrize(
    ("activation", "shape"), list(zip(ACTIVATIONS, SHAPES[::-1] * 2, strict=True))
)
@pytest.mark.parametrize("q", [0, 2])
def test_every_kind_of_network_is_saved_whole(activation, shape, q, tmp_path):
    rng = np.random.default_rng(0)
    module = random_module(rng, 3 + q, 1, activation, shape)
    signals = (
        {"E": rng.normal(size=(2, q)), "exogenous_bounds": nm.Box([0, 1], [2, 3])} if q else {}
    )
    model = pendulum_model(network=module, **signals)
    model.save(tmp_path / "model.pt")
    loaded, z = nm.Model.load(tmp_path / "model.pt"), torch.tensor(rng.normal(size=(9, 3 + q)))
    expected = z @ torch.cat([model.A, model.B, model.E], dim=1).T + module(z) @ model.D.T
    torch.testing.assert_close(loaded(*z.split([2, 1, q], dim=1)[: 2 + bool(q)]), expected)
    kind = nm.ReLUNetwork if activation == "relu" else nm.Network
    assert type(loaded.network) is type(model.network) is kind
    assert (
        loaded.network.bounds(loaded.box).fingerprint == model.network.bounds(model.box).fingerprint
    )
    np.testing.assert_array_equal(loaded.box.numpy(), model.box.numpy())
    assert torch.equal(pickle.loads(pickle.dumps(loaded)).network(z), loaded.network(z))


@pytest.mark.parametrize("x_bounds", [None, nm.Box([-1, -1], [1, 1])])
def test_a_model_gives_its_sizes_to_the_module(x_bounds):
    x, u, d = torch.tensor(np.random.default_rng(0).normal(size=(5, 4))).split([2, 1, 1], dim=1)
    limits = {"x_bounds": x_bounds, "u_bounds": nm.Box(-1, 1)}
    two, three = TwoArguments(), ThreeArguments(4, "tanh")
    sliced = Parts(lambda f, z: f.c(f.d(z[:, :2]).relu()) + z[:, -1:])
    torch.testing.assert_close(nm.Model.from_network(two, **limits)(x, u), two(x, u))
    whole = nm.Model.from_network(sliced, **limits)
    torch.testing.assert_close(whole(x, u), sliced(torch.cat([x, u], dim=1)))
    limits["exogenous_bounds"] = nm.Box(0, 1)
    torch.testing.assert_close(nm.Model.from_network(three, **limits)(x, u, d), three(x, u, d))
    model = nm.Model(np.eye(2), [[0], [0]], np.eye(2), network=two, E=[[1], [1]], **limits)
    torch.testing.assert_close(model(x, u, d), x + d + two(x, u))


def test_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    def full_disk(_, file):
        file.write(b"half")
        raise OSError("No space left")

    pendulum_model().save(tmp_path / "model.pt")
    before = (tmp_path / "model.pt").read_bytes()
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="space"):
        pendulum_model().save(tmp_path / "model.pt")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"format": "nnmpc_torch.model", "version": 99}, "Upgrade"),
        ({"format": "nnmpc_torch.model", "version": 1}, "incomplete"),
        ({"format": "nnmpc_torch.bounds", "version": 1}, "not an nnmpc_torch model"),
        (Path("code"), "pickled objects"),
    ],
)
def test_other_files_are_refused(content, message, tmp_path):
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(nm.FileFormatError, match=message):
        nm.Model.load(tmp_path / "model.pt")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": [0, 0.1]}, "B must be a matrix"),
        ({"D": np.zeros((2, 2))}, r"D must have shape \(2, 1\); got \(2, 2\)"),
        ({"A": [[1, np.nan], [0, 1]]}, "A holds NaN"),
        ({"A": [[1, 0], [1]]}, "regular list"),
        ({"B": np.zeros((2, 2))}, r"2 \+ 2 inputs"),
        ({"u_bounds": nm.Box(-1, np.inf)}, "infinite"),
        ({"x_bounds": nm.Box(-1, 1)}, r"x_bounds must have shape \(2,\)"),
        ({"lags": (2, 1)}, "describe 3 states"),
        ({"network": "f.onnx"}, r"ReLUNetwork\.load"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        pendulum_model(**changes)


def test_a_network_can_be_the_whole_dynamics():
    network, z = random_network(np.random.default_rng(0), [3, 4, 2]), torch.rand(5, 3)
    whole = nm.Model.from_network(network, u_bounds=nm.Box(-1, 1))
    stepped = nm.Model.from_network(network, predicts="increment", step=0.1, u_bounds=nm.Box(-1, 1))
    torch.testing.assert_close(whole(z[:, :2], z[:, 2:]), network(z))
    torch.testing.assert_close(stepped(z[:, :2], z[:, 2:]), z[:, :2] + 0.1 * network(z))


@pytest.mark.parametrize(
    ("plant", "x", "u"),
    [
        (Pendulum(), [0.5, 0], [-9.8 * np.sin(0.5)]),
        (QuadrupleTank(), [12.263, 12.783, 1.634, 1.409], [3, 3]),
        (QuadrupleTank(minimum_phase=False), [12.442, 13.167, 4.730, 4.986], [3.15, 3.15]),
        *((CSTR(), x, [300]) for x in ([0.8773, 324.48], [0.4999, 350.01], [0.2088, 369.70])),
    ],
)
def test_the_plants_have_their_published_equilibria(plant, x, u):
    np.testing.assert_allclose(plant(x, u), x, rtol=1e-4, atol=1e-9)
    assert np.abs(plant(x, np.add(u, 1)) - x).max() > 0.01


def test_the_unicycle_moves_along_its_heading():
    moved = Unicycle()([1, 1, 2, np.pi / 2], [1, -1])
    np.testing.assert_allclose(moved, [1, 1.2, 2.1, np.pi / 2 - 0.1])


def test_error_bounds_are_stored_and_stay_out_of_the_state_dict(tmp_path):
    model = pendulum_model()
    assert model.error_bounds is None and model.error_coverage is None
    before = model.state_dict()
    model.error_bounds, model.error_coverage = nm.Box([0, -0.1], [0, 0.2]), 0.99
    model.load_state_dict(before)
    model.save(tmp_path / "model.pt")
    loaded = nm.Model.load(tmp_path / "model.pt")
    assert loaded.error_bounds.upper.tolist() == [0, 0.2] and loaded.error_coverage == 0.99
    loaded.error_bounds = nm.Box([0, 0], [1, 1])
    assert loaded.error_coverage is None
    with pytest.raises(nm.InvalidInputError, match="error_bounds must have shape"):
        loaded.error_bounds = nm.Box(0, 1)
