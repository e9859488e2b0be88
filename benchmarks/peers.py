"""The same controller, built with other tools as their manuals advise."""

from __future__ import annotations

from typing import Any

import casadi
import cvxpy as cp
import numpy as np
import torch
from pytorch_mppi import MPPI

import nnmpc_torch as nm
from benchmarks.pendulum import PHI, Q, R
from nnmpc_torch.support.checks import Array


def relaxed_problem(mpc: nm.MPC) -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
    """eLR as a parametrised cvxpy problem, on the same bounds: (problem, x0, inputs)."""
    model, target, P = mpc.model, mpc.target, mpc.P
    assert target is not None and P is not None
    numbers, bounds = model.snapshot(), model.network.bounds(model.box)
    x0, u = cp.Parameter(model.n), cp.Variable((mpc.horizon, model.m))
    x = cp.Variable((mpc.horizon + 1, model.n))
    constraints, errors = [x[0] == x0, x[-1] >= numbers.x_lower, x[-1] <= numbers.x_upper], []
    for k in range(mpc.horizon):
        f = model.network.encode(cp.hstack([x[k], u[k]]), bounds, "triangle")
        constraints += f.constraints
        constraints.append(x[k + 1] == numbers.A @ x[k] + numbers.B @ u[k] + numbers.D @ f.output)
        errors += [np.sqrt(Q) @ (x[k] - target.x), np.sqrt(R) @ (u[k] - target.u)]
        errors.append(np.sqrt(PHI) * (f.output - numbers.network(target.x, target.u)))
    errors.append(np.linalg.cholesky(P).T @ (x[-1] - target.x))
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack(errors))), constraints), x0, u


class PlainCvxpy:
    def __init__(self, mpc: nm.MPC) -> None:
        self._problem, self._x0, self._u = relaxed_problem(mpc)
        self(np.zeros(2))  # the first solve compiles the problem

    def reset(self) -> None:
        """Clarabel has no warm start to forget."""

    def __call__(self, x: Array) -> Any:
        self._x0.value = x
        self._problem.solve(solver="CLARABEL")
        return self._u[0].value


class Ipopt:
    """Multiple shooting, warm-started in plan and multipliers.

    The network has no curvature between its kinks, so the Hessian is given as the cost's own.
    IPOPT can cycle at a kink, so its iterations are capped.
    """

    def __init__(self, mpc: nm.MPC, symbols: str, iterations: int) -> None:
        model, target, horizon = mpc.model.snapshot(), mpc.target, mpc.horizon
        assert target is not None
        kind = getattr(casadi, symbols)
        x0, plan = kind.sym("x0", model.n), kind.sym("plan", model.m + model.n, horizon)
        u, x = plan[: model.m, :], casadi.horzcat(x0, plan[model.m :, :])
        value = casadi.vertcat(x[:, :-1], u)
        for index, layer in enumerate(model.chain):
            value = (
                casadi.DM(layer.weight) @ (casadi.fmax(value, 0) if index else value) + layer.bias
            )
        A, B, D = (casadi.sparsify(casadi.DM(m)) for m in (model.A, model.B, model.D))
        defects = casadi.vec(A @ x[:, :-1] + B @ u + D @ value - x[:, 1:])
        cost = casadi.bilin(mpc.P, x[:, -1] - target.x)
        for k in range(horizon):
            cost += casadi.bilin(Q, x[:, k] - target.x) + casadi.bilin(R, u[:, k] - target.u)
        variables, scale, duals = (
            casadi.vec(plan),
            kind.sym("scale"),
            kind.sym("duals", defects.numel()),
        )
        hessian = scale * casadi.triu(casadi.hessian(cost, variables)[0])
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-4, "max_iter": iterations}
        ipopt |= {"warm_start_init_point": "yes", "mu_init": 1e-4, "bound_relax_factor": 0}
        options = {"print_time": False, "ipopt": ipopt, "calc_lam_p": False}
        options["hess_lag"] = casadi.Function("hessian", [variables, x0, scale, duals], [hessian])
        problem = {"x": variables, "p": x0, "f": cost, "g": defects}
        self._solver = casadi.nlpsol("mpc", "ipopt", problem, options)
        self._limits = {
            "lbx": casadi.DM(np.tile(np.r_[model.u_lower, model.x_lower], horizon)),
            "ubx": casadi.DM(np.tile(np.r_[model.u_upper, model.x_upper], horizon)),
            "lbg": 0,
            "ubg": 0,
        }
        self._steady, self._horizon, self._m = np.r_[target.u, target.x], horizon, model.m
        self.reset()

    def reset(self) -> None:
        self._guess = {"x0": np.tile(self._steady, self._horizon)}

    def __call__(self, x: Array) -> Array:
        found = self._solver(p=x, **self._limits, **self._guess)
        rows = {
            name: found[name].full().reshape(self._horizon, -1) for name in ("x", "lam_x", "lam_g")
        }
        self._guess = {f"{name}0": np.vstack([r[1:], r[-1:]]).ravel() for name, r in rows.items()}
        return rows["x"][0, : self._m]


class Sampling:
    """pytorch-mppi, with the state limits as a penalty."""

    def __init__(self, mpc: nm.MPC, samples: int, noise: float, temperature: float) -> None:
        model, target = mpc.model.snapshot(), mpc.target
        assert target is not None

        def single(value: Any) -> torch.Tensor:
            return torch.tensor(value, dtype=torch.float32)

        layers = [(single(layer.weight), single(layer.bias)) for layer in model.chain]
        AB, D, P = single(np.hstack([model.A, model.B]).T), single(model.D.T), single(mpc.P)
        x_target, u_target, weights, limit = map(
            single, (target.x, target.u, np.diag(Q), model.x_upper)
        )

        def dynamics(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
            value = z = torch.cat([x, u], dim=-1)
            for index, layer in enumerate(layers):
                value = torch.nn.functional.linear(value.relu() if index else value, *layer)
            return z @ AB + value @ D

        def running(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
            beyond = (x.abs() - limit).relu().sum(-1)
            return (x - x_target) ** 2 @ weights + ((u - u_target) ** 2).sum(-1) + 1e7 * beyond

        def terminal(states: torch.Tensor, _inputs: torch.Tensor) -> torch.Tensor:
            error = states[..., -1, :] - x_target
            return ((error @ P) * error).sum(-1) - error**2 @ weights

        self._start = u_target.repeat(mpc.horizon, 1)
        self._mppi = MPPI(
            dynamics,
            running,
            model.n,
            single(noise**2),
            num_samples=samples,
            horizon=mpc.horizon,
            terminal_state_cost=terminal,
            lambda_=temperature,
            u_min=single(model.u_lower),
            u_max=single(model.u_upper),
            u_init=u_target,
        )

    def reset(self) -> None:
        torch.manual_seed(0)
        self._mppi.U = self._start.clone()

    @torch.no_grad()
    def __call__(self, x: Array) -> Array:
        return self._mppi.command(torch.tensor(x, dtype=torch.float32)).double().numpy()
