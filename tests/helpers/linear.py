"""A plant whose network is affine, so that cvxpy solves its control problem exactly."""

import cvxpy as cp
import numpy as np

import nnmpc_torch as nm

N = 4
A, B = np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.1, 0.3], [0.6, -0.2]])
D, E = np.array([[0.2], [0.1]]), np.array([[0.1, 0.0], [-0.05, 0.2]])
SLOPE = np.array([[-0.5, 0.3, 0.4, 0.2, 0.6, -0.3]])
X0, X_TARGET, U_TARGET = np.array([1.2, -0.8]), np.array([0.3, 0.1]), np.array([0.1, -0.2])
X_LIMIT, U_LIMIT, PHI = 3.0, 1.0, 2.0


def linear_model(q=0, **changes):
    """Its one ReLU is always on, and f is `SLOPE [x, u, d]`."""
    options = {
        "network": nm.ReLUNetwork.from_weights([SLOPE[:, : 4 + q], [[1.0]]], [[30.0], [-30.0]]),
        "x_bounds": nm.Box([-X_LIMIT] * 2, [X_LIMIT] * 2),
        "u_bounds": nm.Box([-U_LIMIT] * 2, [U_LIMIT] * 2),
    }
    if q:
        options |= {"E": E[:, :q], "exogenous_bounds": nm.Box([-1] * q, [1] * q)}
    return nm.Model(A.copy(), B.copy(), D, np.eye(2), **options | changes)


def network(x, u, d):
    return SLOPE[:, :2] @ x + SLOPE[:, 2:4] @ u + SLOPE[:, 4 : 4 + len(d)] @ d


def step(x, u, d=()):
    return A @ x + B @ u + E[:, : len(d)] @ d + D @ network(x, u, d)


def steady_input(x, d=()):
    return np.linalg.solve(B + D @ SLOPE[:, 2:4], x - step(x, np.zeros(2), d))


def weight_at(weight, k):
    weight = np.asarray(weight, float)
    weight = weight[k] if weight.ndim and len(weight) == N else weight
    return cp.psd_wrap(weight if weight.ndim == 2 else weight * np.eye(2))


def sides_at(boxes, k):
    if isinstance(boxes, list):
        return boxes[k].numpy()
    return [np.broadcast_to(side, (N, 2))[k] for side in boxes.numpy()]


def optimum(options, x0=X0, *, previous=(0, 0), forecast=((),) * N, targets=None, phi=0.0):
    """(inputs, cost). `options` are those of MPC and of update, and `targets` N + 1 pairs."""
    targets = targets or [(X_TARGET, U_TARGET)] * (N + 1)
    x, u = cp.Variable((N + 1, 2)), cp.Variable((N, 2))
    cost = cp.quad_form(x[N] - targets[N][0], weight_at(options["P"], 0))
    rows = [x[0] == x0, cp.abs(u) <= U_LIMIT]
    soft = np.broadcast_to(options.get("soft", np.inf), 2)
    for k, d in enumerate(forecast):
        change = u[k] - (u[k - 1] if k else np.array(previous))
        rows.append(x[k + 1] == step(x[k], u[k], d))
        cost += cp.quad_form(x[k] - targets[k][0], weight_at(options["Q"], k))
        cost += cp.quad_form(u[k] - targets[k][1], weight_at(options["R"], k))
        cost += cp.quad_form(change, weight_at(options.get("rate_weight", 0), k))
        cost += phi * cp.sum_squares(network(x[k], u[k], d) - network(*targets[k], d))
        for name, priced in (("x_cost", x[k + 1]), ("u_cost", u[k])):
            cost += np.broadcast_to(options.get(name, 0.0), (N, 2))[k] @ priced
        for name, limited in (("u_bounds", u[k]), ("rate_bounds", change)):
            if name in options:
                lower, upper = sides_at(options[name], k)
                rows += [limited >= lower.clip(min=-9), limited <= upper.clip(max=9)]
        if k >= options.get("control_horizon", N):
            rows.append(change == 0)
        lower, upper = sides_at(options.get("x_bounds", nm.Box([-9, -9], [9, 9])), k)
        for i, price in enumerate(soft):
            excess = cp.Variable(nonneg=True) if price < np.inf else 0.0
            cost += price * (excess + excess**2) if price < np.inf else 0.0
            rows.append(x[k + 1, i] >= max(lower[i], -X_LIMIT) - excess)
            rows.append(x[k + 1, i] <= min(upper[i], X_LIMIT) + excess)
    problem = cp.Problem(cp.Minimize(cost), rows)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return u.value, problem.value


def controller(options, method="anytime", model=None):
    """With a stated target. What only `update` takes goes to `update`."""
    options = dict(options)
    limits = {name: options.pop(name) for name in ("x_bounds", "u_bounds") if name in options}
    mpc = nm.MPC(model or linear_model(), horizon=N, method=method, phi=PHI, **options)
    mpc.set_target(X_TARGET, U_TARGET)
    mpc.update(**limits)
    return mpc


def assert_optimal(solution, expected):
    inputs, cost = expected
    np.testing.assert_allclose(solution.inputs, inputs, atol=2e-4)
    np.testing.assert_allclose(solution.objective, cost, rtol=1e-6, atol=1e-6)
    assert solution.lower_bound is None or solution.lower_bound <= cost + 1e-6 * max(abs(cost), 1)
