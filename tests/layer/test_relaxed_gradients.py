"""`lr` and `elr` gradients against finite differences, on the networks that strain them most.

Those have several outputs, large weights and a narrow last layer. NNMPC_GRADIENT_SAMPLES sets the
number of solved samples for each method; `--junitxml` reports the counts.
"""

import itertools
import os
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from tests.helpers.networks import random_module

SAMPLES = int(os.environ.get("NNMPC_GRADIENT_SAMPLES", "60"))
BATCH = 30 if SAMPLES > 1000 else 15
STEPS = (1e-5, 1e-6, 1e-4, 1e-7)  # relative; a long one may cross a kink, a short one meet rounding


def learned(value):
    return nn.Parameter(torch.tensor(np.array(value, dtype=float)))


class Case:
    """A random layer and batch, with one loss for each sample and a direction for each argument."""

    def __init__(self, seed, method):
        rng = np.random.default_rng(seed)
        n, m, s = rng.integers(2, 5), rng.integers(1, 3), rng.integers(2, 5)
        sizes = [n + m, *rng.integers(6, 17, rng.integers(0, 3)), rng.integers(2, 9), s]
        gain, modules = rng.uniform(2, 5), []
        for a, b in itertools.pairwise(sizes):
            modules += [nn.Linear(a, b), nn.ReLU()]
            modules[-2].weight = learned(gain * rng.uniform(-1, 1, (b, a)) / np.sqrt(a))
            modules[-2].bias = learned(gain * rng.uniform(-1, 1, b) / np.sqrt(a))

        def box(size, low, high):
            return nm.Box(*(learned(sign * rng.uniform(low, high, size)) for sign in (-1, 1)))

        def weight(size, typical):
            root = rng.normal(size=(size, size))
            return learned(typical * (root @ root.T / size + 0.3 * np.eye(size)))

        A = rng.normal(size=(n, n))
        model = nm.Model(
            learned(A * rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max()),
            learned(0.6 * rng.normal(size=(n, m))),
            learned(0.1 * rng.normal(size=(n, s))),
            network=nn.Sequential(*modules[:-1]),
            x_bounds=box(n, 1.5, 3),
            u_bounds=box(m, 0.5, 1.5),
        )
        options = {"Q": weight(n, 10), "R": weight(m, 0.1), "P": weight(n, 10)}
        options |= {"phi": weight(s, rng.choice([1, 100])), "horizon": int(rng.integers(1, 7))}
        options |= {"bounds": str(rng.choice(["crown", "crown", "interval", "reachable"]))}
        extra = {"rate_weight": weight(m, 0.5), "rate_bounds": box(m, 0.3, 1), "soft": 50.0}
        options |= {name: value for name, value in extra.items() if rng.random() < 0.35}
        self.layer = nm.MPCLayer(model, method=method, **options)
        widths = {"x0": n, "x_target": n, "u_target": m, "previous_input": m}
        self.given = {
            name: learned(rng.uniform(-1, 1, (BATCH, size)) * (1 if name == "x0" else 0.5))
            for name, size in widths.items()
        }
        self.arguments = self.given | dict(self.layer.named_parameters())
        self.directions = {}
        for name, value in self.arguments.items():
            noise = torch.tensor(rng.normal(size=value.shape))
            noise = (
                (noise + noise.T) / 2 if name in ("Q", "R", "P", "phi", "rate_weight") else noise
            )
            self.directions[name] = noise * value.detach().abs().mean()
        horizon = options["horizon"]
        self.on_inputs = torch.tensor(rng.normal(size=(horizon, m)))
        self.on_states = torch.tensor(rng.normal(size=(horizon + 1, n)))

    def losses(self):
        with warnings.catch_warnings(action="ignore", category=nm.NNMPCWarning):
            out = self.layer(**self.given)
        return (out.inputs * self.on_inputs).sum((1, 2)) + (out.states * self.on_states).sum((1, 2))

    def slopes(self, loss):
        """By each argument along its direction; None if they are withheld with a warning."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = torch.autograd.grad(
                loss, list(self.arguments.values()), retain_graph=True, materialize_grads=True
            )
        if any("add no gradient" in str(warning.message) for warning in caught):
            return None
        pairs = zip(found, self.directions.values(), strict=True)
        return [(gradient * direction).sum().item() for gradient, direction in pairs]

    @torch.no_grad()
    def differences(self, name, step, centre):
        """Forward and backward differences, (2, samples)."""
        value, sides = self.arguments[name], []
        original = value.clone()
        for signed in (step, -step):
            value.copy_(original + signed * self.directions[name])
            sides.append((self.losses() - centre) / signed)
        value.copy_(original)
        return torch.stack(sides).numpy()


def close(a, b):
    return np.abs(a - b) <= 1e-3 * np.abs(b) + 1e-4


def verdicts(case):
    """For each solved sample: right, withheld, kink or wrong."""
    losses = case.losses()
    slopes = {i: case.slopes(losses[i]) for i in np.flatnonzero(losses.isfinite()).tolist()}
    found = {i: "right" if own else "withheld" for i, own in slopes.items()}
    for index, name in enumerate(case.arguments):
        unmatched, tried = [i for i in found if found[i] in ("right", "kink")], []
        for step in STEPS:
            if unmatched:
                tried.append(case.differences(name, step, losses.detach()))
                central = tried[-1].mean(axis=0)
                unmatched = [i for i in unmatched if not close(slopes[i][index], central[i])]
        for i in unmatched:
            # Differences are believed if both sides of two steps all agree.
            pairs = itertools.combinations([sides[:, i] for sides in tried], 2)
            smooth = any(close(np.r_[a, b], a.mean()).all() for a, b in pairs)
            found[i] = "wrong" if smooth else "kink"
    return found


@pytest.mark.parametrize("method", ["lr", "elr"])
def test_gradients_by_every_argument_are_right_or_rarely_withheld(method, record_property):
    counts, wrong, seeds = Counter(), [], itertools.count()
    while counts.total() < SAMPLES:
        found = verdicts(Case(seed := next(seeds), method))
        counts.update(found.values())
        wrong += [(seed, i) for i, verdict in found.items() if verdict == "wrong"]
    record_property("verdicts", dict(counts))
    assert not wrong, counts
    assert counts["withheld"] < 0.01 * counts.total()
    assert counts["kink"] < 0.02 * counts.total()


@pytest.mark.parametrize("method", ["lr", "elr"])
@pytest.mark.parametrize("limit", [1e9, 1e12, 1e20])
def test_huge_input_limits_give_the_right_relaxation_or_none(method, limit):
    def solve(size):
        module = random_module(np.random.default_rng(0), 4, 1, "relu", "chain", width=4)
        boxes = {"x_bounds": nm.Box([-3, -3], [3, 3]), "u_bounds": nm.Box([-size] * 2, [size] * 2)}
        matrices = [[1, 0.2], [0, 0.9]], [[0.3, 0.1], [-0.1, 0.4]], [[0.02], [0.05]]
        mpc = nm.MPC(nm.Model(*matrices, network=module, **boxes), 1, 0.1, 3, method, P=1)
        mpc.set_target([0, 0], [0, 0])
        return mpc.solve([1.5, -0.5], throw=False)

    found, expected = solve(limit), solve(1e3)
    if limit <= 1e12 or found.status != "failed":
        assert found.objective == pytest.approx(expected.objective, rel=1e-6)
        assert found.lower_bound is None or found.lower_bound <= expected.objective * (1 + 1e-9)
