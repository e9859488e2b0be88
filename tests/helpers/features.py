"""Random problems with every feature, and their cost stated afresh from the documented sums."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import nnmpc_torch as nm
from tests.helpers.networks import random_module


class Featured:
    """`options` are the constructor's, and `updates` those of `update`, one row a step."""

    def __init__(self, seed, activation, shape, inputs=2, horizon=3, within_box=False):
        rng = np.random.default_rng(seed)
        n, m, s, q = int(rng.integers(2, 4)), inputs, int(rng.integers(1, 3)), int(rng.integers(3))
        self.module = random_module(rng, n + m + q, s, activation, shape, width=4)
        A = rng.normal(size=(n, n))
        signals = {"E": 0.2 * rng.normal(size=(n, q)), "exogenous_bounds": box(np.ones(q))}
        self.model = nm.Model(
            A * rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max(),
            0.6 * rng.normal(size=(n, m)),
            0.4 * rng.normal(size=(n, s)),
            network=self.module,
            x_bounds=box(rng.uniform(1.5, 3, n)),
            u_bounds=box(rng.uniform(0.5, 1.5, m)),
            **(signals if q else {}),
        )
        reach = 1 if within_box or rng.random() < 0.6 else 3  # beyond 1 it leaves its box
        self.forecast = rng.uniform(-reach, reach, (horizon, q))
        self.x0, self.previous = rng.uniform(-1.4, 1.4, n), rng.uniform(-0.3, 0.3, m)
        self.target = 0.5 * rng.normal(size=n), 0.2 * rng.normal(size=m)

        def some(choices):
            return {name: value for name, value in choices.items() if rng.random() < 0.45}

        self.options = {"Q": np.diag(rng.uniform(0.1, 3, n)), "R": np.diag(rng.uniform(0.1, 1, m))}
        self.options |= {"P": np.diag(rng.uniform(0.1, 5, n)), "horizon": horizon}
        self.options |= some(
            {
                "control_horizon": int(rng.integers(1, horizon)),
                "rate_weight": np.diag(rng.uniform(0.1, 1, m)),
                "rate_bounds": box(rng.uniform(0.4, 1, m)),
                "soft": None if within_box else rng.choice([3.0, 50.0, np.inf], n),
            }
        )
        if "rate_weight" in self.options and rng.random() < 0.5:
            self.options["R"] = np.zeros((m, m))
        self.updates = some(
            {
                "Q": rng.uniform(0.2, 2, (horizon, 1, 1)) * self.options["Q"],
                "R": rng.uniform(0.2, 2, (horizon, 1, 1)) * self.options["R"],
                "x_cost": 2 * rng.normal(size=(horizon, n)),
                "u_cost": 2 * rng.normal(size=(horizon, m)),
                "x_bounds": box(rng.uniform(0.8, 4, (horizon, n))),
                "u_bounds": box(rng.uniform(0.4, 2, (horizon, m))),
            }
        )

    def controller(self, method, **changes):
        mpc = nm.MPC(self.model, method=method, **self.options | changes)
        mpc.set_target(*self.target)
        mpc.update(**self.updates)
        mpc.previous_input = self.previous
        return mpc

    def solve(self, method, **changes):
        signals = {"exogenous": self.forecast} if self.model.q else {}
        with warnings.catch_warnings(action="ignore", category=nm.NNMPCWarning):
            return self.controller(method, **changes).solve(self.x0, throw=False, **signals)

    def layer(self, method, **changes):
        """The layer, and the arguments of its call as tensors."""
        given = {"x0": self.x0, "x_target": self.target[0], "u_target": self.target[1]}
        given |= {"previous_input": self.previous}
        given |= {name: self.options[name] for name in ("Q", "R", "P")} | self.updates
        given |= {"exogenous": self.forecast} if self.model.q else {}
        given = {
            name: nm.Box(*v.numpy()) if isinstance(v, nm.Box) else torch.tensor(v)
            for name, v in given.items()
        }
        layer = nm.MPCLayer(self.model, method=method, **self.options | changes)
        return layer, given | {"per_step": list(self.updates)}

    def leaves(self, layer, arguments):
        """Every tensor that the answer depends on, made to require a gradient."""
        found = dict(layer.named_parameters()) | dict(layer.named_buffers())
        for name, value in arguments.items():
            if isinstance(value, nm.Box):
                found |= {f"{name}.lower": value.lower, f"{name}.upper": value.upper}
            elif isinstance(value, torch.Tensor):
                found[name] = value
        kept = {name: leaf for name, leaf in found.items() if leaf.any() and name != "model.C"}
        return {name: leaf.requires_grad_() for name, leaf in kept.items()}

    def gradient_by_start(self, method):
        layer, arguments = self.layer(method)
        x0 = arguments["x0"].requires_grad_()
        return torch.autograd.grad(layer(**arguments).states.sum(), x0)[0].sum().item()

    def limits(self, name):
        own, steps = getattr(self.model, name).numpy(), self.options["horizon"]
        lower, upper = self.updates.get(name, nm.Box(*own)).numpy()
        return [
            np.broadcast_to(s, (steps, len(own[0])))
            for s in (lower.clip(own[0]), upper.clip(None, own[1]))
        ]

    def per_step(self, name, size):
        value = self.updates.get(name, self.options.get(name, np.zeros(size)))
        return np.broadcast_to(value, (self.options["horizon"], *size))

    def free_input_box(self):
        return [
            side[: self.options.get("control_horizon")].ravel() for side in self.limits("u_bounds")
        ]

    def spread(self, free):
        """The inputs (..., N, m), from those before the control horizon's end."""
        inputs = free.reshape(*free.shape[:-1], -1, self.model.m)
        return inputs[..., np.arange(self.options["horizon"]).clip(max=inputs.shape[-2] - 1), :]

    def roll_out(self, inputs):
        """(cost, the worst excess over a hard limit), on the user's own module."""
        cost, rows = self._terms(inputs)
        return cost, rows.max(axis=-1)

    def rows(self, inputs):
        return self._terms(inputs)[1]

    @torch.no_grad()
    def _terms(self, inputs):
        plant, (n, m), batch = self.model.snapshot(), self.model.B.shape, inputs.shape[:-2]
        x, previous, cost, rows = np.broadcast_to(self.x0, (*batch, n)), self.previous, 0.0, []
        soft = self.options.get("soft")
        soft = np.full(n, np.inf) if soft is None else soft
        hard = np.isinf(soft)

        def square(error, weight):
            return ((error @ weight) * error).sum(-1)

        for k, d in enumerate(self.forecast):
            u = inputs[..., k, :]
            cost += square(x - self.target[0], self.per_step("Q", (n, n))[k])
            cost += square(u - self.target[1], self.per_step("R", (m, m))[k])
            cost += square(u - previous, self.per_step("rate_weight", (m, m))[k])
            z = np.concatenate([x, u, np.broadcast_to(d, (*batch, len(d)))], axis=-1)
            f = self.module(torch.tensor(z).reshape(-1, z.shape[-1])).numpy().reshape(*batch, -1)
            x = z @ np.c_[plant.A, plant.B, plant.E].T + f @ plant.D.T
            cost += x @ self.per_step("x_cost", (n,))[k] + u @ self.per_step("u_cost", (m,))[k]
            lower, upper = (side[k] for side in self.limits("x_bounds"))
            beyond = np.maximum(x - upper, lower - x)
            excess = beyond[..., ~hard].clip(0)
            cost += (excess + excess**2) @ soft[~hard]
            lower, upper = (side[k] for side in self.limits("u_bounds"))
            rows += [beyond[..., hard], u - upper, lower - u]
            if rates := self.options.get("rate_bounds"):
                rows += [np.abs(u - previous) - rates.numpy()[1]]
            previous = u
        return cost + square(x - self.target[0], self.options["P"]), np.concatenate(rows, axis=-1)

    def relaxed_optimum(self):
        """By cvxpy, with each layer's exported envelope on bounds for the whole box."""
        plant, (n, m) = self.model.snapshot(), self.model.B.shape
        bounds = self.model.network.bounds(self.model.box)
        x, previous, cost, constraints = self.x0, self.previous, 0, []
        for k, d in enumerate(self.forecast):
            u = previous if k >= self.options.get("control_horizon", np.inf) else cp.Variable(m)
            cost += cp.quad_form(x - self.target[0], self.per_step("Q", (n, n))[k])
            cost += cp.quad_form(u - self.target[1], self.per_step("R", (m, m))[k])
            cost += cp.quad_form(u - previous, self.per_step("rate_weight", (m, m))[k])
            z = cp.hstack([x, u, d] if len(d) else [x, u])
            f = self.model.network.encode(z, bounds, "triangle")
            x = cp.Variable(n)
            constraints += [
                *f.constraints,
                x == np.c_[plant.A, plant.B, plant.E] @ z + plant.D @ f.output,
            ]
            cost += x @ self.per_step("x_cost", (n,))[k] + u @ self.per_step("u_cost", (m,))[k]
            for value, name in ((x, "x_bounds"), (u, "u_bounds")):
                constraints += [value >= self.limits(name)[0][k], value <= self.limits(name)[1][k]]
            if rates := self.options.get("rate_bounds"):
                constraints += [cp.abs(u - previous) <= rates.numpy()[1]]
            previous = u
        cost += cp.quad_form(x - self.target[0], self.options["P"])
        return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


def box(half):
    return nm.Box(-half, half)
