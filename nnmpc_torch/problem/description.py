"""A control problem's numbers.

Each of the N + 1 stages is a vector `ζ = [previous input, x, u, slacks, f]`. Then

    minimise  Σ (ζ − reference)ᵀ weight (ζ − reference) + linear · ζ
    with      [previous input, x]⁺ = transition ζ + offset,    f = network(x, u),
              [ζ, −ζ, rows ζ] ≤ bound,    u = previous input from stage `held` on.

The previous input is there only if something reads it, and the slacks only with soft limits.
Exogenous signals move each stage's offset, and the bias of its network's first layer.

It is assembled in NumPy for a controller and in torch for the layer, by the same lines, so the
layer differentiates the very statement that is solved.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Generic, cast

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.design.tube.spread import Margins
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Dynamics, Model
from nnmpc_torch.network.activations import ArrayOrTensor
from nnmpc_torch.problem.structure import Layout, Outline, Structure, structure
from nnmpc_torch.problem.terms import Conditions, Costs, Sides
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope


@dataclass(frozen=True, eq=False)
class Problem(Generic[ArrayOrTensor]):
    """The numbers of a problem, with d entries in ζ, and any leading axes for a batch.

    Attributes:
        transition: (memory + n, d).
        weight: (..., N + 1, d, d); or (..., 2, d, d), for all stages but the last, and the last.
        linear: (..., N + 1, d).
        bound: (..., N + 1, rows); infinite where a row does not apply.
    """

    structure: Structure
    transition: ArrayOrTensor
    weight: ArrayOrTensor
    linear: ArrayOrTensor
    bound: ArrayOrTensor

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    def row_name(self, stage: int, row: int) -> str:
        side, name = self.structure.labels[row]
        limit = float(self.bound[stage, row]) * (1 if side == "upper" else -1)
        return f"the {side} limit {limit + 0.0:g} of {name}" if side else name

    def reference(self, x: ArrayOrTensor, u: ArrayOrTensor, f: ArrayOrTensor) -> ArrayOrTensor:
        """Return the reference (..., N + 1, d) from the targets, each (..., N + 1 or 1, size)."""
        layout = self.layout
        reference = _zeros(x, *f.shape[:-2], layout.horizon + 1, layout.width)
        reference[..., layout.x], reference[..., layout.u], reference[..., layout.f] = x, u, f
        # With u* on both sides, their difference is the plain change of input.
        reference[..., : layout.memory] = u[..., : layout.memory]
        reference[..., -1, layout.u.start :] = 0.0
        return reference

    def cost(self, zeta: ArrayOrTensor, reference: ArrayOrTensor) -> ArrayOrTensor:
        """Return the cost (...,) of stages of shape (..., N + 1, d)."""
        error = zeta - reference
        return (self.weighted(error) * error + self.linear * zeta).sum((-2, -1))

    def weighted(self, error: ArrayOrTensor) -> ArrayOrTensor:
        if self.weight.shape[-3] == error.shape[-2]:
            return (error[..., None, :] @ self.weight)[..., 0, :]
        stages, last = self.weight[..., 0, :, :], self.weight[..., 1, :, :]
        return _join([error[..., :-1, :] @ stages, error[..., -1:, :] @ last], -2)

    def row_values(self, zeta: ArrayOrTensor) -> ArrayOrTensor:
        return _join([zeta, -zeta, zeta @ _like(zeta, self.structure.rows).T], -1)


def describe(
    plant: Model | Dynamics,
    horizon: int,
    costs: Costs,
    conditions: Conditions,
    terminal: Polytope | None,
    margins: Margins | None = None,
) -> Problem:
    """Describe a problem: in tensors for a `Model`, and in arrays for its snapshot.

    `terminal` is over x, or over [previous input, x]. A tube's `margins` tighten all other rows.
    """
    like = costs.Q
    x = _narrowed(like, plant.x_lower, plant.x_upper, conditions.x_bounds, "x_bounds")
    u = _narrowed(like, plant.u_lower, plant.u_upper, conditions.u_bounds, "u_bounds")
    held = conditions.control_horizon or horizon
    limited = ((x.lower > -np.inf) | (x.upper < np.inf)).reshape(-1, plant.n).any(0)
    shape = structure(
        Outline(
            state_names=plant.state_names,
            input_names=plant.input_names,
            outputs=plant.D.shape[1],
            horizon=horizon,
            held=held,
            limited=tuple(limited.tolist()),
            limits_rates=conditions.rate_bounds is not None,
            weighs_rates=costs.rate is not None,
            soft=conditions.soft,
            constraints=conditions.constraints,
            terminal=terminal,
        )
    )
    layout = shape.layout
    transition = _zeros(like, layout.x.stop, layout.width)
    transition[: layout.memory, layout.u] = _like(like, np.eye(layout.memory, layout.m))
    for part, matrix in ((layout.x, plant.A), (layout.u, plant.B), (layout.f, plant.D)):
        transition[layout.x, part] = _like(like, matrix)
    rate, constants = conditions.rate_bounds or u, shape.constants
    if margins is not None:
        x = _tightened(x, margins.states[1:])
        u, rate = _tightened(u, margins.inputs[:-1]), _tightened(rate, margins.rates[:-1])
        others = len(constants) - margins.rows.shape[1]
        constants = constants - np.pad(margins.rows, ((0, 0), (0, others)))
    bound = _bound(shape, x, _shared_while_held(u, held), rate, constants)
    return Problem(shape, transition, _weight(shape, costs), _linear(shape, costs), bound)


def _weight(shape: Structure, costs: Costs) -> Array | Tensor:
    layout, memory = shape.layout, slice(shape.layout.memory)
    staged = [part for part in (costs.Q, costs.R, costs.phi, costs.rate) if part is not None]
    *batch, steps = np.broadcast_shapes(*(part.shape[:-2] for part in (*staged, costs.P)))
    weight = _zeros(costs.Q, *batch, steps + 1, layout.width, layout.width)
    weight[..., :-1, layout.x, layout.x], weight[..., -1:, layout.x, layout.x] = costs.Q, costs.P
    on_inputs = costs.R if costs.rate is None else costs.R + costs.rate
    weight[..., :-1, layout.u, layout.u] = on_inputs
    if costs.rate is not None:
        weight[..., :-1, memory, memory] = costs.rate
        weight[..., :-1, memory, layout.u] = weight[..., :-1, layout.u, memory] = -costs.rate
    if costs.phi is not None:
        weight[..., :-1, layout.f, layout.f] = costs.phi
    # The last stage's input is a dummy, which a unit weight holds at zero.
    weight[..., -1, layout.u, layout.u] = _like(weight, np.eye(layout.m))
    penalties = np.diag(shape.slack_penalties[layout.slack])
    weight[..., layout.slack, layout.slack] = _like(weight, penalties)
    return weight


def _linear(shape: Structure, costs: Costs) -> Array | Tensor:
    layout = shape.layout
    given = [part.shape[:-2] for part in (costs.x_cost, costs.u_cost) if part is not None]
    linear = _zeros(costs.Q, *np.broadcast_shapes(*given), layout.horizon + 1, layout.width)
    linear[...] = _like(linear, shape.slack_penalties)
    if costs.x_cost is not None:
        linear[..., 1:, layout.x] = costs.x_cost
    if costs.u_cost is not None:
        linear[..., :-1, layout.u] = costs.u_cost
    return linear


def _bound(
    shape: Structure,
    x: Sides[ArrayOrTensor],
    u: Sides[ArrayOrTensor],
    rate: Sides[ArrayOrTensor],
    constants: Array,
) -> ArrayOrTensor:
    layout, like = shape.layout, x.lower
    n, m, count = layout.n, layout.m, layout.n + 2 * layout.m
    batch = np.broadcast_shapes(*(side.shape[:-2] for side in (*x, *u, *rate)))
    limits = _zeros(like, *batch, layout.horizon + 1, 2 * count + len(shape.constants))
    for first, sides in (
        (0, (x.upper, u.upper, rate.upper)),
        (count, (-x.lower, -u.lower, -rate.lower)),
    ):
        limits[..., 1:, first : first + n] = sides[0]
        limits[..., :-1, first + n : first + n + m] = sides[1]
        limits[..., :-1, first + n + m : first + count] = sides[2]
    limits[..., 2 * count :] = _like(like, constants)
    space = _space(like)
    bound = limits[..., space.asarray(shape.sources)]
    return space.where(space.asarray(shape.applies), bound, np.inf)


def _narrowed(
    like: ArrayOrTensor,
    lower: Array | Tensor,
    upper: Array | Tensor,
    given: Sides[ArrayOrTensor] | None,
    name: str,
) -> Sides[ArrayOrTensor]:
    """Return the model's own limits, narrowed by the `given` ones."""
    own = Sides(_like(like, lower)[None], _like(like, upper)[None])
    if given is None:
        return own
    space = _space(like)
    sides = Sides(space.maximum(own.lower, given.lower), space.minimum(own.upper, given.upper))
    if (sides.lower > sides.upper).any():
        raise InvalidInputError(
            f"{name} lies outside the model's own limits, and can only narrow them. Move it, or "
            f"widen model.{name}."
        )
    return sides


def _tightened(sides: Sides[Array], margins: Array) -> Sides[Array]:
    return Sides(sides.lower + margins[:, 0], sides.upper - margins[:, 1])


def _shared_while_held(u: Sides[ArrayOrTensor], held: int) -> Sides[ArrayOrTensor]:
    """Narrow the limits so that the last free input suits every step that it is held for."""
    if u.lower.shape[-2] <= held:
        return u
    space = _space(u.lower)
    shared: list[ArrayOrTensor] = []
    for side, tightest in zip(u, (space.amax, space.amin), strict=True):
        tail = side[..., held - 1 :, :]
        tail = space.broadcast_to(tightest(tail, -2)[..., None, :], tail.shape)
        shared.append(_join([side[..., : held - 1, :], tail], -2))
    if (shared[0] > shared[1]).any():
        raise InvalidInputError(
            f"From step {held - 1} on the input is held, and no one value is within u_bounds at "
            "all of those steps. Widen them, or lengthen control_horizon."
        )
    return Sides(*shared)


def _space(value: Array | Tensor) -> ModuleType:
    """Return the module, torch or NumPy, that works on this value."""
    return torch if isinstance(value, Tensor) else np


def _like(like: ArrayOrTensor, value: Array | Tensor) -> ArrayOrTensor:
    """Return `value` as a tensor of the dtype and device of `like`, if that is a tensor."""
    if isinstance(like, Tensor):
        return torch.as_tensor(value).to(like)
    return cast(Array, value)


def _zeros(like: ArrayOrTensor, *shape: int) -> ArrayOrTensor:
    if isinstance(like, Tensor):
        return like.new_zeros(shape)
    return np.zeros(shape)


def _join(parts: list[ArrayOrTensor], axis: int) -> ArrayOrTensor:
    return _space(parts[0]).concatenate(parts, axis)
