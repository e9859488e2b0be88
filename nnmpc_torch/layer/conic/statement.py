"""A batch's relaxed problems as sparse rows, in the user's units.

The unknowns are each stage's vector v, and then those of the neurons. An activation is the lower
line of its chord's band plus an unknown `rise`, so a stable ReLU's entries are all zero, and cost
nothing. DPP forbids products of parameters, so all of those are formed here, in torch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.layer.batch import Batch
from nnmpc_torch.layer.conic.cones import Indices
from nnmpc_torch.layer.conic.rows import Affine, SparseRows
from nnmpc_torch.model import Dynamics
from nnmpc_torch.network import Layer
from nnmpc_torch.problem import Problem
from nnmpc_torch.support.checks import Array, Numbers, to_numpy


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise `Σ vᵀ weight v + linear · v + constant`, with `zero = 0` and `nonnegative ≥ 0`.

    `origin` and `scale` (samples, unknowns) say about where each unknown lies, and within how much.
    `least` (samples,) is the cost of moving the cheapest input by its scale.
    """

    weight: Tensor
    linear: Tensor
    constant: Tensor
    zero: SparseRows
    nonnegative: SparseRows
    origin: Array
    scale: Array
    least: Array


def build_statement(batch: Batch, dynamics: Dynamics) -> Statement:
    problem, layout, reference = batch.problem, batch.problem.layout, batch.reference
    writer = _Writer(len(batch.start))
    sizes = _stage_scale(problem, dynamics)
    stages = writer.unknowns(_stage_origin(batch, dynamics), sizes)
    _write_dynamics(writer, batch, stages)
    _write_limits(writer, problem, stages)
    _write_network(writer, batch, stages, dynamics.neuron_scales)

    weight = problem.weight
    if weight.shape[1] != layout.horizon + 1:  # it holds one for the steps, and the terminal one
        weight = weight[:, [0] * layout.horizon + [1]]
    weight = (weight + weight.mT) / 2
    weight[:, -1, layout.u, layout.u] = 0.0  # the dummy input's weight follows no unit
    weighted = problem.weighted(reference)
    linear, constant = problem.linear - 2 * weighted, (weighted * reference).sum((1, 2))
    origin, scale = np.hstack(writer.origins), np.hstack(writer.scales)
    on_inputs = (to_numpy(weight.diagonal(dim1=-2, dim2=-1)) * sizes**2)[:, :-1, layout.u]
    least = np.broadcast_to(on_inputs.min(axis=(1, 2)), len(origin))
    return Statement(
        weight, linear, constant, writer.zero, writer.nonnegative, origin, scale, least
    )


class _Writer:
    def __init__(self, samples: int) -> None:
        self.zero, self.nonnegative = SparseRows(), SparseRows()
        self.origins: list[Array] = []
        self.scales: list[Array] = []
        self._samples, self._count = samples, 0

    def unknowns(self, origin: Numbers, scale: Numbers) -> Indices:
        """Add unknowns, and return their columns (stages, size).

        The arguments broadcast to (samples, stages, size).
        """
        origin, scale = to_numpy(origin), to_numpy(scale)
        shape = np.broadcast_shapes(origin.shape, scale.shape, (self._samples, 1, 1))
        for kept, part in ((self.origins, origin), (self.scales, scale)):
            kept.append(np.broadcast_to(part, shape).reshape(self._samples, -1))
        first, self._count = self._count, self._count + shape[1] * shape[2]
        return np.arange(first, self._count).reshape(shape[1:])


def _stage_origin(batch: Batch, dynamics: Dynamics) -> Array:
    """Return the targets, moved inside the limits where they lie beyond them."""
    layout, origin = batch.problem.layout, to_numpy(batch.reference)
    z = origin[..., layout.z].clip(dynamics.lower, dynamics.upper)
    moved = (z != origin[..., layout.z]).any(axis=-1)
    moved[:, -1] = False  # the last stage has no input and no f
    origin[moved, layout.f] = dynamics.chain(z[moved])
    origin[..., layout.x], origin[:, :-1, layout.u] = z[..., : layout.n], z[:, :-1, layout.n :]
    origin[..., : layout.memory] = z[..., layout.n :][..., : layout.memory]
    return origin


def _stage_scale(problem: Problem, dynamics: Dynamics) -> Array:
    layout, rows = problem.layout, np.abs(problem.structure.rows)
    scale = np.zeros(layout.width)
    scale[layout.z], scale[layout.f] = dynamics.scale, dynamics.network_scale
    scale[: layout.memory] = scale[layout.u][: layout.memory]
    # A slack is as large as the rows that it softens.
    scale[layout.slack] = (rows[:, layout.slack].T * (rows @ scale)).max(axis=1, initial=0.0)
    return np.where(scale > 0, scale, 1.0)


def _write_dynamics(writer: _Writer, batch: Batch, stages: Indices) -> None:
    layout = batch.problem.layout
    states = stages[:, : layout.x.stop]
    writer.zero.add(Affine.of(states[:1]).plus(-batch.start[:, None]))
    following = Affine.of(stages[:-1]).mapped(batch.problem.transition, batch.offset)
    writer.zero.add(following - Affine.of(states[1:]))
    if layout.held < layout.horizon:
        held = stages[layout.held : -1]
        writer.zero.add(Affine.of(held[:, layout.u]) - Affine.of(held[:, : layout.memory]))


def _write_limits(writer: _Writer, problem: Problem, stages: Indices) -> None:
    """Write the limits. An infinite one leaves a zero row, so that all calls have one pattern."""
    stage, row = np.nonzero(problem.structure.applies)
    matrix = problem.row_values(np.eye(stages.shape[1])).T[row]
    rows, entries = np.nonzero(matrix)
    bound = problem.bound[:, stage, row]
    live = bound != torch.inf
    values = torch.from_numpy(-matrix[rows, entries]) * live[:, rows]
    writer.nonnegative.add_entries(
        rows, stages[stage[rows], entries], values, bound.where(live, 0.0)
    )


def _write_network(writer: _Writer, batch: Batch, stages: Indices, typical: list[Array]) -> None:
    layout, layers = batch.problem.layout, batch.chain.layers
    pre = Affine.of(stages[:-1, layout.z]).mapped(layers[0].weight, batch.bias)
    for depth, sides in enumerate(batch.neuron_bounds):
        lower, upper = sides.unbind(1)
        size = torch.from_numpy(np.where(typical[depth] > 0, typical[depth], 1.0))
        if depth:  # with unknowns of its own, a layer's dense weights are written once
            half = ((upper - lower) / 2).clamp(1e-3 * size, size)
            named = Affine.of(writer.unknowns(lower.clamp(min=0).minimum(upper), half))
            writer.zero.add(pre - named)
            pre = named
        post = _relax(writer, layers[depth], pre, lower, upper, size)
        pre = post.mapped(layers[depth + 1].weight, layers[depth + 1].bias)
    writer.zero.add(pre - Affine.of(stages[:-1, layout.f]))


def _relax(
    writer: _Writer, layer: Layer, pre: Affine, lower: Tensor, upper: Tensor, size: Tensor
) -> Affine:
    """Write a layer's envelope, and return its activations."""
    activations = layer.activations
    *tangents, chord = activations.envelope(lower, upper)
    height = chord.above - chord.below
    relaxed = (height > 0).to(height)
    rise = Affine.of(writer.unknowns(0.0, height.minimum(size).where(height > 0, 1.0)))
    bending, curved = slice(activations.curved.stop), activations.curved

    def require(value: Affine, neurons: slice) -> None:
        writer.nonnegative.add(value.times(relaxed).select(neurons))

    require((-rise).plus(height), bending)
    require(rise, curved)
    for band in tangents:
        over_line = (rise + pre.times(chord.slope - band.slope)).plus(chord.below)
        require(over_line.plus(-band.below), bending)
        require((-over_line).plus(band.above), curved)
    return (pre.times(chord.slope) + rise.times(relaxed)).plus(chord.below)
