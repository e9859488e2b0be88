"""Programs from `torch.export`, against the modules that they were exported from."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from tests.helpers.modules import (
    GRAPHS,
    POINTS,
    UNITS,
    Parts,
    Scaled,
    TwoArguments,
    around,
    assert_same,
    everything,
    model_of,
    plain,
)
from tests.helpers.networks import SHAPES, random_module


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def export(module, batch=4, dynamic=False):
    example = torch.zeros(batch, 3, dtype=next(module.parameters()).dtype)
    shapes = ({0: torch.export.Dim("batch")},) if dynamic else None
    return torch.export.export(module, (example,), dynamic_shapes=shapes)


@pytest.mark.parametrize(("batch", "dynamic"), [(1, False), (3, False), (200, False), (4, True)])
@pytest.mark.parametrize("make", [everything, Scaled])
def test_a_program_and_its_module_with_any_batch(make, batch, dynamic):
    module, z = make().eval(), 3 * torch.randn(50, 3)
    program = export(module, batch, dynamic)
    for source in (program, program.module()):
        for network in (nm.ReLUNetwork.from_module(source), model_of(source).network):
            assert isinstance(network, nm.ReLUNetwork)
            torch.testing.assert_close(network(z), module(z))
    torch.testing.assert_close(pickle.loads(pickle.dumps(nm.Network(program)))(z), module(z))
    if dynamic:
        torch.testing.assert_close(program.module()(z), module(z))


@pytest.mark.parametrize("name", [*GRAPHS, *UNITS])
def test_each_way_to_write_a_graph_or_an_activation(name):
    module = Parts(GRAPHS[name]) if name in GRAPHS else around(UNITS[name])
    if name == "dead_branch":
        module.function = lambda f, z: f.a(z).chunk(2, dim=-1)[0].relu()
    assert_same(nm.Network.from_module(export(module, 7)), module)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_smooth_program_is_no_relu_network(shape):
    module = random_module(np.random.default_rng(0), 3, 2, "tanh", shape)
    program = export(module, dynamic=True)
    assert_same(model_of(program).network, module)
    with pytest.raises(nm.UnsupportedLayerError, match=r"Tanh.*nm\.Network"):
        nm.ReLUNetwork.from_module(program)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_decomposed_program():
    module = nn.Sequential(plain(), nn.BatchNorm1d(2), nn.Dropout(), nn.Linear(2, 4), nn.SELU())
    module(z := 3 * torch.randn(50, 3))
    module.eval()
    network = nm.Network.from_module(export(module).run_decompositions())
    torch.testing.assert_close(network(z), module(z))
    with pytest.raises(nm.UnsupportedLayerError, match="run_decompositions"):
        nm.Network.from_module(export(module.append(nn.PReLU())).run_decompositions())


@pytest.mark.parametrize("batch", [(), (5,)])
def test_two_arguments_as_vectors_or_batches(batch):
    module = TwoArguments()
    x, u = (torch.zeros(*batch, size, dtype=torch.float64) for size in (2, 1))
    network = nm.Network.from_module(torch.export.export(module, (x,), {"u": u}), inputs=(2, 1))
    torch.testing.assert_close(network(POINTS), module(*POINTS.split([2, 1], dim=1)))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nn.Sequential(plain(), nn.Dropout()), r"module\.eval\(\)"),
        (lambda: nn.Sequential(plain(), nn.BatchNorm1d(2)), r"module\.eval\(\)"),
        (lambda: nn.Sequential(plain(), nn.LayerNorm(2)), "layer_norm"),
        (lambda: Parts(lambda f, z: f.a(z - z.mean(0))), "mixes the samples"),
        (lambda: Parts(lambda f, z: (f.a(z), f.a(-z))), "one tensor"),
    ],
)
def test_what_is_no_network_is_refused_by_name(make, cause):
    with pytest.raises(nm.UnsupportedLayerError, match=cause):
        nm.Network.from_module(export(make()))


def test_the_check_catches_a_hook_on_the_programs_module():
    module = export(plain()).module()
    module.register_forward_hook(lambda _, __, output: output * 1.01)
    with pytest.raises(nm.UnsupportedLayerError, match="differs from its source"):
        nm.Network.from_module(module)


def test_a_program_inside_a_module_needs_its_own_import():
    module, z = plain(), torch.randn(9, 3)
    part = export(module).module()
    with pytest.raises(nm.UnsupportedLayerError, match=r"Network\.from_module\(part\)"):
        nm.Network.from_module(nn.Sequential(part, nn.Tanh()))
    network = nm.Network.from_module(nn.Sequential(nm.Network.from_module(part), nn.Tanh()))
    torch.testing.assert_close(network(z), module(z).tanh())


@pytest.mark.filterwarnings("ignore:The given buffer is not writable")
def test_an_archive_is_refused_with_a_remedy_that_works(tmp_path):
    module, z = plain(), torch.randn(9, 3)
    torch.export.save(export(module, dynamic=True), tmp_path / "f.pt2")
    (tmp_path / "renamed.pt").write_bytes((tmp_path / "f.pt2").read_bytes())
    for name in ("f.pt2", "renamed.pt"):
        with pytest.raises(nm.FileFormatError, match=r"pickled code.*torch\.export\.load"):
            nm.Network.load(tmp_path / name)
    network = nm.Network.from_module(torch.export.load(tmp_path / "f.pt2"))
    torch.testing.assert_close(network(z), module(z))
