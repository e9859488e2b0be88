"""CasADi's sqpmethod and fatrop, on multiple shooting over [x₀, u₀, x₁, …, x_N]."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np
from scipy.linalg import block_diag

from benchmarks.peers.casadi_model import jacobians, linearise, sparse
from benchmarks.peers.generated import Generated
from benchmarks.peers.statement import Effort, Statement

_TOLERANCE = 1e-3
_FIRST_BARRIER = 1e-2  # small, since the guess is nearly optimal


def sqpmethod(statement: Statement, effort: Effort, qp: str) -> Generated:
    """Full steps, each by the QP solver `qp`."""
    nlp = _Shooting(statement, effort.damping)
    qp_options: dict[str, Any] = {"error_on_fail": False}
    if qp == "qrqp":
        qp_options |= dict.fromkeys(("print_header", "print_iter", "print_info"), False)
    if qp == "hpipm":
        qp_options |= nlp.sizes | {"hpipm": {"mode": "speed"}}
    options = {
        "qpsol": qp,
        "qpsol_options": qp_options,
        "max_iter": effort.iterations,
        "max_iter_ls": 0,
        "tol_pr": _TOLERANCE,
        "tol_du": _TOLERANCE,
        "jac_fg": nlp.function("nlp_jac_fg", nlp.cost, nlp.gradient, nlp.gaps, nlp.jacobian),
        "hess_lag": nlp.second_order(nlp.hessian),
        **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
    }
    return nlp.generated("sqpmethod", options, effort)


def fatrop(statement: Statement, effort: Effort) -> Generated:
    nlp = _Shooting(statement, effort.damping)
    slope = nlp.scale * nlp.gradient + nlp.jacobian.T @ nlp.duals
    own = {"max_iter": effort.iterations, "tolerance": _TOLERANCE, "mu_init": _FIRST_BARRIER}
    options = {
        "structure_detection": "manual",
        **nlp.sizes,
        "fatrop": own | {"print_level": 0},
        "cache": {
            "nlp_jac_g": nlp.function("nlp_jac_g", nlp.gaps, nlp.jacobian),
            "nlp_hess_l": nlp.second_order(slope, nlp.hessian),
        },
    }
    return nlp.generated("fatrop", options, effort)


class _Shooting:
    """The first state is fixed by its bounds."""

    def __init__(self, statement: Statement, damping: float) -> None:
        model, N = statement.model, statement.horizon
        n, m = model.n, model.m
        self._statement = statement
        self.sizes = {"N": N, "nx": [n] * (N + 1), "nu": [m] * N + [0], "ng": [0] * (N + 1)}
        self.plan, self._none = casadi.MX.sym("plan", N * (n + m) + n), casadi.MX.sym("none", 0)
        self.scale, self.duals = casadi.MX.sym("scale"), casadi.MX.sym("duals", N * n)

        states, inputs = self._split(self.plan)
        following, slopes = linearise(statement, states[:, :-1], inputs)
        self.gaps = casadi.vec(states[:, 1:] - following)
        blocks = casadi.diagcat(*jacobians(statement, slopes))
        shift = np.kron(np.eye(N, N + 1, 1), np.eye(n, n + m))[:, :-m]
        self.jacobian = sparse(shift) - casadi.horzcat(blocks, casadi.MX(N * n, n))

        weight = sparse(block_diag(*[statement.Q, statement.R] * N, statement.P))
        error = self.plan - np.tile(np.r_[statement.x_target, statement.u_target], N + 1)[:-m]
        self.gradient = weight @ error
        self.cost = casadi.dot(error, self.gradient) / 2
        on_inputs = np.tile(np.r_[np.zeros(n), np.ones(m)], N + 1)[:-m]
        self.hessian = self.scale * (weight + sparse(damping * np.diag(on_inputs)))

    def function(self, name: str, *results: Any) -> Any:
        return casadi.Function(name, [self.plan, self._none], list(results))

    def second_order(self, *results: Any) -> Any:
        arguments = [self.plan, self._none, self.scale, self.duals]
        return casadi.Function("nlp_hess_l", arguments, list(results))

    def generated(self, plugin: str, options: dict[str, Any], effort: Effort) -> Generated:
        model, N = self._statement.model, self._statement.horizon
        nlp = {"x": self.plan, "p": self._none, "f": self.cost, "g": self.gaps}
        plain = {"print_time": False, "calc_lam_p": False}
        solver = casadi.nlpsol("solver", plugin, nlp, options | plain)
        lower = np.tile(np.r_[model.u_lower, model.x_lower], N)
        upper = np.tile(np.r_[model.u_upper, model.x_upper], N)

        def improve(states: Any, inputs: Any) -> tuple[Any, Any]:
            x = states[:, 0]
            guess = casadi.vertcat(x, casadi.vec(casadi.vertcat(inputs, states[:, 1:])))
            limits = {"lbx": casadi.vertcat(x, lower), "ubx": casadi.vertcat(x, upper)}
            return self._split(solver(x0=guess, lbg=0, ubg=0, **limits)["x"])

        return Generated(self._statement, effort, improve)

    def _split(self, plan: Any) -> tuple[Any, Any]:
        n, m = self._statement.model.n, self._statement.model.m
        later = casadi.reshape(plan[n:], m + n, self._statement.horizon)
        return casadi.horzcat(plan[:n], later[m:, :]), later[:m, :]
