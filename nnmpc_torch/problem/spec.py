"""The spec: every option of a controller, checked, copied, and never changed in place.

Each option is stated here once, with its default, its check, its description and its stored form.
The signatures and the docstring of `MPC`, its files, the layer and the commands all follow.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.problem import options
from nnmpc_torch.problem.options import (
    BOUNDS,
    ERRORS,
    RELAXED,
    REQUIRED,
    ROWS,
    SIDES,
    STEPS,
    Context,
    Option,
    count_from,
    one_of,
    option,
    per_step,
)
from nnmpc_torch.problem.per_step import as_prices, as_sides, as_weights
from nnmpc_torch.problem.terms import Conditions, Costs, Sides
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

METHODS = ("anytime", "local", "mip", *RELAXED)


@dataclass(frozen=True, eq=False)
class SharedSpec:
    """The options that mean the same to `MPC` and to `MPCLayer`."""

    horizon: int = option(10, count_from(1), "the number of steps N.")
    method: str = option("anytime", one_of(*METHODS), '"anytime", "local", "mip", "lr" or "elr".')
    bounds: str | Bounds = option(
        "crown",
        options.neuron_bounds_or_method,
        'for "mip", "lr" and "elr": "interval", "crown", "lp", "mip", "reachable", or a `Bounds`. '
        'With soft or absent state limits, they are always "reachable".',
        BOUNDS,
    )
    gap: float = option(
        1e-4,
        options.relative_gap,
        "a plan is optimal within `gap · max(|cost|, gap_floor)` of the lower bound.",
    )
    gap_floor: float = option(1e-3, options.positive, "the cost below which `gap` is absolute.")
    max_nodes: int | None = option(
        None,
        count_from(0),
        'the budget of each solve in nodes. "anytime" uses it in full, unless the gap closes. '
        "With no budget and no `time_limit`, it stops once the gap is not closing.",
    )
    time_limit: float | None = option(None, options.not_negative, "the same budget in seconds.")
    max_iterations: int | None = option(
        None,
        options.iteration_cap,
        "how often a solve may linearise the network: real-time iteration. Its plan is checked "
        'like any other. It is not for "lr" and "elr".',
    )
    solver: str | None = option(
        None,
        options.solver_name,
        '"gurobi" or "scip". None is SCIP, unless you have a Gurobi licence of your own.',
    )
    constraints: Polytope | None = option(
        None, options.rows_on_stage, "`H [x, u] ≤ h` at every step.", ROWS
    )
    soft: tuple[float, ...] | None = option(
        None,
        options.penalties,
        "if given, a state limit may be exceeded by e at the cost `soft · (e + e²)`. It is a "
        "number, or one for each state (n,) with inf for a hard limit.",
    )
    control_horizon: int | None = option(
        None,
        options.free_steps,
        "how many inputs are free. The last of them is held to the horizon's end.",
    )

    @classmethod
    def checked(cls, model: Model, **given: Any) -> Self:
        """Check the options that were given, and take the defaults of the others."""
        values = {entry.name: OPTIONS[entry.name].default for entry in fields(cls)} | given
        sizes = model.n, model.m, model.network.out_features, model.q
        context = Context(*sizes, horizon=1, method="")
        context = context._replace(**_check({n: values[n] for n in ("horizon", "method")}, context))
        return cls(**_check(values, context))

    @property
    def seconds(self) -> float:
        """The time limit of a solve, which is infinite if there is none."""
        return math.inf if self.time_limit is None else self.time_limit

    @cached_property
    def conditions(self) -> Conditions:
        """The options that `Conditions` has a field for."""
        names = (entry.name for entry in fields(Conditions))
        return Conditions(**{name: getattr(self, name, None) for name in names})


@dataclass(frozen=True, eq=False)
class Spec(SharedSpec):
    """All that was given to `MPC` and to `update`, but for the model.

    Weights, prices and limits that may differ from step to step have a leading axis of N or 1.
    """

    Q: Array = option(
        REQUIRED,
        per_step(as_weights, "n"),
        "the weight (n) of the state error.",
        STEPS,
        at_update=True,
    )
    R: Array = option(
        REQUIRED,
        per_step(as_weights, "m"),
        "the weight (m) of the input error. It is positive definite, or else `R + rate_weight` is.",
        STEPS,
        at_update=True,
    )
    P: str | Array = option(
        "local",
        options.terminal_weight,
        'the terminal weight: "local" (Riccati, on the linearisation at the target), "nominal" '
        "(on A and B), or a weight (n).",
        at_update=True,
    )
    terminal: str = option(
        "none", options.terminal_set, 'the terminal set: "none", "local" or "global".'
    )
    phi: Array | None = option(
        100.0, options.network_weight, 'the weight (s) of f\'s error, for "elr".'
    )
    Rs: Array = option(
        1.0,
        options.steady_input_weight,
        "the weight (m) of the steady input, where several hold a reference.",
    )
    unreachable: str = option(
        "raise",
        one_of("raise", "closest"),
        'for a reference out of reach, "raise" or go to the "closest".',
    )
    rate_weight: Array | None = option(
        None, per_step(as_weights, "m"), "the weight (m) of `u_k − u_{k−1}`.", STEPS, at_update=True
    )
    rate_bounds: Sides | None = option(
        None, options.rate_limits, "a Box (m,) of limits on that change.", SIDES, at_update=True
    )
    x_cost: Array | None = option(
        None,
        per_step(as_prices, "n"),
        "prices (n,) of either sign, or a row for each step. They add `Σ x_cost · x_k` over "
        "k = 1 … N.",
        STEPS,
        at_update=True,
    )
    u_cost: Array | None = option(
        None,
        per_step(as_prices, "m"),
        "prices (m,) likewise. They add `Σ u_cost · u_k` over k = 0 … N − 1.",
        STEPS,
        at_update=True,
    )
    uncertainty: str | Array | None = option(
        None,
        options.error_limits,
        'a Box (n,) of errors that may be added to x⁺ at every step, or "model" for '
        "`model.error_bounds`. Plans then keep the margins of `tube` from every limit.",
        ERRORS,
    )
    x_bounds: Sides | None = option(
        None,
        per_step(as_sides, "n"),
        "a Box (n,) that narrows the model's state limits.",
        SIDES,
        at_build=False,
        at_update=True,
    )
    u_bounds: Sides | None = option(
        None,
        per_step(as_sides, "m"),
        "a Box (m,) that narrows the model's input limits.",
        SIDES,
        at_build=False,
        at_update=True,
    )

    @classmethod
    def checked(cls, model: Model, **given: Any) -> Self:
        spec = super().checked(model, **given)
        spec.costs.check_inputs_are_weighted()
        return spec

    @classmethod
    def from_content(cls, model: Model, content: Mapping[str, Any]) -> Self:
        """Check what `content` returned. An option that it lacks takes its default."""
        return cls.checked(model, **read_options(content))

    def content(self) -> dict[str, Any]:
        """Return each option in plain values and arrays, in the form that a config has."""
        return {name: entry.written(getattr(self, name)) for name, entry in OPTIONS.items()}

    def updated(self, model: Model, changes: Mapping[str, Any]) -> Spec:
        sizes = model.n, model.m, model.network.out_features, model.q
        spec = replace(self, **_check(changes, Context(*sizes, self.horizon, self.method)))
        if "R" in changes or "rate_weight" in changes:
            spec.costs.check_inputs_are_weighted()
        return spec

    @cached_property
    def costs(self) -> Costs:
        """The costs with a zero P, since each step puts in that of its own target."""
        n = self.Q.shape[-1]
        return Costs(
            Q=self.Q,
            R=self.R,
            P=np.zeros((1, n, n)),
            phi=None if self.phi is None else self.phi[None],
            rate=self.rate_weight,
            x_cost=self.x_cost,
            u_cost=self.u_cost,
        )

    @property
    def regulator_weights(self) -> tuple[Array, Array]:
        """The LQR's (Q, R), which are the last step's. A singular R takes in the rate weight."""
        R = self.R[-1]
        if self.rate_weight is not None and not _is_definite(R):
            R = R + self.rate_weight[-1]
        return self.Q[-1], R


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(Spec)}


def read_options(content: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn a file's or a config's values into arguments. An error names `prefix` and the key."""
    return {name: OPTIONS[name].read(value, prefix + name) for name, value in content.items()}


def _check(values: Mapping[str, Any], context: Context) -> dict[str, Any]:
    return {name: OPTIONS[name].checked(value, name, context) for name, value in values.items()}


def _is_definite(weight: Array) -> bool:
    """Judge with a unit diagonal, so in any units, and not by a Cholesky factor's rounding."""
    sizes = np.sqrt(np.abs(weight.diagonal()))
    return bool(sizes.all() and np.linalg.eigvalsh(weight / sizes / sizes[:, None])[0] > 1e-14)
