"""Models shared by the tests: the reference cases, and seeded random ones."""

import json
from itertools import pairwise

import numpy as np

import nnmpc_torch as nm
from tests.helpers import STORED

CASES = {c["name"]: c for c in json.loads((STORED / "mpc_cases.json").read_text())}
PAPER_WEIGHTS = {"Q": [1e5, 1e2], "R": 1.0}


def case_model(case, **changes):
    options = {
        **{name: case[name] for name in "ABDC"},
        "network": nm.ReLUNetwork.from_weights(case["weights"], case["biases"]),
        "x_bounds": nm.Box(case["x_lower"], case["x_upper"]),
        "u_bounds": nm.Box(case["u_lower"], case["u_upper"]),
    }
    return nm.Model(**options | changes)


def pendulum_model(**changes):
    """The paper's pendulum with a trained 50-neuron network and |u| ≤ 10."""
    return case_model(CASES["pendulum-50-N1"], **changes)


def random_network(rng, sizes):
    weights = [rng.normal(size=(b, a)) / np.sqrt(a) for a, b in pairwise(sizes)]
    return nm.ReLUNetwork.from_weights(weights, [0.3 * rng.normal(size=b) for b in sizes[1:]])


def random_model(rng, n=3, m=2, s=2, hidden=(6, 5), **changes):
    A = rng.normal(size=(n, n))
    options = {
        "A": A * rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max(),
        "B": 0.6 * rng.normal(size=(n, m)),
        "D": 0.6 * rng.normal(size=(n, s)),
        "C": np.eye(n)[: min(n, m)],
        "network": random_network(rng, [n + m, *hidden, s]),
        "x_bounds": nm.Box(-rng.uniform(1.5, 3, n), rng.uniform(1.5, 3, n)),
        "u_bounds": nm.Box(-rng.uniform(0.5, 1.5, m), rng.uniform(0.5, 1.5, m)),
    }
    return nm.Model(**options | changes)
