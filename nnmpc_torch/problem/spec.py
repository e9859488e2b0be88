"""A controller's settings: checked, copied, and never changed in place."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnmpc_torch.design.tube.spread import check_uncertainty
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.problem import Conditions, Costs, Sides
from nnmpc_torch.problem.per_step import as_prices, as_sides, as_weights
from nnmpc_torch.solvers.methods import Method
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Array, Numbers
from nnmpc_torch.support.sets import Box, Polytope


@dataclass(frozen=True, eq=False)
class Tuning:
    """All that was given to `MPC` and to `update`, but for the model.

    Attributes:
        costs: their P is zero, since each design puts in its own.
        P: "local", "nominal" or a matrix.
        solver: the outside solver's name, as it was given.
        settle: whether a reference out of reach gives way to the closest.
        seconds: the time limit of a solve.
        uncertainty: "model", or the lower and upper errors (2, n).
    """

    horizon: int
    method: Method
    costs: Costs
    conditions: Conditions
    P: str | Array
    Rs: Array
    terminal: str
    solver: str | None
    settle: bool
    seconds: float
    uncertainty: str | Array | None

    @classmethod
    def checked(
        cls,
        model: Model,
        horizon: int,
        method: Method,
        *,
        terminal: str,
        phi: Numbers,
        time_limit: float | None,
        solver: str | None,
        Rs: Numbers,
        constraints: Polytope | None,
        soft: Numbers,
        control_horizon: int | None,
        unreachable: str,
        uncertainty: Box | str | None,
        **adjustable: Any,
    ) -> Tuning:
        """From the arguments of `MPC`. `adjustable` is those that `updated` takes."""
        horizon, n, m = checks.check_count(horizon, "horizon"), model.n, model.m
        checks.check_choice(terminal, "terminal", ("none", "local", "global"))
        checks.check_choice(unreachable, "unreachable", ("raise", "closest"))
        if terminal != "none" and model.q:
            raise InvalidInputError(
                "A terminal set holds for one value of the exogenous signals only, and this model "
                'has some. Use terminal="none".'
            )
        seconds = math.inf
        if time_limit is not None:
            seconds = checks.check_positive(time_limit, "time_limit", or_zero=True)
        phi = checks.to_numpy(checks.as_weight(phi, "phi", model.network.out_features))
        blank = Costs(None, None, np.zeros((1, n, n)), phi[None] if method.name == "elr" else None)
        conditions = Conditions.checked(model, horizon, constraints, soft, control_horizon)
        Rs = checks.to_numpy(checks.as_weight(Rs, "Rs", m, definite=True))
        options = terminal, solver, unreachable == "closest", seconds
        errors = check_uncertainty(uncertainty, n)
        return cls(horizon, method, blank, conditions, "", Rs, *options, errors).updated(adjustable)

    def updated(self, changes: dict[str, Any]) -> Tuning:
        """With the arguments of `MPC.update` that were given."""
        n, m, horizon = self.costs.P.shape[-1], len(self.Rs), self.horizon

        def optional(check: Any, name: str, size: int) -> Any:
            return None if changes[name] is None else check(changes[name], name, size, horizon)

        costs: dict[str, Any] = {
            name: as_weights(changes[name], name, size, horizon)
            for name, size in (("Q", n), ("R", m))
            if name in changes
        }
        if "rate_weight" in changes:
            costs["rate"] = optional(as_weights, "rate_weight", m)
        for name, size in (("x_cost", n), ("u_cost", m)):
            if name in changes:
                costs[name] = optional(as_prices, name, size)
        limits = {
            name: optional(as_sides, name, size)
            for name, size in (("x_bounds", n), ("u_bounds", m), ("rate_bounds", m))
            if name in changes
        }
        rates: Sides | None = limits.get("rate_bounds")
        if rates is not None and ((rates.lower > 0).any() or (rates.upper < 0).any()):
            raise InvalidInputError("rate_bounds must contain 0, or no input could be held.")
        tuning = replace(
            self,
            costs=replace(self.costs, **costs),
            conditions=replace(self.conditions, **limits),
            P=_terminal_weight(changes["P"], n) if "P" in changes else self.P,
        )
        if "R" in costs or "rate" in costs:
            tuning.costs.check_inputs_are_weighted()
        return tuning

    @property
    def reads_previous_input(self) -> bool:
        return self.costs.rate is not None or self.conditions.rate_bounds is not None

    @property
    def regulator_weights(self) -> tuple[Array, Array]:
        """The LQR's (Q, R), which are the last step's. A singular R takes in the rate weight."""
        R = self.costs.R[-1]
        if self.costs.rate is not None and not _is_definite(R):
            R = R + self.costs.rate[-1]
        return self.costs.Q[-1], R


def _terminal_weight(P: str | Numbers, n: int) -> str | Array:
    if isinstance(P, str):
        return checks.check_choice(P, "P", ("local", "nominal"))
    return checks.to_numpy(checks.as_weight(P, "P", n))


def _is_definite(weight: Array) -> bool:
    """Judged with a unit diagonal, so in any units, and not by a Cholesky factor's rounding."""
    sizes = np.sqrt(np.abs(weight.diagonal()))
    return bool(sizes.all() and np.linalg.eigvalsh(weight / sizes / sizes[:, None])[0] > 1e-14)
