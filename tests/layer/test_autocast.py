"""Under `torch.autocast` everything gives, to the last bit, what it gives outside."""

import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

import nnmpc_torch as nm
from nnmpc_torch.plants import QuadrupleTank
from tests.helpers import pickled

POINTS = pickled.POINTS.float()
X, U, Z = POINTS[-4:].reshape(2, 2), POINTS[:2, None], POINTS.reshape(4, 3)


class Factored(nn.Module):
    """Its weights are float32 products, which are made again at each use."""

    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Parameter(torch.randn(3, 2)), nn.Parameter(torch.randn(2, 4))
        self.last = spectral_norm(nn.Linear(4, 2))

    def forward(self, z):
        return self.last((z @ (self.left @ self.right)).relu())


class Gram(nn.Module):
    def forward(self):
        return X @ X.T + 0.1 * torch.eye(2)


def weight():
    return nm.PositiveDefinite(torch.tensor([[3.0, 1.7], [1.7, 1.1]]))


def model():
    return pickled.model(Factored()).float()


def plan(Q, method="local", **options):
    return nm.MPCLayer(model(), Q, 0.1, 3, method, **options)(X, [0.0, 0.0], [0.0]).inputs


def closed_loop():
    layer = nm.MPCLayer(model(), weight(), 0.1, 3)
    return nm.rollout(layer, layer.model, X, [0.0, 0.0], [0.0], 2).states


def control():
    mpc = nm.MPC(model(), weight()().detach(), 0.1, 3, "local", terminal="none")
    mpc.set_target([0.0, 0.0], [0.0])
    return torch.tensor(mpc.solve([0.3, 0.2]).inputs)


def bounds(method):
    plant = model()
    return plant.network.bounds(plant.box, method).output.upper


CASES = {
    "weight": lambda: weight()(),
    "model": lambda: model()(X, U),
    "network": lambda: nm.Network(Factored())(Z),
    "folded_layer": lambda: nm.Network(Factored()).layers[0](Z),
    "graph": lambda: nm.Network(pickled.Everything())(Z),
    "stored": lambda: pickled.mixed().source(Z),
    "crown": lambda: bounds("crown"),
    "lp": lambda: bounds("lp"),
    "penalty": lambda: torch.stack(model().network.relaxation_penalty(model().box)),
    "plant": lambda: QuadrupleTank()(10 + POINTS[:4], 3 + POINTS[:2]),
    "layer": lambda: plan(weight()),
    "own_weight": lambda: plan(Gram()),
    "relaxed": lambda: plan(weight(), "elr"),
    "conic": lambda: plan(weight(), "elr", backend="cvxpylayers"),
    "rollout": closed_loop,
    "controller": control,
}


@pytest.mark.parametrize("name", CASES)
def test_autocast_changes_no_result(name):
    results = []
    for enabled in (False, True):
        with torch.random.fork_rng(), torch.autocast("cpu", enabled=enabled):
            torch.manual_seed(0)
            results.append(CASES[name]())
            assert torch.is_autocast_enabled("cpu") == enabled
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_autocast_changes_no_gradient():
    layer, gradients = pickled.layer("local", model()).float(), []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            loss = nm.rollout(layer, layer.model, X, [0.0, 0.0], [0.0], 2).states.square().sum()
        gradients.append(torch.autograd.grad(loss, list(layer.parameters())))
    assert all(gradient.any() for gradient in gradients[0])
    torch.testing.assert_close(*gradients, rtol=0, atol=0)
