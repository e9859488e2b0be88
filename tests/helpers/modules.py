"""Torch modules, written in the many ways that the importers must read."""

import copy

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import nnmpc_torch as nm
from tests.helpers.networks import random_chain, random_linear


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.tensor([1.0, -2.0, 3.0]))
        self.register_buffer("variance", torch.tensor([4.0, 0.25, 9.0]))
        self.first, self.last = nn.Linear(3, 6), nn.Linear(6, 2)

    def forward(self, z):
        z = (z.view(z.size(0), -1) - self.mean) / self.variance.sqrt()
        z = functional.dropout(functional.leaky_relu(self.first(z), 0.2), 0.5, self.training)
        return 1.0 - (self.last(z) * torch.tensor([2.0, 3.0])).clamp(min=-0.5)


def everything():
    module = nn.Sequential(
        *(nn.Flatten(), nn.Linear(3, 6, bias=False), nn.BatchNorm1d(6), nn.PReLU(6), nn.Dropout()),
        *(nn.Linear(6, 5), nn.ReLU6(), nn.BatchNorm1d(5), nn.Linear(5, 5), nn.Hardtanh(-0.2, 0.3)),
        *(nn.Linear(5, 4), nn.LeakyReLU(0.1), nn.Linear(4, 2, bias=False), nn.ReLU()),
    )
    module(3 * torch.randn(50, 3) + 1)  # moves the running statistics
    return module


def plain():
    return nn.Sequential(nn.Linear(3, 4, bias=False), nn.ReLU(), nn.Linear(4, 2))


POINTS = (
    torch.tensor(np.random.default_rng(0).normal(size=(60, 3))) * torch.logspace(-1, 1, 60)[:, None]
)


class Parts(nn.Module):
    """`function(self, z)`, with layers and constants to choose from."""

    def __init__(self, function):
        super().__init__()
        rng, self.function = np.random.default_rng(1), function
        self.a, self.b = random_linear(rng, 3, 4), random_linear(rng, 4, 4)
        self.c, self.d = random_linear(rng, 4, 2), random_linear(rng, 2, 4)
        self.gain = nn.Parameter(torch.tensor(rng.normal(size=4)))
        self.stacked = nn.Parameter(torch.tensor(rng.normal(size=(5, 3, 2))))
        self.register_buffer("chosen", torch.tensor([2, 0]))
        self.in_place, self.gate = nn.ReLU(inplace=True), nn.Sigmoid()

    def forward(self, z):
        return self.function(self, z)


class TwoArguments(nn.Module):
    def __init__(self, inputs=3, activation="relu"):
        super().__init__()
        self.f = random_chain(np.random.default_rng(2), [inputs, 4, 2], activation)

    def forward(self, x, u):
        return 0.5 * x + self.f(torch.cat([u, x], dim=-1))


class ThreeArguments(TwoArguments):
    def forward(self, x, u, d):
        return super().forward(x, torch.cat([u, 2 * d], dim=-1))


def added_in_place(f, z):
    stream = f.a(z)
    alias = stream
    stream += f.b(stream.relu())
    return f.c(stream + 2 * alias)


def activated_in_place(f, z):
    pre = f.a(z)
    return f.c(f.b(f.in_place(pre)) + pre)


def changed_through_a_view(f, z):
    pre = f.a(z)
    pre[:, 1:3].tanh_()
    return f.c(pre)


def assigned(f, z):
    out = torch.zeros_like(z)
    out[:, :2] = f.c(f.a(z).relu())
    out[:, 1] += z[:, 0]
    return out


def accumulated(f, z):
    total = z.new_zeros(len(z), 4)
    for layer in (f.a, lambda z: f.b(f.a(z).relu())):
        total += layer(z)
    return total


def by_shape(f, z):
    z = z[None] if z.dim() == 1 else z
    assert z.shape[-1] == 3
    return torch.stack([part.sin() * (index + 1) for index, part in enumerate(z.unbind(1))], 1)


def split(f, z):
    x, u = z.split([2, 1], dim=-1)
    first, second = f.d(x).relu().chunk(2, dim=1)
    return first - second.tanh() + u


def dead_branch(f, z):
    mean, spread = f.a(z).chunk(2, dim=-1)
    f.last_spread = functional.softplus(spread) ** 2
    return mean.relu()


GRAPHS = {
    **{f.__name__: f for f in (added_in_place, activated_in_place, changed_through_a_view)},
    **{f.__name__: f for f in (assigned, accumulated, by_shape, split, dead_branch)},
    "slices": lambda f, z: f.d(z[..., 1:]).relu()[:, ::2] + z[:, 0, None],
    "indices": lambda f, z: f.d(z[:, f.chosen]).relu()[:, [3, 0, 0]].flip(-1) + z,
    "used twice": lambda f, z: f.c((h := f.a(z).relu()) + h) - f.c(f.b(f.b(h).relu())),
    "broadcast": lambda f, z: (z[:, 2:] * f.gain + f.a(z) / f.gain[None]).relu() - f.gain.sum(),
    "ones": lambda f, z: f.b(torch.cat([z, torch.ones_like(z[:, :1])], dim=1)).relu(),
    "sum": lambda f, z: torch.stack([f.a(z).tanh(), f.b(f.a(z).relu()).sin()], -1).sum(-1),
    "mean of entries": lambda f, z: z - f.a(z).relu().mean(dim=1, keepdim=True),
    "stacked weights": lambda f, z: (z @ f.stacked).tanh().mean(0),
    "shared layer": lambda f, z: f.c(torch.stack([f.a(z), f.a(z).relu()], 1)).flatten(1),
    "maximum": lambda f, z: torch.maximum(f.a(z), f.b(f.a(z).relu())).minimum(f.gain),
    "limits": lambda f, z: f.a(z).clamp(-f.gain.abs(), f.gain.abs() + 1),
    "weighted": lambda f, z: torch.sub(f.a(z).relu(), f.a(z), alpha=0.25),
}
UNITS = {
    "Softplus": nn.Softplus(beta=2.5),
    "ELU": nn.ELU(0.3),
    "CELU": nn.CELU(1.7),
    "SELU": nn.SELU(),
    "Hardsigmoid": nn.Hardsigmoid(),
    "LogSigmoid": nn.LogSigmoid(),
    "SiLU": nn.SiLU(inplace=True),
    "abs": torch.abs,
    "max": lambda h: torch.max(h, 0.1 * h),
    "tanh method": lambda h: h.tanh(),
    "sigmoid": torch.sigmoid,
    "cos method": lambda h: h.cos(),
    "softplus": lambda h: functional.softplus(h, -0.5),
    "elu": lambda h: functional.elu(h, alpha=2.0, inplace=True),
    "celu": lambda h: functional.celu(h, 0.4),
    "selu": functional.selu,
    "silu": functional.silu,
    "gelu": functional.gelu,
    "gelu_tanh": lambda h: functional.gelu(h, approximate="tanh"),
    "hardsigmoid": functional.hardsigmoid,
    "logsigmoid": functional.logsigmoid,
    "written softplus": lambda h: torch.log(1 + torch.exp(3 * h)),
    "written swish": lambda h: h * torch.sigmoid(1.702 * h),
    "written gelu": lambda h: 0.5 * h * (1 + torch.erf(h / 2**0.5)),
    "written gelu_tanh": lambda h: h / 2 * (1 + (0.7978845608 * (h + 0.044715 * h**3)).tanh()),
}


def around(unit):
    module = Parts(lambda f, z: f.c(f.unit(f.a(z))))
    module.unit = copy.deepcopy(unit)
    return module


def assert_same(network, module, tolerance=1e-8):
    expected = module(POINTS.clone()).reshape(len(POINTS), -1)
    torch.testing.assert_close(network(POINTS), expected, atol=tolerance, rtol=tolerance)


def model_of(network):
    limits = {"x_bounds": nm.Box([-9, -9], [9, 9]), "u_bounds": nm.Box(-1, 1)}
    return nm.Model(0.5 * np.eye(2), [[0], [1]], 0.1 * np.eye(2), network=network, **limits)


def everything_about(module):
    tensors = [(t.tolist(), t._version) for t in (*module.parameters(), *module.buffers())]
    parts = [(type(p), {k: id(v) for k, v in vars(p).items()}) for p in module.modules()]
    return tensors, parts
