"""The one description of the control problem, which every solver and layer back end reads.

Each of the N + 1 stages is a vector `y = [previous input, x, u, slacks, f]`. Then

    minimise  Σ (y − reference)ᵀ weight (y − reference) + linear · y
    with      [previous input, x]⁺ = transition y + offset,    f = network(x, u),
              [y, −y, rows y] ≤ bound.

The previous input is there only with a rate limit or penalty, and the slacks only with soft
limits. It is assembled in torch, so the layer differentiates the very same statement.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch import checks
from nnmpc_torch.checks import Numbers
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.sets import Box, Polytope, check_box

# A row's kind is one of these, or else the position in y of the slack that softens it.
HARD, ON_INPUTS = -1, -2


@dataclass(frozen=True, eq=False)
class Conditions:
    """The operating conditions beyond the model's own boxes."""

    rate_bounds: Box | None
    constraints: Polytope | None
    soft: float | None

    @classmethod
    def checked(
        cls, model: Model, rate_bounds: Box | None, constraints: Polytope | None, soft: float | None
    ) -> Conditions:
        if not isinstance(model, Model):
            raise InvalidInputError(f"model must be a Model; got {type(model).__name__}.")
        if rate_bounds is not None:
            lower, upper = check_box(rate_bounds, "rate_bounds", model.m).numpy()
            if (lower > 0).any() or (upper < 0).any():
                raise InvalidInputError("rate_bounds must contain 0, or no input could be held.")
        size = model.n + model.m
        if constraints is not None and (
            not isinstance(constraints, Polytope) or constraints.H.shape[1] != size
        ):
            raise InvalidInputError(
                f"constraints must be a Polytope(H, h) over [x, u], so with {size} columns."
            )
        soft = None if soft is None else checks.check_positive(soft, "soft")
        return cls(rate_bounds, constraints, soft)

    def copied(self) -> Conditions:
        """With limits that no longer follow the caller's objects."""
        rate = None if self.rate_bounds is None else Box(*self.rate_bounds.numpy())
        return Conditions(rate, copy.copy(self.constraints), self.soft)


@dataclass(frozen=True)
class Layout:
    """Where each part stands in a stage's vector y."""

    n: int
    m: int
    s: int
    horizon: int
    memory: int
    slacks: int

    @cached_property
    def x(self) -> slice:
        return slice(self.memory, self.memory + self.n)

    @cached_property
    def u(self) -> slice:
        return slice(self.x.stop, self.x.stop + self.m)

    @cached_property
    def z(self) -> slice:
        return slice(self.x.start, self.u.stop)

    @cached_property
    def slack(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.slacks)

    @cached_property
    def f(self) -> slice:
        return slice(self.slack.stop, self.width)

    @cached_property
    def width(self) -> int:
        return self.slack.stop + self.s


@dataclass(frozen=True, eq=False)
class Weights:
    """Cost matrices, each (..., size, size). Only `elr` has a `phi`."""

    Q: Tensor
    R: Tensor
    P: Tensor
    phi: Tensor | None = None
    rate: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """See the module's docstring. With d entries in y and r general rows:

    Attributes:
        transition: (memory + n, d).
        weight: (..., 2, d, d), for the stages and for the last one.
        linear: (d,).
        rows: (r, d).
        bound: (N + 1, 2 d + r); infinite where a row does not apply.
        kinds, names: for each of the 2 d + r rows.
    """

    layout: Layout
    transition: Tensor
    weight: Tensor
    linear: Tensor
    rows: Tensor
    bound: Tensor
    kinds: tuple[int, ...]
    names: tuple[str, ...]

    def reference(self, x: Tensor, u: Tensor, f: Tensor) -> Tensor:
        """(..., N + 1, d) from the targets of each stage, (..., N + 1 or 1, size)."""
        layout = self.layout
        reference = x.new_zeros(*x.shape[:-2], layout.horizon + 1, layout.width)
        reference[..., layout.x], reference[..., layout.u], reference[..., layout.f] = x, u, f
        # With u* on both sides, their difference is the plain change of input.
        reference[..., : layout.memory] = u[..., : layout.memory]
        reference[..., -1, layout.u.start :] = 0.0
        return reference

    def cost(self, y: Tensor, reference: Tensor) -> Tensor:
        """(...,) from stages of shape (..., N + 1, d)."""
        error = y - reference
        return (self.weighted(error) * error).sum((-2, -1)) + (y @ self.linear).sum(-1)

    def weighted(self, error: Tensor) -> Tensor:
        stages, last = self.weight.unbind(-3)
        return torch.cat([error[..., :-1, :] @ stages, error[..., -1:, :] @ last], dim=-2)

    def row_values(self, y: Tensor) -> Tensor:
        return torch.cat([y, -y, y @ self.rows.T], dim=-1)


TERMINAL_SET = "the terminal set"


def describe(
    model: Model, horizon: int, weights: Weights, conditions: Conditions, terminal: Polytope | None
) -> Problem:
    n, m = model.n, model.m
    has_rate = conditions.rate_bounds is not None or weights.rate is not None
    extra = conditions.constraints or Polytope(np.empty((0, n + m)), np.empty(0))
    on_states = [not row[n:].any() for row in extra.H]
    limited = (model.x_lower.isfinite() | model.x_upper.isfinite()).tolist()
    softened = sum(limited) + sum(on_states) + (terminal is not None)
    layout = Layout(
        n, m, model.network.out_features, horizon, m * has_rate, softened * bool(conditions.soft)
    )

    table = _Table(layout)
    axes = np.eye(layout.width)
    for i in np.flatnonzero(limited).tolist():
        sides = model.x_lower[i], model.x_upper[i]
        slack = table.next_slack()
        table.both(axes[layout.x][i], *sides, table.predicted, slack, model.state_names[i])
    for i, name in enumerate(model.input_names):
        own = axes[layout.u][i]
        table.both(own, model.u_lower[i], model.u_upper[i], table.applied, ON_INPUTS, name)
        if (rate := conditions.rate_bounds) is not None:
            sides = rate.lower[i], rate.upper[i]
            table.both(own - axes[i], *sides, table.applied, ON_INPUTS, f"the rate of {name}")
    for i, (row, bound) in enumerate(zip(extra.H @ axes[layout.z], extra.h, strict=True)):
        stages, kind = (
            (table.predicted, table.next_slack()) if on_states[i] else (table.applied, HARD)
        )
        table.add(row, bound, stages, kind, f"row {i} of the constraints")
    if terminal is not None:
        slack = table.next_slack()
        for row, bound in zip(terminal.H @ axes[layout.x], terminal.h, strict=True):
            table.add(row, bound, slice(horizon, None), slack, TERMINAL_SET)
    for row in axes[layout.slack]:
        table.add(-row, 0.0, slice(None), HARD, "a slack")

    transition = torch.zeros(layout.x.stop, layout.width, dtype=torch.float64)
    transition[: layout.memory] = torch.from_numpy(axes[layout.u][: layout.memory])
    for part, matrix in ((layout.x, model.A), (layout.u, model.B), (layout.f, model.D)):
        transition[layout.x, part] = matrix.to(transition)
    linear = torch.from_numpy(axes[layout.slack].sum(axis=0) * (conditions.soft or 0.0))
    return Problem(layout, transition, _weight(layout, weights, linear), linear, *table.finish())


def _weight(layout: Layout, weights: Weights, slack_weight: Tensor) -> Tensor:
    axes = torch.eye(layout.width, dtype=torch.float64)

    def on(part: Tensor, weight: Tensor) -> Tensor:
        return part.T @ weight @ part

    slacks = torch.diag(slack_weight)
    stage = on(axes[layout.x], weights.Q) + on(axes[layout.u], weights.R) + slacks
    if weights.phi is not None:
        stage = stage + on(axes[layout.f], weights.phi)
    if weights.rate is not None:
        stage = stage + on(axes[layout.u] - axes[: layout.memory], weights.rate)
    # The last stage's input is a dummy, which a unit weight holds at zero.
    last = on(axes[layout.x], weights.P) + axes[layout.u].T @ axes[layout.u] + slacks
    return torch.stack(torch.broadcast_tensors(stage, last), dim=-3)


class _Table:
    """Collects rows. One that bounds a single entry of y takes that entry's own place."""

    predicted, applied = slice(1, None), slice(None, -1)

    def __init__(self, layout: Layout) -> None:
        self._width, self._stages = layout.width, layout.horizon + 1
        self._slacks = iter(range(layout.slack.start, layout.slack.stop))
        self._rows: list[np.ndarray] = []
        self._entries: list[tuple[int, slice, Numbers]] = []
        self._kinds, self._names = [HARD] * 2 * self._width, [""] * 2 * self._width

    def next_slack(self) -> int:
        return next(self._slacks, HARD)

    def both(
        self, row: np.ndarray, lower: Tensor, upper: Tensor, stages: slice, kind: int, name: str
    ) -> None:
        self.add(row, upper, stages, kind, f"the upper limit {upper.item():g} of {name}")
        self.add(-row, -lower, stages, kind, f"the lower limit {lower.item():g} of {name}")

    def add(self, row: np.ndarray, bound: Numbers, stages: slice, kind: int, name: str) -> None:
        row = row.copy()
        if kind >= 0:
            row[kind] = -1.0
        entry = int(np.abs(row).argmax())
        place = entry + self._width * int(row[entry] < 0)
        if np.count_nonzero(row) != 1 or abs(row[entry]) != 1 or self._names[place]:
            place = len(self._names)
            self._rows.append(row)
            self._kinds.append(kind)
            self._names.append(name)
        self._kinds[place], self._names[place] = kind, name
        self._entries.append((place, stages, bound))

    def finish(self) -> tuple[Tensor, Tensor, tuple[int, ...], tuple[str, ...]]:
        bound = torch.full((self._stages, len(self._names)), np.inf, dtype=torch.float64)
        for place, stages, value in self._entries:
            bound[stages, place] = value.to(bound) if isinstance(value, Tensor) else float(value)
        rows = torch.from_numpy(np.array(self._rows).reshape(-1, self._width))
        return rows, bound, tuple(self._kinds), tuple(self._names)
