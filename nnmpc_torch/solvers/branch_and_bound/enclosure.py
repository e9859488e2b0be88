"""Enclose the network, and so the states that can be reached, on boxes.

The boxes are the first columns of a `bound` array: `bound[k, i]` above entry i of stage k, and
`−bound[k, width + i]` below it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import (
    add_scaled,
    copy,
    copy_padded,
    dot,
    list_nonzero,
    multiply,
    wide_dot,
)
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.lanes import LANES, aligned_zeros, load, store, where_above, zero
from nnmpc_torch.compiled.ragged import matrix
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.network.packed import PackedNetwork, bias_of, neuron_array, push
from nnmpc_torch.network.scalar import chord_slope, deviation
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.qp.riccati import Riccati, entry_of, set_dynamics
from nnmpc_torch.support.checks import Array

ENCLOSED, EMPTY, INTERRUPTED = range(3)


class Enclosure(Struct):
    """At stage k, f is within `radius[k]` of `jacobian[k] z + constant[k]`: its band.

    `lower` and `upper` bound the neurons. `branching_score[k, j, i]` is the part of output j's
    radius that the width of input i accounts for.
    """

    lower: Array
    upper: Array
    jacobian: Array
    constant: Array
    radius: Array
    branching_score: Array
    # The zonotope in the network: one generator for each input, then one for each relaxed neuron,
    # with the share that each input has in that neuron's width. Layers use the two sets in turn.
    centre: Array
    generators: Array
    shares: Array
    # A new generator is `error` at the neuron `origin`, and is written out by the next layer.
    origin: NDArray[np.int64]
    error: Array
    # The box on the layer below, and what one layer needs besides.
    middle: Array
    half: Array
    slope: Array
    alive: Array
    pushed: Array
    # The zonotope of the states: its centre first, then its generators.
    zonotope: Array


def allocate(network: PackedNetwork, stages: Stages) -> Enclosure:
    horizon, widest = len(stages.bias), max(network.bias.shape[1], stages.u)
    inputs, outputs = network.widths[0], network.widths[-1]
    generators = int(inputs + network.curved.sum())
    vectors = ("centre", "middle", "half", "slope", "alive", "pushed")
    return Enclosure(
        lower=neuron_array(network, horizon),
        upper=neuron_array(network, horizon),
        jacobian=np.zeros((horizon, outputs, inputs)),
        constant=np.zeros((horizon, outputs)),
        radius=np.zeros((horizon, outputs)),
        branching_score=np.zeros((horizon, outputs, inputs)),
        generators=aligned_zeros(2, generators, network.bias.shape[1]),
        shares=np.zeros((generators, inputs)),
        origin=np.zeros(generators, np.int64),
        error=np.zeros(generators),
        **zeros(widest, *vectors),
        zonotope=np.zeros((1 + horizon * (stages.linear.shape[1] - stages.u), stages.u)),
    )


@inlined
def _through_weights(
    network: PackedNetwork, work: Enclosure, bias: Array, k: int, layer: int, known: int, count: int
) -> None:
    """Map the zonotope and the box through a layer. The tighter one bounds its pre-activations.

    The generators from `known` to `count` are new.
    """
    inputs, below, width = network.widths[0], network.widths[layer], network.widths[layer + 1]
    low, high = work.lower[k, layer + 1], work.upper[k, layer + 1]
    source, generators = work.generators[1 - layer % 2], work.generators[layer % 2]
    columns = matrix(network.transposed, layer)
    push(network, layer, work.centre, work.pushed)
    listed = network.listed[: list_nonzero(work.alive, below, network.listed)]
    if layer == 0:
        for g in range(count):
            copy_padded(generators[g], columns[g], width)
    elif width >= LANES:
        multiply(source[:known], columns, listed, width, generators)
    else:
        for g in range(known):
            for j in range(width):
                generators[g, j] = wide_dot(source[g], matrix(network.weight, layer)[j], below)
    for g in range(known, count):
        column = columns[work.origin[g]]
        for j in range(0, width, LANES):
            store(generators[g], j, work.error[g] * load(column, j))
    for j in range(0, width, LANES):
        middle = load(bias, j)
        half = zero()
        spread = zero()
        for i in listed:
            lanes = load(columns[i], j)
            middle, half = middle + work.middle[i] * lanes, half + work.half[i] * abs(lanes)
        for g in range(count):
            reach = 0.5 * (work.upper[k, 0, g] - work.lower[k, 0, g]) if g < inputs else 1.0
            spread += reach * abs(load(generators[g], j))
        centre = load(work.pushed, j) + load(bias, j)
        padding = settings.BOUND_ROUNDING * (
            abs(load(network.size[layer], j)) + abs(centre) + spread
        )
        least, most = middle - half, middle + half
        store(work.centre, j, centre)
        store(low, j, where_above(centre - spread, least, centre - spread, least) - padding)
        store(high, j, where_above(most, centre + spread, centre + spread, most) + padding)


@inlined
def _through_activations(
    network: PackedNetwork, work: Enclosure, k: int, row: int, known: int
) -> int:
    """Replace each neuron by its chord, plus a new generator for its error.

    Return the number of generators.
    """
    lower, upper, generators = work.lower[k], work.upper[k], work.generators[1 - row % 2]
    inputs, width, count = network.widths[0], network.widths[row], known
    for j in range(width):
        low, high = lower[row, j], upper[row, j]
        slope, below, above = 1.0, 0.0, 0.0
        if j < network.kinked[row]:
            slope = 1.0 if low >= 0.0 else 0.0
            if low < 0.0 < high:
                slope = high / (high - low)
                above = -slope * low
            low, high = max(low, 0.0), max(high, 0.0)
        elif j < network.curved[row]:
            kind = network.kinds[row, j]
            slope = chord_slope(kind, low, high)
            below, above, _, _ = deviation(kind, slope, low, high)
            low, high, _, _ = deviation(kind, 0.0, low, high)
        if above != below:
            work.origin[count], work.error[count] = j, 0.5 * (above - below)
            share, total = work.shares[count], 1e-300
            for i in range(inputs):
                share[i] = abs(generators[i, j]) * (upper[0, i] - lower[0, i])
                total += share[i]
            total = 1.0 / total
            for i in range(inputs):
                share[i] *= total
            count += 1
        work.slope[j], work.centre[j] = slope, slope * work.centre[j] + 0.5 * (above + below)
        work.alive[j] = slope != 0.0 or above != below or low != 0.0 or high != 0.0
        work.middle[j], work.half[j] = 0.5 * (low + high), 0.5 * (high - low)
    for g in range(known):
        generator = generators[g]
        for j in range(0, width, LANES):
            store(generator, j, load(generator, j) * load(work.slope, j))
    return count


@inner
def enclose_network(network: PackedNetwork, first_bias: Array, work: Enclosure, k: int) -> None:
    """Find stage k's neuron bounds and its band.

    The box on the network's inputs is in row 0 of `lower[k]` and `upper[k]`.
    """
    lower, upper = work.lower[k, 0], work.upper[k, 0]
    inputs, last = network.widths[0], len(network.widths) - 1
    for i in range(inputs):
        work.centre[i] = work.middle[i] = 0.5 * (lower[i] + upper[i])
        work.half[i], work.alive[i] = 0.5 * (upper[i] - lower[i]), 1.0
    known = count = inputs
    for layer in range(last):
        bias = bias_of(network, first_bias, layer)
        _through_weights(network, work, bias, k, layer, known, count)
        if layer < last - 1:
            known, count = count, _through_activations(network, work, k, layer + 1, count)
    generators = work.generators[1 - last % 2]
    for j in range(network.widths[last]):
        constant, radius = work.centre[j], settings.BOUND_ROUNDING * abs(network.size[last - 1, j])
        for i in range(inputs):
            work.jacobian[k, j, i], work.branching_score[k, j, i] = generators[i, j], 0.0
            constant -= generators[i, j] * 0.5 * (lower[i] + upper[i])
        for g in range(inputs, count):
            radius += abs(generators[g, j])
            add_scaled(work.branching_score[k, j], abs(generators[g, j]), work.shares[g], inputs)
        work.constant[k, j], work.radius[k, j] = constant, radius


@inner
def _cut(stages: Stages, box: Array, i: int, lower: float, upper: float) -> bool:
    """Intersect entry i with [lower, upper], and return whether anything is left."""
    width = stages.linear.shape[1]
    low, high = max(lower, -box[width + i]), min(upper, box[i])
    if low > high + TOLERANCE * stages.scale[i]:
        return False
    box[i], box[width + i] = max(low, high), -min(low, high)
    return True


@inlined
def _cut_by_rows(stages: Stages, box: Array) -> bool:
    """Shrink one stage's box to what each general row allows. Return whether anything is left."""
    width = stages.linear.shape[1]
    for row in range(2 * width, len(box)):
        if box[row] == np.inf or stages.kinds[row] >= 0:
            continue
        coefficients = stages.rows[row - 2 * width]
        room = box[row] + TOLERANCE * stages.scale[row]
        for i in range(stages.slack):
            if coefficients[i] != 0.0:
                room += abs(coefficients[i]) * box[width + i if coefficients[i] > 0.0 else i]
        if room < 0.0:
            return False
        for i in range(stages.slack):
            if coefficients[i] > 0.0:
                box[i] = min(box[i], room / coefficients[i] - box[width + i])
            elif coefficients[i] < 0.0:
                box[width + i] = min(box[width + i], -room / coefficients[i] - box[i])
    return True


@inner
def enclose(
    network: PackedNetwork,
    stages: Stages,
    work: Enclosure,
    lq: Riccati,
    bound: Array,
    start: Array,
    steps: int,
    use_rows: bool,
    deadline: float,
) -> int:
    """Going forward from `start`, cut the boxes to what is reachable and enclose f on each.

    `lq` gets the band's dynamics, in which f's place holds its position in the band, −1 to 1.
    """
    width, states = stages.linear.shape[1], stages.u
    zonotope, moved = work.zonotope, work.pushed
    count = 1
    for i in range(states):
        zonotope[0, i] = bound[0, i] = start[i]
        bound[0, width + i] = -start[i]
    for k in range(steps):
        box, dynamics = bound[k], lq.dynamics[k]
        for i in range(stages.x if k >= stages.held else 0):
            if not _cut(stages, box, states + i, -box[width + i], box[i]):
                return EMPTY
        if use_rows and not _cut_by_rows(stages, box):
            return EMPTY
        for i in range(network.widths[0]):
            work.lower[k, 0, i], work.upper[k, 0, i] = -box[width + stages.x + i], box[stages.x + i]
        enclose_network(network, stages.bias[k], work, k)
        set_dynamics(stages, lq, work.jacobian, work.constant, k, k + 1)
        for j in range(stages.f, width):
            box[j] = box[width + j] = 1.0
            for i in range(states):
                dynamics[i, j - lq.skipped] = stages.transition[i, j] * work.radius[k, j - stages.f]
        # The states' own zonotope remembers how they are tied, which a box forgets.
        for g in range(count):
            for i in range(states):
                moved[i] = dot(dynamics[i], zonotope[g], states)
            for i in range(states):
                zonotope[g, i] = moved[i] + (lq.offset[k, i] if g == 0 else 0.0)
        for p in range(states, lq.width):
            j = entry_of(lq, p)
            for i in range(states):
                zonotope[0, i] += dynamics[i, p] * 0.5 * (box[j] - box[width + j])
                zonotope[count, i] = dynamics[i, p] * 0.5 * (box[j] + box[width + j])
            count += 1
        for i in range(states):
            centre, radius, spread = lq.offset[k, i], 0.0, 0.0
            for p in range(lq.width):
                j = entry_of(lq, p)
                if dynamics[i, p] != 0.0:
                    centre += dynamics[i, p] * 0.5 * (box[j] - box[width + j])
                    radius += abs(dynamics[i, p]) * 0.5 * (box[j] + box[width + j])
            for g in range(1, count):
                spread += abs(zonotope[g, i])
            padding = settings.BOUND_ROUNDING * (abs(centre) + radius + spread + stages.scale[i])
            if not np.isfinite(padding):
                return INTERRUPTED
            lower = max(centre - radius, zonotope[0, i] - spread) - padding
            upper = min(centre + radius, zonotope[0, i] + spread) + padding
            if not _cut(stages, bound[k + 1], i, lower, upper):
                return EMPTY
        if expired(deadline):
            return INTERRUPTED
    return ENCLOSED


@kernel
def enclose_reachable(
    network: PackedNetwork,
    stages: Stages,
    work: Enclosure,
    lq: Riccati,
    bound: Array,
    start: Array,
    steps: int,
) -> int:
    """Bound the neurons of the first `steps` stages. `bound` is scratch space."""
    copy(bound, stages.bound)
    return enclose(network, stages, work, lq, bound, start, steps, False, np.inf)
