import copy
import pickle

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from tests.helpers.modules import Scaled, everything, plain


class Custom(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.layer, self.function = nn.Linear(3, 3), function

    def forward(self, z):
        return self.function(self.layer, z)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("make", [plain, everything, Scaled, lambda: nn.Linear(3, 2)])
def test_an_import_equals_its_source_and_shares_its_parameters(make, dtype):
    module = make().to(dtype)
    stream = torch.get_rng_state()
    network = nm.ReLUNetwork.from_module(module)
    assert module.training and torch.equal(stream, torch.get_rng_state())
    z = 10 * torch.randn(200, 3, dtype=dtype)
    network(z).sum().backward()
    torch.optim.SGD(network.parameters(), 1e-4).step()
    for same in (network, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        torch.testing.assert_close(same(z), module.eval()(z), atol=1e-4, rtol=1e-4)
    assert all(parameter.grad is not None for parameter in module.parameters())


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: nn.Sequential(nn.Linear(3, 3), nn.Tanh()), r"1 \(Tanh\)"),
        (lambda: nn.Sequential(nn.Conv1d(1, 1, 3)), "Conv1d"),
        (lambda: nn.Sequential(nn.Linear(3, 3), nn.LayerNorm(3)), "LayerNorm"),
        (lambda: Custom(lambda layer, z: torch.sigmoid(layer(z))), "sigmoid"),
        (lambda: Custom(lambda layer, z: z * layer(z)), r"mul.*product of two values"),
        (lambda: Custom(lambda layer, z: 1 / layer(z)), "truediv"),
        (lambda: Custom(lambda layer, z: layer(z) if z.sum() > 0 else z), "cannot be traced"),
    ],
)
def test_other_layers_are_refused_by_name(make, name):
    with pytest.raises(nm.UnsupportedLayerError, match=name):
        nm.ReLUNetwork.from_module(make())


def test_the_numerical_check_catches_what_tracing_cannot_see():
    module = plain()
    module[0].register_forward_hook(lambda _, __, output: output * 1.01)
    with pytest.raises(nm.UnsupportedLayerError, match="differs from its source"):
        nm.ReLUNetwork.from_module(module)


def test_state_dicts_load_in_layer_order(tmp_path):
    module = nn.Sequential(*[part for _ in range(7) for part in (nn.Linear(3, 3), nn.ReLU())][:-1])
    torch.save({"state_dict": dict(sorted(module.state_dict().items()))}, tmp_path / "f.pth")
    z = torch.randn(20, 3)
    torch.testing.assert_close(nm.ReLUNetwork.load(tmp_path / "f.pth")(z), module(z))


def test_files_that_do_not_say_enough_are_refused(tmp_path):
    with pytest.raises(nm.UnsupportedLayerError, match=r"2\.weight"):
        nm.ReLUNetwork.from_state_dict(everything().state_dict())
    torch.save(plain(), tmp_path / "pickled.pt")
    (tmp_path / "broken.onnx").write_text("not a graph")
    for name in ("pickled.pt", "broken.onnx"):
        with pytest.raises(nm.FileFormatError):
            nm.ReLUNetwork.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        nm.ReLUNetwork.load(tmp_path / "absent.pt")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(("dynamo", "batch"), [(False, 1), (False, 4), (True, 2)])
@pytest.mark.parametrize("make", [everything, Scaled])
def test_onnx_as_pytorch_exports_it(make, dynamo, batch, tmp_path):
    module = make().eval()
    torch.onnx.export(module, (torch.zeros(batch, 3),), tmp_path / "f.onnx", dynamo=dynamo)
    z = 5 * torch.randn(100, 3)
    torch.testing.assert_close(nm.ReLUNetwork.load(tmp_path / "f.onnx")(z), module(z))


@pytest.mark.parametrize(
    "name",
    [
        "cersyve_robot_dog_f",
        "arch_single_pendulum",
        "arch_tora",
        "omlt_keras_131_relu",
        "arch_nav_tanh_output",
    ],
)
def test_real_onnx_files_match_onnxruntime(name, outside_data):
    path = outside_data / "networks" / f"{name}.onnx"
    network = (nm.Network if "tanh" in name else nm.ReLUNetwork).load(path)
    session = onnxruntime.InferenceSession(onnx.load(path).SerializeToString())
    (entry,) = session.get_inputs()
    shape = [size if isinstance(size, int) else 1 for size in entry.shape]
    for z in np.random.default_rng(0).uniform(-2, 2, (50, network.in_features)).astype("f4"):
        expected = session.run(None, {entry.name: z.reshape(shape)})[0].ravel()
        np.testing.assert_allclose(network(z).detach(), expected, atol=1e-5, rtol=0)


def test_real_files_tanh_is_no_relu_network_and_the_unicycle_loads(outside_data):
    with pytest.raises(nm.UnsupportedLayerError, match=r"Tanh.*nm\.Network"):
        nm.ReLUNetwork.load(outside_data / "networks/arch_nav_tanh_output.onnx")
    network = nm.ReLUNetwork.load(outside_data / "networks/unicycle-FC2-50.pth")
    np.testing.assert_allclose(network([0.1] * 6)[:2].detach(), [0.4378648, 0.22953224], atol=1e-6)
