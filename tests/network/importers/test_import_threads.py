"""An import changes nothing that another thread can see, not even while it runs."""

import copy
import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from tests.helpers.modules import everything, everything_about, model_of, plain


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Pausing(nn.Module):
    """Each time that this thread runs it, another does `work` in the middle of the forward."""

    def __init__(self, work):
        super().__init__()
        self.first, self.rest = nn.Linear(3, 3), everything()
        self.work, self.thread, self.lock = work, threading.get_ident(), threading.Lock()

    def forward(self, z):
        z = self.first(z)
        if threading.get_ident() == self.thread:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(self.work).result()
        return self.rest(z)


class Observer:
    def __init__(self, look):
        self.look, self.seen = look, []

    def __call__(self):
        self.seen.append(self.look())


def test_nothing_global_changes_during_an_import():
    def look():
        return (
            *(dict(vars(space)) for space in (nn.Module, math)),
            torch.fx._symbolic_trace.is_fx_symbolic_tracing(),
            (torch.get_default_dtype(), torch.get_rng_state().tolist(), id(warnings.filters)),
        )

    module = Pausing(Observer(look))
    before = look()
    nm.Network.from_module(module)
    assert len(module.work.seen) >= 2  # once traced, and once checked
    assert all(seen == before for seen in (*module.work.seen, look()))


def test_the_warning_filters_stay_while_a_program_is_read(monkeypatch):
    module, z = plain(), torch.randn(20, 3)
    program = torch.export.export(module, (z,))
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        network = nm.Network.from_module(program)
    torch.testing.assert_close(network(z), module(z))


def test_the_source_is_as_it_was_during_its_import():
    module = Pausing(Observer(lambda: everything_about(module)))
    before = everything_about(module)
    nm.Network.from_module(module)
    assert module.work.seen and all(seen == before for seen in module.work.seen)


def train_once(module):
    module.zero_grad()
    module(torch.linspace(-1, 1, 24).reshape(8, 3)).sum().backward()
    torch.optim.SGD(module.parameters(), 0.1).step()


def test_another_module_trains_during_an_import():
    other = plain()
    alone, module = copy.deepcopy(other), Pausing(Observer(lambda: train_once(other)))
    nm.Network.from_module(module)
    for _ in module.work.seen:
        train_once(alone)
    assert module.work.seen
    torch.testing.assert_close(other.state_dict(), alone.state_dict(), atol=0, rtol=0)


def test_the_source_trains_during_its_own_import():
    module = Pausing(Observer(lambda: train_once(module)))
    network, z = nm.Network.from_module(module), torch.randn(20, 3)
    assert module.rest[2].num_batches_tracked == 1 + len(module.work.seen)
    torch.testing.assert_close(network(z), module.rest.eval()(module.first(z)))


def test_models_load_and_one_module_imports_in_several_threads(tmp_path):
    module, z = everything(), torch.randn(20, 3)
    model_of(module).save(tmp_path / "model.pt")
    ways = [lambda: nm.Model.load(tmp_path / "model.pt").network, lambda: nm.Network(module)]
    with ThreadPoolExecutor(4) as pool:
        networks = list(pool.map(lambda way: way(), ways * 6))
    assert all(part.training for part in module.modules())
    for network in networks:
        torch.testing.assert_close(network(z), module.eval()(z))


class Indirect(nn.Module):
    """It reaches its layers and tensors in every way but as its own attributes."""

    def __init__(self):
        super().__init__()
        self.layer, self.norm, self.drop = nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout()
        self.gains, self.shift = nn.ParameterList([torch.randn(3)]), torch.randn(3)
        self.outputs = []
        self.steps = [
            self.layer,
            lambda z: self.norm(z) @ self.layer.weight.T,
            lambda z, drop=self.drop: drop(z).relu(),
            self.scale,
            partial(Indirect.scale, self),
        ]

    def scale(self, z):
        return z * self.gains[0].exp() + self.shift

    def forward(self, z):
        for step in self.steps:
            z = step(z)
        self.outputs.append(z)
        return z


def test_lists_closures_and_methods_lead_to_the_copy_and_stay_live():
    module, z = Indirect(), torch.randn(20, 3)
    before = everything_about(module)
    network = nm.Network.from_module(module)
    assert everything_about(module) == before and not module.outputs
    for tensor in (*module.parameters(), *module.buffers(), module.shift):
        tensor.data += 1
    torch.testing.assert_close(network(z), module.eval()(z))


def test_a_tensor_that_became_a_plain_number_may_not_change():
    module, z = Indirect(), torch.randn(20, 3)
    module.register_buffer("size", torch.tensor(9.0))
    module.steps = [lambda z: module.layer(z) / math.sqrt(module.size)]
    network = nm.Network.from_module(module)
    torch.testing.assert_close(network(z), module.layer(z) / 3)
    module.size += 1
    with pytest.raises(nm.UnsupportedLayerError, match="Import the module again"):
        network(z)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_module_is_read_without_compiling():
    def backend(*_):
        raise AssertionError("it was compiled")

    module, z = plain(), torch.randn(20, 3)
    network = nm.Network.from_module(torch.compile(module, backend=backend))
    torch.testing.assert_close(network(z), module(z))
