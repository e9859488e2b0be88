"""The control problem stated afresh, in cvxpy and NumPy, from the documented equations alone."""

import cvxpy as cp
import numpy as np

import nnmpc_torch as nm
from tests.helpers.problems import random_model


def random_problem(seed, *, conditions=False, horizon=3, width=7):
    """(model, options for MPC, x0, x_target, u_target)."""
    rng = np.random.default_rng(seed)
    n, m, s = rng.integers(2, 5), rng.integers(1, 3), rng.integers(1, 3)
    model = random_model(rng, n, m, s, rng.integers(3, width + 1, rng.integers(1, 3)))
    root = rng.normal(size=(n, n - (seed % 5 == 0)))  # a singular Q now and then
    options = {"Q": root @ root.T, "R": np.diag(rng.uniform(0.1, 1, m))}
    options |= {"P": 3 * options["Q"], "horizon": int(rng.integers(1, horizon + 1))}
    if seed % 7 == 0:
        model.D[:, -1] = 2 * model.D[:, 0]  # D without full column rank
    if conditions:
        H = rng.normal(size=(2, n + m))
        H[0, n:] = 0
        extra = {
            "rate_bounds": nm.Box(-rng.uniform(0.2, 1, m), rng.uniform(0.2, 1, m)),
            "rate_weight": np.diag(rng.uniform(0.1, 2, m)),
            "constraints": nm.Polytope(H, rng.uniform(0.8, 2.5, 2)),
            "soft": 20.0,
        }
        options |= {name: value for name, value in extra.items() if rng.random() < 0.55}
        model.x_lower[rng.random(n) < 0.2] = -np.inf
        model.x_upper[rng.random(n) < 0.2] = np.inf
    x0 = rng.uniform(-1.7, 1.7, n)
    return model, options, x0, 0.5 * rng.normal(size=n), 0.2 * rng.normal(size=m)


def controller(problem, method, **changes):
    model, options, _, x_target, u_target = problem
    mpc = nm.MPC(model, method=method, **options | changes)
    mpc.set_target(x_target, u_target)
    return mpc


def roll_out(problem, inputs):
    """(cost, worst violation of a hard constraint), from a previous input of zero."""
    model, options, x, x_target, u_target = problem
    (lower, upper), n = model.box.numpy(), model.n
    rows = options.get("constraints", nm.Polytope(np.zeros((1, n + model.m)), [1.0]))
    on_states = ~rows.H[:, n:].any(axis=1)
    cost, worst, previous = 0.0, [0.0], 0 * u_target
    for u in inputs:
        cost += (x - x_target) @ options["Q"] @ (x - x_target)
        cost += (u - u_target) @ options["R"] @ (u - u_target)
        if "rate_weight" in options:
            cost += (u - previous) @ options["rate_weight"] @ (u - previous)
        if "rate_bounds" in options:
            low, high = options["rate_bounds"].numpy()
            worst += [*(u - previous - high), *(low - u + previous)]
        worst += [*(u - upper[n:]), *(lower[n:] - u), *(rows.H @ np.r_[x, u] - rows.h)[~on_states]]
        x, previous = model(x, u).numpy(), u
        beyond = np.maximum(x - upper[:n], lower[:n] - x)
        beyond = np.maximum(np.r_[beyond, (rows.H[:, :n] @ x - rows.h)[on_states]], 0)
        if "soft" in options:
            cost += options["soft"] * np.sum(beyond + beyond**2)
        else:
            worst += [*beyond]
    return cost + (x - x_target) @ options["P"] @ (x - x_target), max(worst)


def relaxed_optimum(problem, phi, method):
    """The triangle relaxation's value by Clarabel, for a plain problem with x0 in the box."""
    model, options, x, x_target, u_target = problem
    (lower, upper), n, steady = model.box.numpy(), model.n, model.snapshot()
    bounds = model.network.bounds(model.box, method)
    cost, constraints = 0, []
    for _ in range(options["horizon"]):
        u, following = cp.Variable(model.m), cp.Variable(n)
        f = model.network.encode(cp.hstack([x, u]), bounds, "triangle")
        cost += cp.quad_form(x - x_target, cp.psd_wrap(options["Q"]))
        cost += cp.quad_form(u - u_target, options["R"])
        cost += phi * cp.sum_squares(f.output - steady.network(x_target, u_target))
        constraints += [following == steady.A @ x + steady.B @ u + steady.D @ f.output]
        constraints += [*f.constraints, following >= lower[:n], following <= upper[:n]]
        x = following
    cost += cp.quad_form(x - x_target, cp.psd_wrap(options["P"]))
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
