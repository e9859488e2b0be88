"""Linear bounds on `weights · f` over a box, from a line on the safe side of each neuron."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_padded, copy_padded, dot, list_nonzero, multiply
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.lanes import (
    LANES,
    aligned_zeros,
    load,
    padded,
    store,
    total,
    where_above,
    zero,
)
from nnmpc_torch.compiled.ragged import matrix
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.network.packed import PackedNetwork, bias_of, neuron_array, pull, push
from nnmpc_torch.network.scalar import chord_slope, deviation
from nnmpc_torch.solvers import settings
from nnmpc_torch.support.checks import Array

BLOCK = 12  # the most rows that `enclose_block` takes at once, so that they stay in the cache
_TINY = 1e-300  # keeps a neuron of no range from dividing by zero


class Lines(Struct):
    """A neuron lies under `chord · pre + above`, and over `tangent · pre + below`.

    For a ReLU that may be on or off, any `tangent` from 0 to 1 holds, and `turning` is one over its
    range; for other neurons that is 0. `effect` is the slope of `weights · f` by each neuron. Its
    sign picks the line, which is kept in `slope` and `level`.

    `signs` covers the ReLUs from the second hidden layer on: 1 for one that is on in all of the
    box, −1 for one that is off, and otherwise 0. What holds in a box holds in its parts, so such a
    *stable* neuron is not bounded again. Its sign then stands for its `lower` and `upper`.
    """

    signs: NDArray[np.int8]
    lower: Array
    upper: Array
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
    # A neuron is within `error` of `chord · (weight · neurons below) + offset`, with the inputs
    # measured from the box's middle. `alive` lists the `living` neurons whose chords have a slope.
    offset: Array
    error: Array
    alive: NDArray[np.uint32]
    living: NDArray[np.int64]
    half: Array  # of each side of the box
    unstable: NDArray[np.uint32]
    gradient: Array  # of each unstable neuron's band by the inputs, in absolute value
    # The rows of `enclose_block`, and what it finds.
    block: Array
    scaled: Array
    middle: Array
    radius: Array


def allocate(network: PackedNetwork) -> Lines:
    rows, widest = shape = neuron_array(network).shape
    inputs = padded(network.widths[0])
    of_lines = "lower", "upper", "chord", "above", "tangent", "below", "turning"
    of_bounds = "effect", "slope", "level", "scratch", "offset", "error"
    return Lines(
        signs=np.zeros((max(rows - 3, 0), network.kinked[2:].max(initial=0)), np.int8),
        **zeros(shape, *of_lines, *of_bounds),
        carried=aligned_zeros(widest),
        alive=np.zeros((rows, widest + 1), np.uint32),
        living=np.zeros(rows, np.int64),
        half=aligned_zeros(inputs),
        unstable=np.zeros(widest + 1, np.uint32),
        gradient=aligned_zeros(rows, widest, inputs),
        **zeros((BLOCK, widest), "block", "scaled"),
        **zeros(BLOCK, "middle", "radius"),
    )


@inlined
def _positive(lanes: Array) -> Array:
    return where_above(lanes, zero(), lanes, zero())


@inner
def enclose_block(network: PackedNetwork, lines: Lines, top: int, count: int) -> None:
    """Put a band around the first `count` rows of `block`, which weight the neurons of row `top`.

    The band has the value `middle` at the box's middle, and `radius` to each side. Its slope by the
    inputs is left in `block`. This is the zonotope's band, but going backwards pays only for the
    rows that are asked for.
    """
    block, scaled = lines.block, lines.scaled
    for r in range(count):
        lines.middle[r] = lines.radius[r] = 0.0
    for row in range(top, 0, -1):
        for r in range(count):
            middle, radius = zero(), zero()
            for j in range(0, network.widths[row], LANES):
                weights = load(block[r], j)
                middle += weights * load(lines.offset[row], j)
                radius += abs(weights) * load(lines.error[row], j)
                store(scaled[r], j, weights * load(lines.chord[row], j))
            lines.middle[r] += total(middle)
            lines.radius[r] += total(radius)
        weight, alive = matrix(network.weight, row - 1), lines.alive[row, : lines.living[row]]
        multiply(scaled[:count], weight, alive, network.widths[row - 1], block)


@inlined
def _bound_first_row(
    network: PackedNetwork, first_bias: Array, lines: Lines, least: Array, most: Array
) -> None:
    """Bound the first layer by intervals, which are exact there. `carried` gets their middles."""
    for i in range(network.widths[0]):
        lines.half[i], lines.scratch[0, i] = 0.5 * (most[i] - least[i]), 0.5 * (most[i] + least[i])
    for j in range(0, network.widths[1], LANES):
        middle, half = load(first_bias, j), settings.BOUND_ROUNDING * abs(load(network.size[0], j))
        for i in range(network.widths[0]):
            column = load(matrix(network.transposed, 0)[i], j)
            middle += lines.scratch[0, i] * column
            half += lines.half[i] * abs(column)
        half += settings.BOUND_ROUNDING * (abs(middle) + half)
        store(lines.carried, j, middle)
        store(lines.lower[1], j, middle - half)
        store(lines.upper[1], j, middle + half)


@inlined
def _bound_later_row(network: PackedNetwork, lines: Lines, row: int) -> None:
    """Bound the neurons of a later hidden layer that are not known to be stable."""
    lower, upper, signs, count = lines.lower[row], lines.upper[row], lines.signs[row - 2], 0
    for j in range(network.kinked[row]):
        lower[j] = upper[j] = signs[j]
        lines.unstable[count] = j
        count += signs[j] == 0
    for j in range(network.kinked[row], network.curved[row]):
        lines.unstable[count] = j
        count += 1
    for first in range(0, count, BLOCK):
        neurons = lines.unstable[first : min(first + BLOCK, count)]
        for r in range(len(neurons)):
            weights = matrix(network.weight, row - 1)[neurons[r]]
            copy_padded(lines.block[r], weights, network.widths[row - 1])
        enclose_block(network, lines, row - 1, len(neurons))
        for r in range(len(neurons)):
            j, spread = neurons[r], zero()
            for i in range(0, network.widths[0], LANES):
                spread += abs(load(lines.block[r], i)) * load(lines.half, i)
                store(lines.gradient[row, j], i, abs(load(lines.block[r], i)))
            middle = lines.middle[r] + network.bias[row - 1, j]
            half = lines.radius[r] + total(spread)
            half += settings.BOUND_ROUNDING * (abs(network.size[row - 1, j]) + abs(middle) + half)
            lower[j], upper[j] = middle - half, middle + half
            if j < network.kinked[row]:
                signs[j] = int(lower[j] > 0.0) - int(upper[j] < 0.0)


@inlined
def _draw_row(network: PackedNetwork, lines: Lines, row: int, bias: Array) -> None:
    """Draw the lines of one row of neurons, between their `lower` and `upper`."""
    lower, upper = lines.lower[row], lines.upper[row]
    for j in range(0, network.widths[row], LANES):
        on, off = _positive(load(upper, j)), _positive(-1.0 * load(lower, j))
        inverse, passing = 1.0 / (on + off + _TINY), load(network.passing[row], j)
        chord = where_above(passing, zero(), passing, on * inverse)
        above = (1.0 - passing) * chord * off
        # A range that has overflowed must spoil the bound, and not pass for an idle neuron.
        chord += 0.0 * (load(upper, j) - load(lower, j))
        store(lines.chord[row], j, chord)
        store(lines.tangent[row], j, chord)
        store(lines.above[row], j, above)
        store(lines.turning[row], j, where_above(above, zero(), inverse, zero()))
    for j in range(network.kinked[row], network.curved[row]):
        kind, low, high = network.kinds[row, j], lower[j], upper[j]
        slope = lines.chord[row, j] = lines.tangent[row, j] = chord_slope(kind, low, high)
        lines.below[row, j], lines.above[row, j], _, _ = deviation(kind, slope, low, high)
    for j in range(0, network.widths[row], LANES):
        below, above = load(lines.below[row], j), load(lines.above[row], j)
        offset = load(lines.chord[row], j) * load(bias, j) + 0.5 * (above + below)
        size = abs(load(network.size[row - 1], j)) + abs(offset) + abs(above)
        store(lines.offset[row], j, offset)
        store(lines.error[row], j, 0.5 * (above - below) + settings.BOUND_ROUNDING * size)
    lines.living[row] = list_nonzero(lines.chord[row], network.widths[row], lines.alive[row])


@inlined
def draw(
    network: PackedNetwork, first_bias: Array, lines: Lines, least: Array, most: Array
) -> None:
    """Draw each neuron's lines, on the box from `least` to `most`, in which `signs` must hold."""
    last = len(network.widths) - 1
    _bound_first_row(network, first_bias, lines, least, most)
    for row in range(1, last + 1):
        if 1 < row < last:
            _bound_later_row(network, lines, row)
        _draw_row(network, lines, row, lines.carried if row == 1 else network.bias[row - 1])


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
def set_branching_scores(network: PackedNetwork, lines: Lines, out: Array) -> None:
    """Set how much a unit of each input's width adds to the lines' distance from their neurons."""
    inputs = network.widths[0]
    for i in range(0, inputs, LANES):
        store(out, i, zero())
    for row in range(1, len(network.widths) - 1):
        for j in range(0, network.widths[row], LANES):
            loose = load(lines.above[row], j) - load(lines.below[row], j)
            extent = load(lines.upper[row], j) - load(lines.lower[row], j) + _TINY
            store(lines.carried, j, abs(load(lines.effect[row], j)) * loose / extent)
        if row == 1:
            for i in range(inputs):
                share = zero()
                for j in range(0, network.widths[row], LANES):
                    share += load(lines.carried, j) * abs(load(matrix(network.transposed, 0)[i], j))
                out[i] = total(share)
        else:
            count = list_nonzero(lines.carried, network.curved[row], lines.unstable)
            for j in lines.unstable[:count]:
                score = settings.STAGE_SCORE_OF_LATER_LAYERS * lines.carried[j]
                add_padded(out, score, lines.gradient[row, j], inputs)
