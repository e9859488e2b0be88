"""Linear bounds on `weights · f` over a box, from a line on the safe side of each neuron."""

from __future__ import annotations

from nnmpc_torch.compiled.dense import dot
from nnmpc_torch.compiled.jit import inlined
from nnmpc_torch.compiled.lanes import LANES, load, store, total, where_above, zero
from nnmpc_torch.compiled.ragged import matrix
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork, bias_of, neuron_array, pull, push
from nnmpc_torch.network.scalar import chord_slope, deviation
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.branch_and_bound import enclosure
from nnmpc_torch.solvers.branch_and_bound.enclosure import Enclosure, bound_neurons
from nnmpc_torch.support.checks import Array

_TINY = 1e-300  # keeps a neuron of no range from dividing by zero


class Lines(Struct):
    """A neuron lies under `chord · pre + above`, and over `tangent · pre + below`.

    For a ReLU that may be on or off, any `tangent` from 0 to 1 holds, and `turning` is one over its
    range; for other neurons that is 0. `effect` is the slope of `weights · f` by each neuron. Its
    sign picks the line, which is kept in `slope` and `level`.
    """

    enclosure: Enclosure
    chord: Array
    above: Array
    tangent: Array
    below: Array
    turning: Array
    effect: Array
    slope: Array
    level: Array
    scratch: Array
    carried: Array


def allocate(network: PackedNetwork, stages: Stages) -> Lines:
    names = "chord", "above", "tangent", "below", "turning", "effect", "slope", "level", "scratch"
    arrays = {name: neuron_array(network) for name in names}
    return Lines(enclosure.allocate(network, stages), **arrays, carried=neuron_array(network)[0])


@inlined
def _positive(lanes: Array) -> Array:
    return where_above(lanes, zero(), lanes, zero())


@inlined
def _bound_one_layer(network: PackedNetwork, first_bias: Array, lower: Array, upper: Array) -> None:
    """Bound a single hidden layer by intervals, which are exact there and cheap."""
    for j in range(0, network.widths[1], LANES):
        middle, half = load(first_bias, j), settings.BOUND_ROUNDING * abs(load(network.size[0], j))
        for i in range(network.widths[0]):
            column = load(matrix(network.transposed, 0)[i], j)
            middle += 0.5 * (upper[0, i] + lower[0, i]) * column
            half += 0.5 * (upper[0, i] - lower[0, i]) * abs(column)
        half += settings.BOUND_ROUNDING * (abs(middle) + half)
        store(lower[1], j, middle - half)
        store(upper[1], j, middle + half)


@inlined
def draw(
    network: PackedNetwork, first_bias: Array, lines: Lines, least: Array, most: Array
) -> None:
    """Draw each neuron's lines, on the box from `least` to `most`."""
    lower, upper = lines.enclosure.lower[0], lines.enclosure.upper[0]
    hidden = len(network.widths) - 2
    for i in range(network.widths[0]):
        lower[0, i], upper[0, i] = least[i], most[i]
    if hidden == 1:
        _bound_one_layer(network, first_bias, lower, upper)
    else:
        bound_neurons(network, first_bias, lines.enclosure, 0, hidden)
    for row in range(1, hidden + 1):
        for j in range(0, network.widths[row], LANES):
            on, off = _positive(load(upper[row], j)), _positive(-1.0 * load(lower[row], j))
            inverse, passing = 1.0 / (on + off + _TINY), load(network.passing[row], j)
            chord = where_above(passing, zero(), passing, on * inverse)
            above = (1.0 - passing) * chord * off
            # A range that has overflowed must spoil the bound, and not pass for an idle neuron.
            spoilt = 0.0 * (load(upper[row], j) - load(lower[row], j))
            store(lines.chord[row], j, chord + spoilt)
            store(lines.tangent[row], j, chord + spoilt)
            store(lines.above[row], j, above)
            store(lines.turning[row], j, where_above(above, zero(), inverse, zero()))
        for j in range(network.kinked[row], network.curved[row]):
            kind, low, high = network.kinds[row, j], lower[row, j], upper[row, j]
            slope = lines.chord[row, j] = lines.tangent[row, j] = chord_slope(kind, low, high)
            lines.below[row, j], lines.above[row, j], _, _ = deviation(kind, slope, low, high)


@inlined
def under(network: PackedNetwork, first_bias: Array, lines: Lines, weights: Array) -> float:
    """Return the level of a line under `weights · f`, and leave its slope in `effect[0]`."""
    last = len(network.widths) - 2
    level = zero()
    size = zero()
    pull(network, last, weights, lines.effect[last])
    for row in range(last, 0, -1):
        bias = bias_of(network, first_bias, row - 1)
        tangent, chord = lines.tangent[row], lines.chord[row]
        for j in range(0, network.widths[row], LANES):
            effect = load(lines.effect[row], j)
            slope = where_above(effect, zero(), load(tangent, j), load(chord, j))
            own = where_above(effect, zero(), load(lines.below[row], j), load(lines.above[row], j))
            store(lines.slope[row], j, slope)
            store(lines.level[row], j, own)
            store(lines.carried, j, effect * slope)
            level += effect * (slope * load(bias, j) + own)
            size += abs(effect) * (abs(load(network.size[row - 1], j)) + abs(own))
        pull(network, row - 1, lines.carried, lines.effect[row - 1])
    outermost = dot(weights, bias_of(network, first_bias, last), len(weights))
    return (
        total(level - settings.BOUND_ROUNDING * size)
        + outermost
        - settings.BOUND_ROUNDING * abs(outermost)
    )


@inlined
def band(
    network: PackedNetwork, first_bias: Array, lines: Lines, weights: Array
) -> tuple[float, float]:
    """Return the level and the radius of a band around `weights · f`.

    Its slope is left in `effect[0]`.
    """
    last = len(network.widths) - 2
    level = zero()
    radius = zero()
    pull(network, last, weights, lines.effect[last])
    for row in range(last, 0, -1):
        bias = bias_of(network, first_bias, row - 1)
        for j in range(0, network.widths[row], LANES):
            effect, slope = load(lines.effect[row], j), load(lines.chord[row], j)
            below, above = load(lines.below[row], j), load(lines.above[row], j)
            store(lines.carried, j, effect * slope)
            level += effect * (slope * load(bias, j) + 0.5 * (below + above))
            size = abs(load(network.size[row - 1], j)) + abs(above)
            radius += abs(effect) * (0.5 * (above - below) + settings.BOUND_ROUNDING * size)
        pull(network, row - 1, lines.carried, lines.effect[row - 1])
    outermost = dot(weights, bias_of(network, first_bias, last), len(weights))
    return total(level) + outermost, total(radius) + settings.BOUND_ROUNDING * abs(outermost)


@inlined
def follow(
    network: PackedNetwork, first_bias: Array, lines: Lines, z: Array, f: Array
) -> tuple[float, float]:
    """Fill f with the lines' output at z. Return the most that `turn` gains there, and its rate."""
    last = len(network.widths) - 1
    most = zero()
    rate = zero()
    for i in range(network.widths[0]):
        lines.carried[i] = z[i]
    for row in range(1, last):
        push(network, row - 1, lines.carried, lines.scratch[row])
        bias = bias_of(network, first_bias, row - 1)
        for j in range(0, network.widths[row], LANES):
            pre, effect = load(lines.scratch[row], j) + load(bias, j), load(lines.effect[row], j)
            post = load(lines.slope[row], j) * pre + load(lines.level[row], j)
            turning = where_above(effect, zero(), load(lines.turning[row], j), zero())
            most += where_above(turning, zero(), effect * (_positive(pre) - post), zero())
            rate += effect * turning * pre * pre
            store(lines.scratch[row], j, turning * pre)
            store(lines.carried, j, post)
    push(network, last - 1, lines.carried, lines.scratch[last])
    for j in range(len(f)):
        f[j] = lines.scratch[last, j] + bias_of(network, first_bias, last - 1)[j]
    return total(most), total(rate)


@inlined
def turn(network: PackedNetwork, lines: Lines, step: float) -> None:
    """Turn each free tangent towards its neuron's side at the point of the last `follow`."""
    one = zero() + 1.0
    for row in range(1, len(network.widths) - 1):
        for j in range(0, network.kinked[row], LANES):
            tangent = load(lines.tangent[row], j)
            turned = _positive(tangent + step * load(lines.scratch[row], j))
            turned = where_above(turned, one, one, turned)
            free = load(lines.turning[row], j)
            store(lines.tangent[row], j, where_above(free, zero(), turned, tangent))


@inlined
def add_branching_scores(network: PackedNetwork, lines: Lines, out: Array) -> None:
    """Add to `out` each input's share in how far the lines lie from their neurons.

    It asks the first and the last hidden layer, whose slopes by the inputs are at hand.
    """
    work, last = lines.enclosure, len(network.widths) - 2
    lower, upper = work.lower[0], work.upper[0]
    for row in range(1, last + 1, max(last - 1, 1)):
        for j in range(0, network.widths[row], LANES):
            loose = load(lines.above[row], j) - load(lines.below[row], j)
            extent = load(upper[row], j) - load(lower[row], j) + _TINY
            store(lines.carried, j, abs(load(lines.effect[row], j)) * loose / extent)
        slopes = matrix(network.transposed, 0) if row == 1 else work.generators[(row - 1) % 2]
        for i in range(network.widths[0]):
            share = zero()
            for j in range(0, network.widths[row], LANES):
                share += load(lines.carried, j) * abs(load(slopes[i], j))
            out[i] += total(share) * (upper[0, i] - lower[0, i])
