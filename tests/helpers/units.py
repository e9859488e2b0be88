"""Random problems, restated in other units."""

from dataclasses import dataclass

import numpy as np
import torch

import nnmpc_torch as nm
from tests.helpers.oracles import random_problem


@dataclass
class Units:
    """The restated x, u and y are these times the original ones."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray

    @classmethod
    def random(cls, model, seed):
        rng = np.random.default_rng([seed, 6])
        return cls(*(10 ** rng.uniform(-6, 6, size) for size in (model.n, model.m, model.p)))

    def model(self, model):
        plant, x, u = model.snapshot(), self.x, self.u
        weights, biases = zip(*model.network.affine_layers(), strict=True)
        weights = [weights[0] / torch.from_numpy(np.r_[x, u]), *weights[1:]]
        return nm.Model(
            x[:, None] * plant.A / x,
            x[:, None] * plant.B / u,
            x[:, None] * plant.D,
            self.y[:, None] * plant.C / x,
            network=nm.ReLUNetwork.from_weights(weights, biases),
            x_bounds=nm.Box(x * plant.x_lower, x * plant.x_upper),
            u_bounds=nm.Box(u * plant.u_lower, u * plant.u_upper),
        )

    def options(self, options):
        restated = dict(options)
        per = {"Q": self.x, "P": self.x, "R": self.u, "Rs": self.u, "rate_weight": self.u}
        for name, unit in per.items():
            if name in options:
                restated[name] = options[name] / unit / unit[:, None]
        if box := options.get("rate_bounds"):
            restated["rate_bounds"] = nm.Box(*(self.u * side for side in box.numpy()))
        if rows := options.get("constraints"):
            restated["constraints"] = nm.Polytope(rows.H / np.r_[self.x, self.u], rows.h)
        return restated

    def problem(self, problem):
        model, options, x0, x_target, u_target = problem
        vectors = self.x * x0, self.x * x_target, self.u * u_target
        return self.model(model), self.options(options), *vectors


def relimited(model, limits):
    """`limits` is "both", "none", "lower" or "huge"."""
    (lower, upper), far = model.x_bounds.numpy(), np.full(model.n, np.inf)
    sides = {
        "none": (-far, far),
        "lower": (lower, far),
        "huge": ([-1e12] * model.n, [1e20] * model.n),
    }
    model.x_bounds = nm.Box(*sides.get(limits, (lower, upper)))
    return model


LIMITS = ("both", "none", "lower", "huge")


def plain_problem(seed):
    model, options, *rest = random_problem(seed, conditions=seed % 3 == 0)
    options.pop("soft", None)  # its cost, ρ (e + e²), is in the user's units by definition
    return relimited(model, LIMITS[seed % 4]), options, *rest
