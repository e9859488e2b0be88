"""From a call's flattened arguments to a `Batch`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.layer.weights import riccati_cost
from nnmpc_torch.model import Model
from nnmpc_torch.network import Chain
from nnmpc_torch.problem import Conditions, Costs, Sides, describe
from nnmpc_torch.support.sets import Polytope

LIMITS = ("rate_bounds", "x_bounds", "u_bounds")


def assemble(
    model: Model,
    whole: Chain,
    horizon: int,
    parts: dict[str, Tensor],
    conditions: Conditions,
    terminal_set: Polytope | None,
    local: bool,
) -> Batch:
    """Return the batch of problems. `whole` is the network on [x, u, d].

    An absent P is the LQR's: for the linearisation at the target if `local`, and else for (A, B).
    """
    x0, size = parts["x0"][:, 0], model.n + model.m
    d = parts.get("exogenous", x0.new_zeros(1, 1, 0))
    targets = parts["x_target"], parts["u_target"], d
    leading = [max(part.shape[axis] for part in targets) for axis in range(2)]
    steady = torch.cat([part.expand(*leading, -1) for part in targets], dim=-1)

    costs = Costs(
        parts["Q"],
        parts["R"],
        parts.get("P"),
        rate=parts.get("rate_weight"),
        phi=parts.get("phi"),
        x_cost=parts.get("x_cost"),
        u_cost=parts.get("u_cost"),
    )
    costs.check_inputs_are_weighted()
    if costs.P is None:
        slopes = torch.cat([model.A.to(x0), model.B.to(x0)], dim=1)
        if local:
            slopes = slopes + model.D.to(x0) @ whole.jacobian(steady[:, -1])[..., :size]
        costs = replace(costs, P=_terminal_weight(slopes, costs)[:, None])
    limits: dict[str, Any] = {
        name: Sides(parts[f"{name}.lower"], parts[f"{name}.upper"])
        for name in LIMITS
        if f"{name}.lower" in parts
    }
    problem = describe(model, horizon, costs, replace(conditions, **limits), terminal_set)
    layout = problem.layout
    problem = replace(
        problem,
        linear=problem.linear.reshape(-1, *problem.linear.shape[-2:]),
        bound=problem.bound.reshape(-1, *problem.bound.shape[-2:]),
    )

    first, *rest = whole
    d = d[:, :horizon].expand(-1, horizon, -1)
    previous = parts["previous_input"][:, 0, : layout.memory].expand(len(x0), -1)
    reference = problem.reference(
        steady[..., : model.n], steady[..., model.n : size], whole(steady)
    )
    beyond = (d < model.exogenous_lower.to(d)) | (d > model.exogenous_upper.to(d))
    return Batch(
        problem,
        start=torch.cat([previous, x0], dim=1),
        reference=reference.expand(len(x0), -1, -1),
        offset=torch.nn.functional.pad(d @ model.E.to(d).T, (layout.memory, 0)),
        bias=first.bias + d @ first.weight[:, size:].T,
        unusual=beyond.flatten(1).any(dim=1),
        chain=Chain((replace(first, weight=first.weight[:, :size]), *rest)),
    )


def _terminal_weight(slopes: Tensor, costs: Costs) -> Tensor:
    """Return the LQR's P for the last step's weights.

    Where R is singular, the rate's weight is added to it.
    """
    Q, R, states = costs.Q[:, -1], costs.R[:, -1], slopes.shape[-2]
    if costs.rate is not None:
        singular = torch.linalg.cholesky_ex(R.detach()).info > 0
        R = R + singular[:, None, None] * costs.rate[:, -1]
    return riccati_cost(slopes[..., :states], slopes[..., states:], Q, R)
