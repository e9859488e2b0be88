"""Every way to change a module's numbers is noticed."""

import copy

import pytest
import torch
from torch import nn

from nnmpc_torch.model.watch import Watch


class Tagged(torch.Tensor):
    pass


def module():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 40), nn.LeakyReLU(), nn.Linear(40, 1))
    network.register_buffer("strided", torch.ones(4, 4)[:, 0])
    network.register_buffer("tagged", torch.ones(3).as_subclass(Tagged))
    network.register_buffer("absent", None)
    network.plain = torch.ones(2)
    return network


def replace_and_train(network):
    """The new bias is one equal number, which only its later change tells apart."""
    network[2].bias = nn.Parameter(network[2].bias.detach().clone())
    network[2].bias.data += 1


CHANGES = {
    "in place": lambda f: f[0].weight.data.view(-1)[-1:].add_(1e-6),
    "through NumPy": lambda f: f[2].bias.detach().numpy().fill(7),
    "new data": lambda f: setattr(f[0].bias, "data", f[0].bias.data + 1),
    "new parameter": lambda f: setattr(f[0], "weight", nn.Parameter(torch.ones(40, 3))),
    "other shape": lambda f: setattr(f[0], "weight", nn.Parameter(torch.ones(2, 5))),
    "new single number": replace_and_train,
    "swapped": lambda f: torch.utils.swap_tensors(f[0].bias, nn.Parameter(torch.ones(40))),
    "freed": lambda f: f[0].weight.untyped_storage().resize_(0),
    "dtype": lambda f: f.double(),
    "loaded": lambda f: f[0].load_state_dict(nn.Linear(3, 40).state_dict(), assign=True),
    "new layer": lambda f: f.append(nn.Tanh()),
    "other layer": lambda f: f.__setitem__(1, nn.ReLU()),
    "setting": lambda f: setattr(f[1], "negative_slope", 0.3),
    "strided": lambda f: f.strided.add_(1),
    "subclass": lambda f: f.tagged.add_(1),
    "filled": lambda f: setattr(f, "absent", torch.zeros(1)),
    "attribute": lambda f: setattr(f, "plain", torch.zeros(2)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_noticed(name):
    network = module()
    watch = Watch(network)
    network(torch.ones(3)).backward()
    assert not watch.changed()
    CHANGES[name](network)
    assert watch.changed()


def test_a_copy_watches_its_own_module():
    network = nn.Linear(2, 2)
    watch = Watch(network)
    twin, twins_watch = copy.deepcopy((network, watch))
    twin.weight.data += 1
    assert twins_watch.changed() and not watch.changed()
