"""State dicts, checkpoints and safetensors files, and the formats that are refused."""

import pickle
import zipfile
from collections import OrderedDict

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import nnmpc_torch as nm

POINTS = 3 * torch.randn(50, 3, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def mlp(first, second):
    return nn.Sequential(nn.Linear(3, 5), first, nn.Linear(5, 4), second, nn.Linear(4, 2))


def named(**sizes):
    layers = OrderedDict()
    for name, (inputs, outputs) in sizes.items():
        layers[name], layers[f"after_{name}"] = nn.Linear(inputs, outputs), nn.Tanh()
    return nn.Sequential(layers)[:-1]


@pytest.mark.parametrize(
    ("activation", "first", "second"),
    [
        ("tanh", nn.Tanh(), nn.Tanh()),
        ("ELU", nn.ELU(), nn.ELU()),
        ("LeakyReLU", nn.LeakyReLU(), nn.LeakyReLU()),
        ("leaky_relu:0.2", nn.LeakyReLU(0.2), nn.LeakyReLU(0.2)),
        (nn.LeakyReLU(0.2), nn.LeakyReLU(0.2), nn.LeakyReLU(0.2)),
        (nn.GELU, nn.GELU(), nn.GELU()),
        (torch.sigmoid, nn.Sigmoid(), nn.Sigmoid()),
        (["Swish", nn.Softplus(2)], nn.SiLU(), nn.Softplus(2)),
        (("identity", "relu"), nn.Identity(), nn.ReLU()),
    ],
)
def test_each_way_to_give_the_activation(activation, first, second, tmp_path):
    module = mlp(first, second)
    torch.save(module.state_dict(), tmp_path / "f.pt")
    save_file(module.state_dict(), tmp_path / "f.safetensors")
    weights, biases = ([getattr(x, name) for x in module[::2]] for name in ("weight", "bias"))
    for network in (
        nm.Network.load(tmp_path / "f.pt", activation=activation),
        nm.Network.load(tmp_path / "f.safetensors", activation=activation),
        nm.Network.from_state_dict(module.state_dict(), activation=activation),
        nm.Network.from_weights(weights, biases, activation=activation),
    ):
        torch.testing.assert_close(network(POINTS), module(POINTS))


@pytest.mark.parametrize("activation", ["sin", lambda z: torch.sin(z)])
def test_a_function_as_the_activation_pickles(activation):
    module = mlp(nn.Identity(), nn.Identity())
    pickled = pickle.dumps(nm.Network.from_state_dict(module.state_dict(), activation=activation))
    assert b"FunctionLayer" not in pickled
    expected = module[4](module[2](module[0](POINTS).sin()).sin())
    torch.testing.assert_close(pickle.loads(pickled)(POINTS), expected)


def test_an_assumed_relu_is_said_at_the_callers_line(tmp_path):
    module = mlp(nn.ReLU(), nn.ReLU())
    torch.save(module.state_dict(), tmp_path / "f.pt")
    with pytest.warns(nm.NNMPCWarning, match="ReLU is assumed") as caught:
        loaded = nm.Network.load(tmp_path / "f.pt")
    with pytest.warns(nm.NNMPCWarning, match="ReLU is assumed") as again:
        copied = nm.Network.from_state_dict(module.state_dict())
    assert [warning.filename for warning in (*caught, *again)] == [__file__] * 2
    for network in (loaded, copied, nm.ReLUNetwork.load(tmp_path / "f.pt")):
        torch.testing.assert_close(network(POINTS), module(POINTS))
    single = nm.Network.from_state_dict(module[0].state_dict())
    torch.testing.assert_close(single(POINTS), module[0](POINTS))


@pytest.mark.parametrize(
    ("activation", "cause"),
    [
        ("tahn", "Did you mean 'tanh'"),
        (["tanh"], "hidden layers is 2"),
        (0.2, "must be a name"),
        ("tanh:2", "after a colon"),
        ("elu:much", "after a colon"),
        (nn.Threshold, "needs arguments"),
        (nn.Mish(), "Mish"),
    ],
)
def test_a_wrong_activation_is_refused(activation, cause):
    with pytest.raises(nm.NNMPCError, match=cause):
        nm.Network.from_state_dict(mlp(nn.Tanh(), nn.Tanh()).state_dict(), activation=activation)


def test_an_activation_must_suit_the_class_and_the_file(tmp_path):
    with pytest.raises(nm.UnsupportedLayerError, match=r"Tanh.*nm\.Network"):
        nm.ReLUNetwork.from_state_dict(mlp(nn.Tanh(), nn.Tanh()).state_dict(), activation="tanh")
    (tmp_path / "f.onnx").touch()
    with pytest.raises(nm.InvalidInputError, match="records its own activations"):
        nm.Network.load(tmp_path / "f.onnx", activation="relu")


def test_tensors_that_are_left_out_are_named_but_not_the_state_of_training(tmp_path):
    module = mlp(nn.ReLU(), nn.ReLU())
    optimiser = torch.optim.Adam(module.parameters())
    (loss := module(POINTS).sum()).backward()
    optimiser.step()
    state = module.state_dict()
    training = {"adam": optimiser.state_dict(), "loss": loss, "rng_state": torch.get_rng_state()}
    torch.save({"state_dict": state, "epoch": 3, **training}, tmp_path / "f.ckpt")
    torch.testing.assert_close(nm.ReLUNetwork.load(tmp_path / "f.ckpt")(POINTS), module(POINTS))

    checkpoint = {"model": state, "x_mean": torch.ones(3), "y": {"range": [np.ones(2)]}}
    checkpoint["y"]["itself"] = checkpoint["y"]
    with pytest.warns(nm.NNMPCWarning, match=r": x_mean, y\.range\.0\. ") as caught:
        nm.ReLUNetwork.from_state_dict(checkpoint | training)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("key", ["norm.weight", "scaler.std", "0.lora_A", "rnn.weight_ih_l0"])
def test_a_modules_own_tensor_is_never_left_out(key):
    state = {**mlp(nn.ReLU(), nn.ReLU()).state_dict(), key: torch.ones(5)}
    with pytest.raises(nm.UnsupportedLayerError, match=f"{key}.*from_module"):
        nm.ReLUNetwork.from_state_dict(state)


def test_two_heads_are_refused_by_name(tmp_path):
    state = named(body=(3, 8), mean=(8, 2), log_var=(8, 2)).state_dict()
    for save, name in ((torch.save, "f.pt"), (save_file, "f.safetensors")):
        save(state, tmp_path / name)
        with pytest.raises(nm.UnsupportedLayerError, match=r"log_var.*no chain.*from_module"):
            nm.Network.load(tmp_path / name)


def test_the_order_that_safetensors_loses_is_found_or_asked_for(tmp_path):
    hidden = {f"hidden{index}": (4, 4) for index in range(11)}
    module = named(stem=(3, 4), **hidden, head=(4, 2))
    save_file(module.state_dict(), tmp_path / "weights")
    network = nm.Network.load(tmp_path / "weights", activation="tanh")
    torch.testing.assert_close(network(POINTS), module(POINTS))
    for unclear in (
        named(encoder=(3, 4), decoder=(4, 3)),
        named(a0=(3, 4), b0=(4, 4), a1=(4, 4), b1=(4, 2)),
        named(**dict.fromkeys("abcdefghijklmnop", (4, 4)), x=(4, 1), y=(4, 1)),
    ):
        save_file(unclear.state_dict(), tmp_path / "f.safetensors")
        with pytest.raises(nm.UnsupportedLayerError, match=r"order of its layers.*from_module"):
            nm.Network.load(tmp_path / "f.safetensors", activation="tanh")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_formats_are_refused_by_name(tmp_path):
    script = torch.jit.trace(mlp(nn.ReLU(), nn.ReLU()), POINTS)
    with pytest.raises(nm.UnsupportedLayerError, match=r"TorchScript.*from_module.*ONNX"):
        nm.Network.from_module(script)
    script.save(tmp_path / "script.pt")
    with zipfile.ZipFile(tmp_path / "f.keras", "w") as archive:
        archive.writestr("model.weights.h5", "")
    for name in ("f.h5", "hdf.weights", "f.safetensors"):
        (tmp_path / name).write_bytes(b"cut" if "safe" in name else b"\x89HDF\r\n\x1a\n")
    for name, cause in {
        "script.pt": "TorchScript.*from_module.*ONNX",
        "f.keras": "Keras.*ONNX",
        "f.h5": "HDF5.*ONNX",
        "hdf.weights": "HDF5.*ONNX",
        "f.safetensors": "damaged",
    }.items():
        with pytest.raises(nm.FileFormatError, match=cause):
            nm.Network.load(tmp_path / name)


def test_real_files_are_chains_or_are_refused(outside_data):
    path = outside_data / "networks/unicycle-FC3-50.pth"
    assert nm.Network.load(path, activation="relu").folded().widths == [6, 50, 50, 4]
    with pytest.raises(nm.UnsupportedLayerError, match="weight_ih_l0"):
        nm.Network.load(outside_data / "networks/tanks_lstm_8.pt")
