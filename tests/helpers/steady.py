"""Models with a known steady state, and controllers whose target moves."""

import numpy as np
import torch

import nnmpc_torch as nm
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_module
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model, random_model

KINDS = [(name, SHAPES[i % len(SHAPES)]) for i, name in enumerate(ACTIVATIONS)]
SMOOTH = [(name, SHAPES[i % len(SHAPES)]) for i, name in enumerate(ACTIVATIONS) if name != "relu"]
GRAPHS = [("relu", shape) for shape in SHAPES[1:]]
REFERENCE = np.pi / 5  # of the pendulum
SIZES = [(2, 1, 1), (3, 2, 1), (4, 2, 2), (5, 3, 1), (9, 4, 3), (3, 1, 2), (2, 5, 1)]  # n, m, p


def steady_model(seed, module=None):
    """A random model, and the output of a steady state of it."""
    rng, (n, m, p) = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    network = random_module(rng, n + m, n, *module) if module else None
    changes = {"C": np.eye(n)[:p], "D": 0.3 * np.eye(n)} | ({"network": network} if module else {})
    model = random_model(rng, n, m, n, (12, 9), **changes)
    x, u = rng.uniform(-0.5, 0.5, n), rng.uniform(-0.2, 0.2, m)
    model.B.add_(torch.outer(torch.tensor(x) - model(x, u).detach(), torch.tensor(u / (u @ u))))
    return model, x[:p]


def moving(model, Q=1.0, R=1.0, **options):
    mpc = nm.MPC(model, Q, R, 3, options.pop("method", "local"), **options)
    mpc.set_disturbance()
    return mpc


def model_at_rest(activation, shape, gain=1.0, n=3, m=2, s=2):
    """The origin is a steady state."""
    rng = np.random.default_rng([SHAPES.index(shape), list(ACTIVATIONS).index(activation)])
    module = torch.nn.Sequential(
        random_module(rng, n + m, s, activation, shape), torch.nn.Linear(s, s, device="meta")
    )
    module[1].weight = torch.nn.Parameter(gain * torch.eye(s).double())
    module[1].bias = torch.nn.Parameter(-gain * module[0](torch.zeros(n + m).double()).detach())
    return random_model(rng, n, m, s, network=module, C=np.eye(n)[:1])


def scalar_model(activation, shape):
    """Stable enough that each input has one steady state."""
    network = random_module(np.random.default_rng(1), 2, 1, activation, shape)
    limits = {"x_bounds": nm.Box(-9, 9), "u_bounds": nm.Box(-2, 2)}
    return nm.Model([[0.2]], [[0.05]], [[0.3]], network=network, **limits)


def pendulum(reference=REFERENCE, model=None, **options):
    mpc = nm.MPC(model or pendulum_model(), **PAPER_WEIGHTS | options)
    mpc.set_reference(reference)
    return mpc
