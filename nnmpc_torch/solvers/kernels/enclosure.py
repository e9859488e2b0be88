"""Enclose the network, and so the states that can be reached, on boxes.

The boxes are the first columns of a `bound` array: `bound[k, i]` above entry i of stage k, and
`−bound[k, width + i]` below it.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.dense import add_scaled, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.solvers.kernels.network import Network, neuron_array, push
from nnmpc_torch.solvers.kernels.riccati import Riccati, set_dynamics
from nnmpc_torch.solvers.kernels.stages import TOLERANCE, Stages
from nnmpc_torch.support.checks import Array

ENCLOSED, EMPTY, INTERRUPTED = range(3)
CONSTANT, RADIUS = range(2)  # entries of `band`
ROUNDING = 1e-13


class Enclosure(Struct):
    """At each stage, `f` is within `band[RADIUS]` of `jacobian z + band[CONSTANT]`.

    `lower` and `upper` bound the neurons. `blame[k, j, i]` is the part of output j's radius that
    the width of input i accounts for.
    """

    lower: Array
    upper: Array
    jacobian: Array
    band: Array
    blame: Array
    generators: Array
    shares: Array
    vectors: Array
    zonotope: Array


def allocate(network: Network, stages: Stages) -> Enclosure:
    horizon, widest = len(stages.bound) - 1, network.bias.shape[1]
    inputs, outputs, neurons = network.widths[0], network.widths[-1], network.widths[:-1].sum()
    controls = len(stages.linear) - stages.u
    return Enclosure(
        neuron_array(network, horizon),
        neuron_array(network, horizon),
        np.zeros((horizon, outputs, inputs)),
        np.zeros((2, horizon, outputs)),
        np.zeros((horizon, outputs, inputs)),
        np.zeros((neurons, widest)),
        np.zeros((neurons, inputs)),
        np.zeros((6, max(widest, stages.u))),
        np.zeros((1 + horizon * controls, stages.u)),
    )


@inner
def _enclose_network(network: Network, work: Enclosure, k: int) -> None:
    """A zonotope through the layers, cut by interval bounds, on the box in row 0 of stage k."""
    lower, upper, generators = work.lower[k], work.upper[k], work.generators
    centre, pushed, spread = work.vectors[0], work.vectors[1], work.vectors[2]
    middle, half, slope = work.vectors[3], work.vectors[4], work.vectors[5]
    inputs, last = network.widths[0], len(network.widths) - 1
    for i in range(inputs):
        centre[i] = middle[i] = 0.5 * (lower[0, i] + upper[0, i])
        half[i] = 0.5 * (upper[0, i] - lower[0, i])
    count = inputs
    for layer in range(last):
        width, low, high = network.widths[layer + 1], lower[layer + 1], upper[layer + 1]
        bias, size = network.bias[layer], network.size[layer]
        for j in range(width):
            low[j] = high[j] = bias[j]
            spread[j] = 0.0
        for i in range(network.widths[layer]):
            if half[i] != 0.0 or middle[i] != 0.0:
                column, mid, radius = network.transposed[layer, i], middle[i], half[i]
                for j in range(width):
                    low[j] += column[j] * mid - abs(column[j]) * radius
                    high[j] += column[j] * mid + abs(column[j]) * radius
        push(network, layer, centre, pushed)
        for j in range(width):
            centre[j] = pushed[j] + bias[j]
        for g in range(count):
            generator = generators[g]
            if layer > 0:
                push(network, layer, generator, pushed)
            source = pushed if layer > 0 else network.transposed[0, g]
            radius = 0.5 * (upper[0, g] - lower[0, g]) if g < inputs else 1.0
            for j in range(width):
                generator[j] = source[j]
                spread[j] += radius * abs(source[j])
        for j in range(width):
            padding = ROUNDING * (abs(size[j]) + abs(centre[j]) + spread[j])
            low[j] = max(low[j], centre[j] - spread[j]) - padding
            high[j] = min(high[j], centre[j] + spread[j]) + padding
        if layer == last - 1:
            break
        known = count
        for j in range(width):
            slope[j] = 1.0 if low[j] >= 0.0 else 0.0
            error = 0.0
            if low[j] < 0.0 < high[j]:
                slope[j] = high[j] / (high[j] - low[j])
                error = -0.5 * slope[j] * low[j]
                for i in range(width):
                    generators[count, i] = 0.0
                generators[count, j] = error
                total = 1e-300
                for i in range(inputs):
                    work.shares[count, i] = abs(generators[i, j]) * (upper[0, i] - lower[0, i])
                    total += work.shares[count, i]
                for i in range(inputs):
                    work.shares[count, i] /= total
                count += 1
            centre[j] = slope[j] * centre[j] + error
            half[j] = 0.5 * (max(high[j], 0.0) - max(low[j], 0.0))
            middle[j] = max(low[j], 0.0) + half[j]
        for g in range(known):
            for j in range(width):
                generators[g, j] *= slope[j]
    for j in range(network.widths[last]):
        constant, radius = centre[j], ROUNDING * abs(network.size[last - 1, j])
        for i in range(inputs):
            work.jacobian[k, j, i], work.blame[k, j, i] = generators[i, j], 0.0
            constant -= generators[i, j] * 0.5 * (lower[0, i] + upper[0, i])
        for g in range(inputs, count):
            radius += abs(generators[g, j])
            add_scaled(work.blame[k, j], abs(generators[g, j]), work.shares[g], inputs)
        work.band[CONSTANT, k, j], work.band[RADIUS, k, j] = constant, radius


@inlined
def _cut(stages: Stages, box: Array, i: int, lower: float, upper: float) -> bool:
    """Intersect entry i with [lower, upper]; return whether anything is left."""
    width = len(stages.linear)
    low, high = max(lower, -box[width + i]), min(upper, box[i])
    if low > high + TOLERANCE * stages.scale[i]:
        return False
    box[i], box[width + i] = max(low, high), -min(low, high)
    return True


@inlined
def _cut_by_rows(stages: Stages, box: Array) -> bool:
    """Shrink the inputs and states of one stage to what each general row allows."""
    width = len(stages.linear)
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
    network: Network,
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
    width, states = len(stages.linear), stages.u
    zonotope, moved = work.zonotope, work.vectors[0]  # its centre first, then its generators
    count = 1
    for i in range(states):
        zonotope[0, i] = bound[0, i] = start[i]
        bound[0, width + i] = -start[i]
    for k in range(steps):
        box, dynamics = bound[k], lq.dynamics[k]
        if use_rows and not _cut_by_rows(stages, box):
            return EMPTY
        for i in range(network.widths[0]):
            work.lower[k, 0, i], work.upper[k, 0, i] = -box[width + stages.x + i], box[stages.x + i]
        _enclose_network(network, work, k)
        set_dynamics(stages, lq, k, work.jacobian[k], work.band[CONSTANT, k])
        for j in range(stages.f, width):
            box[j] = box[width + j] = 1.0
            for i in range(states):
                dynamics[i, j] = stages.transition[i, j] * work.band[RADIUS, k, j - stages.f]
        # The states' own zonotope remembers how they are tied, which a box forgets.
        for g in range(count):
            for i in range(states):
                moved[i] = dot(dynamics[i], zonotope[g], states)
            for i in range(states):
                zonotope[g, i] = moved[i] + (lq.offset[k, i] if g == 0 else 0.0)
        for j in range(states, width):
            if not stages.slack <= j < stages.f:
                for i in range(states):
                    zonotope[0, i] += dynamics[i, j] * 0.5 * (box[j] - box[width + j])
                    zonotope[count, i] = dynamics[i, j] * 0.5 * (box[j] + box[width + j])
                count += 1
        for i in range(states):
            centre, radius, spread = lq.offset[k, i], 0.0, 0.0
            for j in range(width):
                if dynamics[i, j] != 0.0:
                    centre += dynamics[i, j] * 0.5 * (box[j] - box[width + j])
                    radius += abs(dynamics[i, j]) * 0.5 * (box[j] + box[width + j])
            for g in range(1, count):
                spread += abs(zonotope[g, i])
            padding = ROUNDING * (abs(centre) + radius + spread + stages.scale[i])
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
    network: Network,
    stages: Stages,
    work: Enclosure,
    lq: Riccati,
    bound: Array,
    start: Array,
    steps: int,
) -> int:
    """Neuron bounds for the first `steps` stages. `bound` is scratch space."""
    copy(bound, stages.bound)
    return enclose(network, stages, work, lq, bound, start, steps, False, np.inf)
