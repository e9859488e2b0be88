"""Feed-forward graphs and every activation, from torch and from its ONNX exports."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import nnmpc_torch as nm
from nnmpc_torch.model.watch import Watch
from tests.helpers.modules import (
    GRAPHS,
    POINTS,
    UNITS,
    Parts,
    ThreeArguments,
    TwoArguments,
    around,
    assert_same,
    assigned,
    dead_branch,
    split,
)
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_chain, random_module
from tests.helpers.released_chains import released_chain

DIGESTS = {
    "batch norm": "54f766a4f17ac926",
    "leaky": "5e0561dc71efda8e",
    "scaled": "a7d3d1b90c53ccc9",
}
exporting = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning"
)


class OptionalThird(ThreeArguments):
    def forward(self, x, u, d=None, gain=3.0):
        return gain * (TwoArguments.forward(self, x, u) if d is None else super().forward(x, u, d))


def exported(module, folder, dynamo=False, opset=17, sizes=(3,), kind=nm.Network):
    examples = tuple(torch.zeros(2, size) for size in sizes)
    narrow = copy.deepcopy(module).float().eval()
    options = {"dynamo": dynamo, "opset_version": opset, "verbose": False}
    torch.onnx.export(narrow, examples, folder / "f.onnx", **options)
    return kind.load(folder / "f.onnx")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_values_and_gradients_equal_the_modules(activation, shape):
    module = random_module(np.random.default_rng(0), 3, 2, activation, shape)
    network = nm.Network.from_module(module)
    assert network.is_piecewise_linear == (activation == "relu")
    ours, theirs = (
        torch.autograd.grad(f(POINTS).square().sum(), module.parameters())
        for f in (network, module)
    )
    torch.testing.assert_close(ours, theirs)
    for parameter in module.parameters():
        parameter.data += 0.1
    assert_same(network, module)
    assert_same(copy.deepcopy(network), module)
    assert_same(pickle.loads(pickle.dumps(network)), module)


@pytest.mark.parametrize("name", [*GRAPHS, *UNITS])
def test_each_way_to_write_a_graph_or_an_activation(name):
    module = Parts(GRAPHS[name]) if name in GRAPHS else around(UNITS[name])
    network = nm.Network.from_module(module, inputs=3)
    for parameter in module.parameters():
        parameter.data *= 1.1
    assert_same(network, module)


@exporting
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_onnx_of_each_activation_and_shape(activation, shape, tmp_path):
    module = random_module(np.random.default_rng(0), 3, 2, activation, shape)
    network = exported(module, tmp_path)
    assert_same(network, module, 1e-5)
    assert network.folded().widths == nm.Network.from_module(module).folded().widths


@exporting
@pytest.mark.parametrize("name", sorted({*GRAPHS, *UNITS} - {"changed_through_a_view"}))
def test_onnx_of_each_way_to_write_it(name, tmp_path):
    module = Parts(GRAPHS[name]) if name in GRAPHS else around(UNITS[name])
    assert_same(exported(module, tmp_path), module, 1e-5)


def sampler(f, z):
    first, second = f.a(z).unbind(1)[:2]
    parts = [unit(f.a(z)) for unit in (*f.units, functional.silu, functional.gelu)]
    tail = torch.stack([first, second], 1) + z[:, f.chosen] + split(f, z) + assigned(f, z)[:, 1:]
    return f.c(torch.stack(parts).mean(0)) + tail


@exporting
@pytest.mark.parametrize(("dynamo", "opset"), [(False, 11), (False, 20), (True, 18), (True, 20)])
def test_both_exporters_before_and_after_gelu_became_an_operator(dynamo, opset, tmp_path):
    module = Parts(sampler)
    module.units = nn.ModuleList([nn.GELU("tanh"), nn.Softplus(2), nn.ELU(0.5), nn.LogSigmoid()])
    assert_same(exported(module, tmp_path, dynamo, opset), module, 1e-5)


@exporting
def test_several_arguments_are_concatenated_in_order(tmp_path):
    for module, sizes in [
        (TwoArguments(), (2, 1)),
        (ThreeArguments(4, "tanh"), (2, 1, 1)),
        (OptionalThird(), (2, 1)),
        (OptionalThird(4), (2, 1, 1)),
    ]:
        z = torch.cat([POINTS, POINTS.flip(0)], dim=1)[:, : sum(sizes)]
        expected = module(*z.split(sizes, dim=1))
        torch.testing.assert_close(nm.Network.from_module(module, inputs=sizes)(z), expected)
        if not isinstance(module, OptionalThird):
            network = exported(module, tmp_path, sizes=sizes)
            torch.testing.assert_close(network(z), expected, atol=1e-5, rtol=1e-5)


def test_the_width_is_the_smallest_that_runs_unless_it_is_given():
    module = Parts(lambda f, z: f.d(z[:, :2]) + z[:, -1:])
    assert nm.Network.from_module(module).in_features == 2
    assert_same(nm.Network.from_module(module, inputs=(2, 1)), module)
    assert_same(nm.Network.from_module(Parts(split)), Parts(split))
    by_entries = Parts(lambda f, z: f.d(torch.stack([z[2], z[0]])))
    torch.testing.assert_close(nm.Network(by_entries)(POINTS[0]), by_entries(POINTS[0]))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_network_inside_a_module_stays_shared(shape):
    inner = random_module(np.random.default_rng(0), 3, 3, "tanh", shape)
    module = Parts(lambda f, z: f.a(z + f.inner(z)).relu())
    module.inner = nm.Network.from_module(inner)
    network = nm.Network.from_module(module)
    next(inner.parameters()).data += 1
    assert_same(network, lambda z: module.a(z + inner(z)).relu())


@pytest.mark.parametrize(
    ("function", "widths"),
    [
        (lambda f, z: f.c((h := f.a(z).relu()) + f.b(f.b(h).relu())), [3, 4, 4 + 4, 2]),
        (lambda f, z: f.b(f.a(z).relu()).relu() + f.a(z) + f.a(-z), [3, 4 + 3, 4 + 3, 4]),
        (lambda f, z: f.c(f.a(z).relu()) + f.c(f.a(z)), [3, 4 + 2, 2]),
        (dead_branch, [3, 2, 2]),
    ],
)
def test_a_skip_costs_the_narrower_of_itself_and_its_sources(function, widths):
    assert nm.ReLUNetwork.from_module(Parts(function)).folded().widths == widths


@pytest.mark.parametrize("name", DIGESTS)
def test_plain_chains_keep_the_digests_of_released_bounds(name):
    """Never remake these digests: they stand for what users have saved."""
    bounds = nm.ReLUNetwork.from_module(released_chain(name)).bounds(nm.Box([0] * 3, [1] * 3))
    assert bounds.fingerprint.startswith(DIGESTS[name])


@pytest.mark.parametrize("shape", SHAPES)
def test_affine_layers_have_a_relu_between_each_two(shape):
    module = random_module(np.random.default_rng(0), 3, 2, "relu", shape)
    pairs = nm.ReLUNetwork.from_module(module).affine_layers()
    z = POINTS @ pairs[0][0].T + pairs[0][1]
    for weight, bias in pairs[1:]:
        z = z.relu() @ weight.T + bias
    torch.testing.assert_close(z, module(POINTS))


@exporting
def test_a_relu_network_refuses_a_smooth_layer_on_every_way_in(tmp_path):
    module = random_module(np.random.default_rng(0), 3, 2, "silu", "mixed")
    for way in (
        lambda: nm.ReLUNetwork(module),
        lambda: nm.ReLUNetwork.from_module(module),
        lambda: nm.ReLUNetwork.from_module(nm.Network(module)),
        lambda: nm.ReLUNetwork.from_module(nn.Sequential(nm.Network(module))),
        lambda: exported(module, tmp_path, kind=nm.ReLUNetwork),
    ):
        with pytest.raises(nm.UnsupportedLayerError, match=r"SiLU.*nm\.Network"):
            way()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda f, z: f.a(z) * f.b(f.a(z)).sigmoid(), r"mul.*product of two"),
        (lambda f, z: (h := f.a(z)) * h.tanh(), r"mul.*product of two"),
        (lambda f, z: (h := f.a(z)) * (f.gain[0] * h).sigmoid(), r"mul.*product of two"),
        (lambda f, z: (h := f.a(z)) * (h + 1e-3).sigmoid(), r"mul.*product of two"),
        (lambda f, z: (h := f.a(z)) * h.flip(1).sigmoid(), r"mul.*product of two"),
        (lambda f, z: f.a(z) @ f.a(z).T, r"matmul.*product of two"),
        (lambda f, z: f.a(z) ** 2, "pow"),
        (lambda f, z: f.a(z).softmax(1), "softmax"),
        (lambda f, z: f.a(z).max(1), "along an axis"),
        (lambda f, z: functional.softplus(f.a(z), threshold=2), "threshold"),
        (lambda f, z: f.a(z - z.mean(0)), "mixing the samples"),
        (lambda f, z: (f.a(z), z), "one tensor"),
    ],
)
def test_what_is_no_such_graph_is_refused_by_name(function, cause):
    with pytest.raises(nm.UnsupportedLayerError, match=cause):
        nm.Network.from_module(Parts(function))


@pytest.mark.parametrize(
    ("module", "inputs", "error", "cause"),
    [
        (TwoArguments(), None, nm.UnsupportedLayerError, r"inputs=\(n, m\)"),
        (ThreeArguments(), (2, 1), nm.UnsupportedLayerError, "takes 3 tensors"),
        (TwoArguments(), (2, 2), nm.UnsupportedLayerError, r"f\.0 \(Linear\).*takes 3 values"),
        (nn.Sequential(nn.LazyLinear(2)), None, nm.UnsupportedLayerError, "lazy layer"),
        (TwoArguments(), (2, -1), nm.InvalidInputError, "whole number"),
        (nm.Network(nn.Linear(3, 1)), (2, 2), nm.InvalidInputError, "takes 3 inputs"),
    ],
)
def test_wrong_sizes_are_refused(module, inputs, error, cause):
    with pytest.raises(error, match=cause):
        nm.Network.from_module(module, inputs=inputs)


def test_weights_whose_squares_overflow_still_pass_the_check():
    network = nm.ReLUNetwork.from_weights([[[1e170, 1]], [[1e-170]]], [[0], [0]])
    assert network([2.0, 0.0]).item() == pytest.approx(2)


def test_changed_indices_are_not_passed_over():
    module = Parts(GRAPHS["indices"])
    network = nm.Network.from_module(module)
    module.chosen[0] = 1
    with pytest.raises(nm.UnsupportedLayerError, match="Import the module again"):
        network(POINTS)


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "sin", "gelu"])
@pytest.mark.parametrize("gain", [1e-3, 1.0, 1e3])
def test_the_check_passes_and_fails_where_neurons_saturate_or_wrap(activation, gain):
    module = random_chain(np.random.default_rng(0), [3, 6, 6, 2], activation)
    module[0].weight.data *= gain
    module[2].weight.data *= max(gain**0.5, 1)
    nm.Network.from_module(module)
    module[2].register_forward_hook(lambda _, __, pre: pre * (1 + 1e-4))
    with pytest.raises(nm.UnsupportedLayerError, match="differs from its source"):
        nm.Network.from_module(module)


@pytest.mark.parametrize(
    ("unit", "setting", "value"),
    [
        (nn.ELU(), "alpha", 0.5),
        (nn.CELU(), "alpha", 2.0),
        (nn.Softplus(), "beta", 3.0),
        (nn.GELU(), "approximate", "tanh"),
    ],
)
def test_a_changed_setting_is_noticed_and_followed(unit, setting, value):
    module = around(unit)
    network = nm.Network.from_module(module)
    watch = Watch(network)
    assert not watch.changed()
    setattr(module.unit, setting, value)
    assert watch.changed()
    assert_same(network, module)
