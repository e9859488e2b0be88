"""Random networks of every activation and graph shape, for the tests to share."""

from itertools import pairwise, product

import numpy as np
import torch
from torch import nn


class Sin(nn.Module):
    def forward(self, z):
        return torch.sin(z)


class Cos(nn.Module):
    def forward(self, z):
        return torch.cos(z)


# Each value makes a new module when it is called.
ACTIVATIONS = {
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "softplus": nn.Softplus,
    "elu": nn.ELU,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "gelu_tanh": lambda: nn.GELU(approximate="tanh"),
    "sin": Sin,
    "cos": Cos,
}
SHAPES = ("chain", "residual", "input_skip", "ensemble", "mixed")
EVERY_NETWORK = list(product(ACTIVATIONS, SHAPES))


def random_linear(rng, inputs, outputs):
    layer = nn.Linear(inputs, outputs, device="meta")  # leaves torch's random stream alone
    layer.weight = nn.Parameter(torch.tensor(rng.normal(size=(outputs, inputs)) / np.sqrt(inputs)))
    layer.bias = nn.Parameter(torch.tensor(0.5 * rng.normal(size=outputs)))
    return layer


def random_chain(rng, widths, activation):
    parts = []
    for inputs, outputs in pairwise(widths):
        parts += [random_linear(rng, inputs, outputs), ACTIVATIONS[activation]()]
    return nn.Sequential(*parts[:-1])


class Residual(nn.Module):
    def __init__(self, rng, inputs, outputs, activation, width):
        super().__init__()
        self.first = nn.Sequential(random_linear(rng, inputs, width), ACTIVATIONS[activation]())
        self.block = random_chain(rng, [width, width, width], activation)
        self.last = random_linear(rng, width, outputs)

    def forward(self, z):
        stream = self.first(z)
        return self.last(stream + self.block(stream))


class InputSkip(nn.Module):
    def __init__(self, rng, inputs, outputs, activation, width):
        super().__init__()
        self.first = nn.Sequential(random_linear(rng, inputs, width), ACTIVATIONS[activation]())
        self.rest = random_chain(rng, [width + inputs, width, outputs], activation)
        self.skip = random_linear(rng, inputs, outputs)

    def forward(self, z):
        return self.rest(torch.cat([self.first(z), z], dim=-1)) + self.skip(z)


class Ensemble(nn.Module):
    """The mean of two members of different depths."""

    def __init__(self, rng, inputs, outputs, activation, width):
        super().__init__()
        self.members = nn.ModuleList(
            random_chain(rng, [inputs, *[width] * depth, outputs], activation) for depth in (1, 2)
        )

    def forward(self, z):
        return torch.stack([member(z) for member in self.members]).mean(dim=0)


class Mixed(nn.Module):
    """A ReLU and then the activation, beside a branch with the activation alone."""

    def __init__(self, rng, inputs, outputs, activation, width):
        super().__init__()
        self.first = nn.Sequential(random_linear(rng, inputs, width), nn.ReLU())
        self.series = random_chain(rng, [width, width, outputs], activation)
        self.parallel = random_chain(rng, [inputs, width, outputs], activation)

    def forward(self, z):
        return self.series(self.first(z)) + self.parallel(z)


def random_module(rng, inputs, outputs, activation, shape, width=5):
    """A float64 module from (..., inputs) to (..., outputs), with weights of order one."""
    if shape == "chain":
        return random_chain(rng, [inputs, width, width, outputs], activation)
    kinds = {"residual": Residual, "input_skip": InputSkip, "ensemble": Ensemble, "mixed": Mixed}
    return kinds[shape](rng, inputs, outputs, activation, width)
