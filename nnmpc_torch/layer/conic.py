"""The cvxpylayers back end: `lr` and `elr` as a DPP problem.

Its accuracy rests on scaling: variables are in units of their ranges, rows have unit size, and the
cost is near one. DPP forbids products of parameters, so all of those are formed in torch.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor
from torch.autograd.function import once_differentiable

from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.layer import native
from nnmpc_torch.layer.batch import Batch, gradients
from nnmpc_torch.layer.sample_solver import SolvedBatch
from nnmpc_torch.network import Layer
from nnmpc_torch.network.scalar import THICKNESS

_SOLVE = {"solve_method": "Clarabel", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
_DIFFERENTIATE = {"mode": "dense"}


@dataclass(frozen=True)
class _Shape:
    """A stage's variables are [state, u, slacks], then each hidden layer."""

    states: int
    own: int
    width: int
    hidden: tuple[int, ...]
    rows: tuple[int, ...]
    smooth: bool
    inputs: int
    held: int


def plans(batch: Batch, solved: SolvedBatch, z_scale: Tensor) -> tuple[Tensor, Tensor]:
    """(plans, ok). `z_scale` is the typical size of [x, u].

    Clarabel returns plausible numbers for an infeasible sample, so the native solver screens the
    batch first. Its plan is also the origin of the variables, and the check on the answer.
    """
    ok = torch.from_numpy(solved.ok.copy())
    everything = torch.zeros(solved.plans.shape, dtype=torch.float64) + 0 * batch.start.sum()
    if not ok.any():
        return everything, ok
    layout, expected = batch.problem.layout, torch.from_numpy(solved.plans)[ok]
    scale = z_scale.new_ones(layout.f.start)
    scale[: layout.memory], scale[layout.z] = z_scale[layout.n :][: layout.memory], z_scale
    shape, parameters, maps = _parameters(batch.select(ok), expected, scale)
    check = _GradientCheck(batch, solved, scale)
    variables = _Solve.apply(_layer(shape), check, *parameters)
    found = (maps @ torch.nn.functional.pad(variables, (1, 0), value=1.0)[..., None])[..., 0]
    everything = everything.index_put((ok,), found)
    if everything.requires_grad:
        everything.register_hook(check.note)
    agree = ((found - expected)[..., layout.z] / z_scale).abs().amax(dim=(1, 2)) <= 1e-4
    return everything, ok.index_put((ok,), agree)


def _parameters(batch: Batch, origin: Tensor, scale: Tensor) -> tuple[_Shape, list[Tensor], Tensor]:
    """Affine maps are matrices over [1, variables]. The last result maps each stage's to its y."""
    problem, layout, count = batch.problem, batch.problem.layout, len(origin)
    hidden, own, states = (
        tuple(batch.chain.widths[1:-1]),
        len(scale),
        layout.x.stop,
    )
    size = 1 + own + sum(hidden)
    axes = torch.eye(size, dtype=origin.dtype)
    one, smooth = axes[0], not batch.chain.is_piecewise_linear

    # The cost is expanded about the origin. That is exact for a quadratic, and sends the weights'
    # gradient through the linear term, so a singular weight needs no factor's derivative.
    slopes = 2 * problem.weighted(origin - batch.reference) + problem.linear
    values, vectors = torch.linalg.eigh(problem.weight.detach())
    roots = values.clamp(min=0).sqrt()[..., None] * vectors.mT
    curvature = problem.weight.detach()[:, 0].diagonal(dim1=-2, dim2=-1)[:, :own] * scale**2
    unit = problem.cost(origin, batch.reference).detach().abs() + curvature[:, layout.u].amin(-1)
    unit = 0.1 * unit[:, None]

    parameters = [(batch.start - origin[:, 0, :states]) / scale[:states]]
    maps, rows = [], []
    for k in range(layout.horizon + 1):
        y = origin[:, k, :own, None] * one + scale[:, None] * axes[1 : 1 + own]
        value, known = y[:, layout.z], 1 + own
        if k < layout.horizon:
            biases = [batch.bias[:, k], *(layer.bias for layer in batch.chain.layers[1:])]
            for layer, bias, sides in zip(batch.chain.hidden, biases, batch.sides, strict=False):
                pre = layer.weight @ value + bias[..., None] * one
                unknown = axes[known : known + len(layer.bias)]
                value, lines = _relaxed(layer, pre, sides[:, :, k], one, unknown, smooth)
                parameters += [part.expand(count, -1, -1)[..., :known] for part in lines[:-1]]
                parameters.append(lines[-1].expand(count, -1))
                known += len(layer.bias)
            f = batch.chain.layers[-1].weight @ value + biases[-1][..., None] * one
            y = torch.cat([y, f], dim=1)
            if k >= layout.held:
                change = origin[:, k, layout.u] - origin[:, k, : layout.memory]
                parameters.append(-change / scale[layout.u])
            following = (
                problem.transition @ y
                + (batch.offset[:, k] - origin[:, k + 1, :states])[..., None] * one
            )
            parameters.append(following / scale[:states, None])
        else:
            y = torch.cat([y, y.new_zeros(count, layout.s, size)], dim=1)
        maps.append(y)
        y = y[..., :known]
        live = problem.bound[:, k].isfinite().any(dim=0)
        rows.append(int(live.sum()))
        if live.any():
            bound = problem.bound[:, k, live, None]
            excess = (
                problem.row_values(y.mT).mT[:, live] - bound.nan_to_num(posinf=0.0) * one[:known]
            )
            excess = excess.where(bound.isfinite(), -one[:known])
            parameters.append(
                excess / excess.detach().abs().amax(dim=-1, keepdim=True).clamp(min=1e-300)
            )
        step = y - origin[:, k, :, None] * one[:known]
        parameters.append(
            roots[:, -1 if k == layout.horizon else min(k, roots.shape[1] - 2)]
            @ step
            / unit[..., None].sqrt()
        )
        parameters.append((slopes[:, k, None] @ step)[:, 0, 1:] / unit)
    return (
        _Shape(states, own, layout.width, hidden, tuple(rows), smooth, layout.m, layout.held),
        parameters,
        torch.stack(maps, dim=1),
    )


def _relaxed(
    layer: Layer,
    pre: Tensor,
    sides: Tensor,
    one: Tensor,
    unknown: Tensor,
    smooth: bool,
) -> tuple[Tensor, list[Tensor]]:
    """The activations; and the lines below and above their variables, then which are idle.

    A variable runs from 0 to 1 over its neuron's range. A linear neuron's sits in the middle.
    """
    lower, upper = sides.unbind(1)
    first, second, chord = layer.activations.envelope(lower, upper)
    relaxed = (chord.above > chord.below)[..., None]
    least, most = (end.detach()[..., None] for end in layer.activations.image(lower, upper))
    height = torch.where(relaxed, most - least + THICKNESS, 1.0)

    def line(slope: Tensor, level: Tensor, idle: Tensor) -> Tensor:
        placed = slope[..., None] * pre + (level[..., None] - least) * one
        return torch.where(relaxed, placed / height, idle)

    floors, roofs = ([first, second, chord],) * 2 if smooth else ([second], [chord])
    lines = [line(band.slope, band.below, -one) for band in floors]
    lines += [line(band.slope, band.above, one) for band in roofs]
    value = torch.where(relaxed, least * one + height * unknown, chord.slope[..., None] * pre)
    return value, [*lines, (~relaxed)[..., 0].to(pre)]


# A CvxpyLayer cannot be copied or pickled, so it stays out of the module tree.
@lru_cache(maxsize=16)
def _layer(shape: _Shape) -> CvxpyLayer:
    """Its parameters are in the order in which `_parameters` lists their values."""
    parameters: list[cp.Parameter] = []

    def parameter(*size: int) -> cp.Parameter:
        parameters.append(cp.Parameter(size))
        return parameters[-1]

    def affine(rows: int, of: cp.Expression) -> cp.Expression:
        return parameter(rows, 1 + of.size) @ cp.hstack([np.ones(1), of])

    last = len(shape.rows) - 1
    stages = [cp.Variable(shape.own + sum(shape.hidden) * (k < last)) for k in range(last + 1)]
    constraints = [stages[0][: shape.states] == parameter(shape.states)]
    squares, linear = list[cp.Expression](), 0
    for k, stage in enumerate(stages):
        if k < last:
            known = shape.own
            for width in shape.hidden:
                hidden, below = stage[known : known + width], stage[:known]
                lines = 3 if shape.smooth else 1
                constraints += [hidden >= affine(width, below) for _ in range(lines)]
                constraints += [hidden <= affine(width, below) for _ in range(lines)]
                constraints += [] if shape.smooth else [hidden >= 0]
                squares.append(cp.multiply(parameter(width), hidden - 0.5))
                known += width
            if k >= shape.held:
                change = stage[shape.states :][: shape.inputs] - stage[: shape.inputs]
                constraints.append(change == parameter(shape.inputs))
            constraints.append(stages[k + 1][: shape.states] == affine(shape.states, stage))
        if shape.rows[k]:
            constraints.append(affine(shape.rows[k], stage) <= 0)
        squares.append(affine(shape.width, stage))
        linear = linear + parameter(stage.size) @ stage
    objective = cp.Minimize(cp.sum_squares(cp.hstack(squares)) + linear)
    return CvxpyLayer(cp.Problem(objective, constraints), parameters, stages)


class _GradientCheck:
    """Compares each sample's gradient by its start with the native back end's."""

    def __init__(self, batch: Batch, solved: SolvedBatch, scale: Tensor) -> None:
        self._batch = batch.detached(tuple(part is batch.start for part in batch.tensors()))
        self._solved, self._scale = solved, scale

    def note(self, upstream: Tensor) -> None:
        self._upstream = upstream

    def __call__(self, scaled: Tensor) -> None:
        with torch.enable_grad():
            own, ok = native.plans(self._batch, self._solved)
            (expected,) = torch.autograd.grad(own, self._batch.start, self._upstream)
        expected = (expected * self._scale[: expected.shape[1]])[ok]
        size = (self._upstream[ok][..., : len(self._scale)] * self._scale).abs().amax(dim=(1, 2))
        off = ~((scaled - expected).norm(dim=1) <= 1e-2 * (expected.norm(dim=1) + size))
        if off.any():
            message = (
                f"For {int(off.sum())} samples, cvxpylayers' gradient differs from the native one "
                'by over 1 %. They may be on a kink; if not, use backend="native".'
            )
            warnings.warn(message, NNMPCWarning, stacklevel=2)


@contextmanager
def _differentiating() -> Iterator[None]:
    # cvxpylayers converts tensors in a way that NumPy 2 complains about.
    with torch.enable_grad(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        yield


class _Solve(torch.autograd.Function):
    """cvxpylayers zeroes small upstream gradients, so each sample's goes in at unit size."""

    @staticmethod
    def forward(ctx: Any, layer: CvxpyLayer, check: _GradientCheck, *parameters: Tensor) -> Tensor:
        ctx.check, wanted = check, (any(ctx.needs_input_grad), *ctx.needs_input_grad[3:])
        ctx.leaves = [p.detach().requires_grad_(w) for p, w in zip(parameters, wanted, strict=True)]
        options = _SOLVE | _DIFFERENTIATE if any(wanted) else _SOLVE
        with _differentiating():
            *stages, last = layer(*ctx.leaves, solver_args=options)
            last = torch.nn.functional.pad(last, (0, stages[0].shape[1] - last.shape[1]))
            ctx.solution = torch.stack([*stages, last], dim=1)
        return ctx.solution.detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        size = gradient.abs().amax(dim=(1, 2))
        with _differentiating():
            total = (ctx.solution * (gradient / size.clamp(min=1e-300)[:, None, None])).sum()
            unit = gradients(total, ctx.leaves)
        found = [g if g is None else (g.movedim(0, -1) * size).movedim(-1, 0) for g in unit]
        ctx.check(found[0])
        return None, None, *found
