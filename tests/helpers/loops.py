"""Small running loops of every kind, for tests that compare one loop with another."""

import numpy as np

import nnmpc_torch as nm
from tests.helpers.networks import random_module

ERRORS = nm.Box([-0.004] * 2, [0.004] * 2)
# For each kind: the activation, the number of exogenous signals, and the options.
KINDS = {
    "capped": ("tanh", 0, {"method": "local", "max_iterations": 1}),
    "rates": (
        "relu",
        1,
        {"method": "local", "max_iterations": 1, "rate_weight": 0.3, "soft": 50.0},
    ),
    "tube": ("tanh", 1, {"method": "local", "max_iterations": 2, "uncertainty": ERRORS}),
    "terminal": ("relu", 0, {"method": "local", "max_iterations": 1, "terminal": "local"}),
    "anytime": ("tanh", 0, {"method": "anytime", "control_horizon": 3}),
    "budget": ("tanh", 0, {"method": "anytime", "max_nodes": 400, "gap": 1e-9, "horizon": 20}),
    "mip": ("relu", 0, {"method": "mip", "solver": "scip", "gap": 0.1}),
    "elr": ("relu", 1, {"method": "elr"}),
}


def loop_of(kind, estimated=False):
    """A controller at the start of a schedule."""
    activation, q, options = KINDS[kind]
    network = random_module(np.random.default_rng(1), 3 + q, 1, activation, "chain")
    if kind == "budget":  # so rough that the gap stays open, and the second bound has its turn
        rng = np.random.default_rng(0)
        weights = [8 * rng.normal(size=(12, 3)), 0.3 * rng.normal(size=(1, 12))]
        network = nm.Network.from_weights(weights, [rng.normal(size=12), None], activation="tanh")
    signals = {"E": [[0.0], [0.05]], "exogenous_bounds": nm.Box([-1], [1])} if q else {}
    model = nm.Model(
        [[0.95, 0.2], [-0.1, 0.8]],
        [[0.0], [0.4]],
        [[0.0], [0.15]],
        [[1.0, 0.0]],
        network=network,
        x_bounds=nm.Box([-2, -2], [2, 2]),
        u_bounds=nm.Box([-1.5], [1.5]),
        **signals,
    )
    mpc = nm.MPC(model, [5, 1], 0.1, **{"horizon": 6} | options)
    mpc.set_schedule([0.1] * 8 + [-0.2] * 3 + [0.3])
    return nm.OffsetFreeMPC(mpc) if estimated else mpc


def step(loop, k, x):
    """Take step k from the true state x. Return the solution, and the next state under noise."""
    model, rng = getattr(loop, "mpc", loop).model, np.random.default_rng(k)
    forecast = np.sin(np.arange(k, k + 6.0))[:, None] if model.q else None
    reading = x[:1] if isinstance(loop, nm.OffsetFreeMPC) else x
    solution = loop.solve(reading, exogenous=forecast)
    following = model(x, solution.u, *([forecast[0]] if model.q else []))
    return solution, following.detach().numpy() + rng.uniform(-0.003, 0.003, 2)


def assert_identical(first, second):
    for name in first.__dataclass_fields__:
        if name != "solve_time":
            np.testing.assert_array_equal(getattr(first, name), getattr(second, name), name)
