"""Modules in half precision, by columns, in awkward units, and with computed weights."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import nnmpc_torch as nm
from nnmpc_torch.model.watch import Watch
from tests.helpers.modules import Scaled, everything, everything_about, model_of

HALVES = [torch.float16, torch.bfloat16]
pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def chain(wrap=lambda layer: layer):
    return nn.Sequential(wrap(nn.Linear(3, 8)), nn.ReLU(), wrap(nn.Linear(8, 2)))


def controller(model):
    mpc = nm.MPC(model, 1, 1, 3, "local")
    mpc.set_target([0, 0], [0])
    return mpc


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("make", [chain, everything, Scaled])
def test_a_half_precision_module_is_the_function_of_its_stored_weights(make, dtype):
    module = make().to(dtype)
    network, z = nm.ReLUNetwork.from_module(module), torch.randn(50, 3, dtype=torch.float64)
    torch.testing.assert_close(network(z), copy.deepcopy(module).double().eval()(z))
    assert {parameter.dtype for parameter in module.parameters()} == {dtype}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("dtype", HALVES)
def test_half_precision_in_a_controller_from_every_source(dtype, tmp_path):
    module = chain().to(dtype).eval()
    torch.save(module.state_dict(), tmp_path / "f.pt")
    torch.onnx.export(module, (torch.zeros(1, 3, dtype=dtype),), tmp_path / "f.onnx", dynamo=False)
    expected = controller(model_of(copy.deepcopy(module).double())).solve([1, -1]).inputs
    for source in (*(nm.ReLUNetwork.load(tmp_path / name) for name in ("f.pt", "f.onnx")), module):
        mpc = controller(model_of(source))
        np.testing.assert_allclose(mpc.solve([1, -1]).inputs, expected, atol=1e-9)
    module[2].bias.data += 1
    assert abs(mpc.solve([1, -1]).inputs - expected).max() > 1e-3


class Columns(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.W, self.b, self.V = (nn.Parameter(torch.randn(size)) for size in ((3, 3), 3, (2, 3)))
        self.function = function

    def forward(self, z):
        return self.function(self, z)


@pytest.mark.parametrize(
    "function",
    [
        lambda f, z: f.V @ (f.W @ z + f.b).relu(),
        lambda f, z: f.V @ (f.W @ z + f.b[:, None]).relu(),
        lambda f, z: (f.V @ (f.W @ z.T + f.b.unsqueeze(1)).relu()).T,
        lambda f, z: f.V.mm(((f.W @ z.t()).t() + f.b).relu().transpose(0, 1)),
        lambda f, z: ((f.W @ z.unsqueeze(-1)).squeeze(-1) + f.b).relu() @ f.V.T,
        lambda f, z: torch.mv(f.V, (torch.matmul(f.W, z) + f.b).relu()),
    ],
)
def test_weights_on_the_left(function):
    module, z = Columns(function), torch.randn(20, 3)
    expected = (z @ module.W.T + module.b).relu() @ module.V.T
    torch.testing.assert_close(nm.ReLUNetwork.from_module(module)(z), expected)


def test_a_transpose_may_reorder_the_values():
    module, z = Columns(lambda f, z: f.layer(z.view(-1, 2, 2).mT.flatten(1))), torch.randn(9, 4)
    module.layer = nn.Linear(4, 2)
    torch.testing.assert_close(nm.ReLUNetwork.from_module(module)(z), module(z))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("units", [(1e-6, 1, 1e6), (1e-6,) * 3, (1e6,) * 3])
@pytest.mark.parametrize("column", range(3))
def test_the_check_passes_and_fails_in_any_units(column, units, dtype):
    module = chain().to(dtype)
    module[0].weight.data *= torch.tensor(units)
    nm.ReLUNetwork.from_module(module)

    def saturate(layer, inputs, output):
        """Matters only where this input is of its natural size."""
        z, limit = inputs[0][:, column], 1 / units[column]
        return output + 1e-3 * torch.outer(z.clamp(-limit, limit) - z, layer.weight[:, column])

    module[0].register_forward_hook(saturate)
    with pytest.raises(nm.UnsupportedLayerError, match="differs from its source"):
        nm.ReLUNetwork.from_module(module)


WRAPS = {
    "spectral hook": nn.utils.spectral_norm,
    "spectral": parametrizations.spectral_norm,
    "weight hook": nn.utils.weight_norm,
    "weight": parametrizations.weight_norm,
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.3),
    "batch": lambda layer: nn.Sequential(layer, nn.BatchNorm1d(layer.out_features)),
}


@pytest.mark.parametrize("name", WRAPS)
def test_no_use_changes_a_module_in_training_mode(name, tmp_path):
    module = chain(WRAPS[name])
    module(torch.randn(9, 3))
    for parameter in module.parameters():  # as a training step would, which unsettles the norms
        parameter.data += 0.1 * torch.randn_like(parameter)
    module[1].eval()
    before = everything_about(module)
    model = model_of(module)
    watch = Watch(model)
    controller(model).solve([1, -1])
    model.network.bounds(model.box, "lp")
    model.save(tmp_path / "model.pt")
    layer = nm.MPCLayer(model, 1, 1, 3, "local")
    x, zero = torch.tensor([1.0, -1.0]), torch.zeros(2)
    layer(x, x_target=zero, u_target=zero[:1]).u.sum().backward()
    assert everything_about(module) == before and not watch.changed()
    assert all(parameter.grad is not None for parameter in module.parameters())

    z = torch.randn(20, 3)
    torch.testing.assert_close(nm.Model.load(tmp_path / "model.pt").network(z), module.eval()(z))
    assert not watch.changed()
    next(module.parameters()).data += 1
    assert watch.changed()


@pytest.mark.parametrize("name", WRAPS)
def test_gradients_reach_the_parameters_behind_a_computed_weight(name):
    module, z = chain(WRAPS[name]).double(), torch.randn(20, 3, dtype=torch.float64)
    ours = torch.autograd.grad(nm.ReLUNetwork.from_module(module)(z).sum(), module.parameters())
    torch.testing.assert_close(
        ours, torch.autograd.grad(module.eval()(z).sum(), module.parameters())
    )


def test_a_forward_that_keeps_notes_is_left_as_it_was():
    def note(layer, _, output):
        layer.calls += 1
        layer.last = output

    module = chain()
    module[0].register_buffer("calls", torch.tensor(0))
    module[0].register_forward_hook(note)
    nm.ReLUNetwork.from_module(module)
    assert module[0].calls == 0 and not hasattr(module[0], "last")
