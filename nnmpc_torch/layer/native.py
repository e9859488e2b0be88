"""The native back end's gradient: implicit differentiation of the optimality conditions.

With the adjoint (δ, δλ) from the kernels, the loss's gradient by any parameter is that of
`g·y + ∇L·δ + δλ·rows` at fixed variables and multipliers. Autograd takes it from there.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.layer.batch import Batch, gradients
from nnmpc_torch.layer.sample_solver import (
    ABOVE_PRE,
    ACTIVATION,
    BELOW_CHORD,
    PASSING,
    Adjoint,
    SolvedBatch,
)

# Samples are differentiated in groups of about this many neurons, which bounds the memory.
_NEURONS_AT_ONCE = 400_000


def plans(batch: Batch, solved: SolvedBatch) -> tuple[Tensor, Tensor]:
    """(plans, ok)."""
    return _Implicit.apply(batch, solved, *batch.tensors()), torch.from_numpy(solved.ok)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batch: Batch, solved: SolvedBatch, *tensors: Tensor) -> Tensor:
        ctx.batch, ctx.solved = batch.detached((False,) * len(tensors)), solved
        ctx.save_for_backward(*tensors)  # so that changing one in place is caught
        return torch.tensor(solved.plans)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solved: SolvedBatch = ctx.solved
        batch = ctx.batch.with_tensors(list(ctx.saved_tensors)).detached(ctx.needs_input_grad[2:])
        leaves = batch.tensors()
        totals = [torch.zeros_like(leaf) if leaf.requires_grad else None for leaf in leaves]
        upstream = gradient.numpy()
        samples = np.flatnonzero(solved.ok & upstream.any(axis=(1, 2)))
        widest = max(len(bias) for _, bias in batch.layers)
        size = max(_NEURONS_AT_ONCE // (gradient.shape[1] * widest * len(batch.layers)), 16)
        missing = 0
        for group in np.split(samples, range(size, len(samples), size)):
            adjoint = solved.adjoint(group, np.ascontiguousarray(upstream[group]))
            missing += int((~adjoint.found).sum())
            kept = torch.from_numpy(group[adjoint.found])
            if len(kept):
                with torch.enable_grad():
                    plan = torch.from_numpy(solved.plans)[kept]
                    total = _surrogate(batch.select(kept), plan, gradient[kept], adjoint)
                for into, part in zip(totals, gradients(total, leaves), strict=True):
                    if into is not None and part is not None:
                        into += part
        if missing:
            message = (
                f"{missing} of {len(upstream)} samples add no gradient: their optimality "
                "conditions could not be solved accurately, or the loss's gradient is not finite."
            )
            warnings.warn(message, NNMPCWarning, stacklevel=2)
        return None, None, *totals


def _surrogate(batch: Batch, plan: Tensor, gradient: Tensor, adjoint: Adjoint) -> Tensor:
    """Rolls out the plan and its adjoint side by side, on a leading axis of 2."""
    problem, layout = batch.problem, batch.problem.layout
    found = slice(None) if adjoint.found.all() else adjoint.found
    known = torch.stack([plan, torch.from_numpy(adjoint.direction[found])])
    duals = torch.from_numpy(adjoint.rows[found]).transpose(0, 1)
    neurons = torch.from_numpy(adjoint.neurons[found]).permute(1, 2, 0, 3, 4, 5)
    affine = plan.new_tensor([1.0, 0.0])[:, None, None]
    state, stages = affine * batch.start, []
    pres: list[list[Tensor]] = [[] for _ in batch.layers[1:]]
    for k in range(layout.horizon + 1):
        # The values are the solver's own; only the dependence is the rollout's.
        state = known[:, :, k, : layout.x.stop] + (state - state.detach())
        y = torch.cat([state, known[:, :, k, layout.x.stop :]], dim=-1)
        if k < layout.horizon:
            value = y[..., layout.z]
            for row, (weight, bias) in enumerate(batch.layers, start=1):
                value = value @ weight.T + affine * bias
                if row < len(batch.layers):
                    pres[row - 1].append(value)
                    own = neurons[..., k, row, : len(bias)]
                    value = torch.addcmul(own[ACTIVATION], own[PASSING, 0], value)
            y = torch.cat([y[..., : layout.f.start], value], dim=-1)
            state = y @ problem.transition.T
        stages.append(y)
    both = torch.stack(stages, dim=2)
    y, direction = both
    total = (gradient * y).sum() + 2 * (problem.weighted(y - batch.reference) * direction).sum()
    total = total + (duals.flip(0) * problem.row_values(both)).sum()
    total = total - (duals[1] * problem.bound.nan_to_num(posinf=0.0)).sum()
    for row, layer in enumerate(pres, start=1):
        pre = torch.stack(layer, dim=2)
        above, below = neurons[[ABOVE_PRE, BELOW_CHORD], ..., row, : pre.shape[-1]].flip(1)
        total = total + (above * pre).sum()
        if batch.chords:
            slope, intercept = batch.chords[row - 1]
            total = total - (slope * (below * pre).sum(0) + intercept * below[0]).sum()
    return total
