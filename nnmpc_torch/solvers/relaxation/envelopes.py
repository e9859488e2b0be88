"""The rows of the linear relaxation, and linear maps through the relaxed network.

An unstable ReLU or a smooth neuron is relaxed: its activation is `h = slope·pre + η`, with η a
variable of its own, and must lie between lines. They have three slopes: σ's at the lower bound of
`pre`, at its upper bound, and the chord's. Line r has the slope r mod 3, and gives the row

    SIGNS[r] · (h − slopes[r mod 3]·pre − levels[r]) ≤ 0.

The first three lines are a ReLU's triangle. The other three are there only in a network with smooth
neurons. Vectors over rows hold the problem's own live rows, then each line's in turn.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_padded, add_scaled
from nnmpc_torch.compiled.jit import inlined, inner, view
from nnmpc_torch.compiled.lanes import LANES, load, load_part, padded, store, store_part, zero
from nnmpc_torch.compiled.ragged import matrix_in_python
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import PackedNetwork, bias_of, neuron_array, pull, push
from nnmpc_torch.network.scalar import THICKNESS, chord_slope, derivatives, deviation
from nnmpc_torch.problem.stages import Stages, row_value
from nnmpc_torch.solvers import settings
from nnmpc_torch.support.checks import Array

SIGNS = (-1.0, -1.0, 1.0, 1.0, 1.0, -1.0)
CHORD = 2  # the chord's slope, and the line above it


class Envelopes(Struct):
    """The relaxed neurons of stage k and row r are `neurons[first[k, r]:first[k, r + 1]]`.

    `live` lists (stage, row) for the `own` rows of the problem that have a finite bound. `typical`
    is each neuron's size on typical states and inputs, which its bounds may exceed by any factor.
    """

    lines: int
    lower: Array
    upper: Array
    typical: Array
    slope: Array
    first: NDArray[np.int64]
    neurons: NDArray[np.uint32]
    live: NDArray[np.uint32]
    # For each relaxed neuron: its lines, where each touches σ, the level of the chord's
    # parallel below σ, and σ's range and typical size.
    slopes: Array
    levels: Array
    touches: Array
    floors: Array
    least: Array
    most: Array
    size: Array
    # Also for each: η, h and pre, or their steps; and gradients by η and by pre.
    eta: Array
    hidden: Array
    inputs: Array
    eta_gradient: Array
    pre_gradient: Array
    pre: Array
    post: Array
    own: int = variable(default=0)
    relaxed: int = variable(default=0)


def allocate(network: PackedNetwork, stages: Stages) -> Envelopes:
    horizon, widest = len(stages.bias), network.bias.shape[1]
    most = padded(horizon * network.curved.sum() + 1)
    lines = 6 if network.smooth_neurons else 3
    typical = neuron_array(network)
    typical[0, : network.widths[0]] = stages.scale[stages.x : stages.slack]
    for layer, (inputs, outputs) in enumerate(pairwise(network.widths)):
        terms = matrix_in_python(network.weight, layer)[:outputs, :inputs] * typical[layer, :inputs]
        bias = network.bias[layer, :outputs]
        typical[layer + 1, :outputs] = np.abs(terms).sum(axis=1) + np.abs(bias)
        typical[layer + 1, network.kinked[layer + 1] : network.curved[layer + 1]] += 1.0
    return Envelopes(
        lines=lines,
        **zeros((horizon, *typical.shape), "lower", "upper", "slope"),
        typical=typical,
        first=np.zeros((horizon, len(network.widths)), np.int64),
        neurons=np.zeros(most, np.uint32),
        live=np.zeros((stages.bound.size, 2), np.uint32),
        slopes=np.zeros((3, most)),
        levels=np.zeros((lines, most)),
        touches=np.zeros((lines, most)),
        **zeros(most, "floors", "least", "most", "size"),
        **zeros(most, "eta", "hidden", "inputs", "eta_gradient", "pre_gradient"),
        pre=np.zeros(widest),
        post=np.zeros(widest),
    )


@inlined
def row_count(work: Envelopes) -> int:
    return work.own + work.lines * work.relaxed


@inlined
def _set_triangle(work: Envelopes, q: int, low: float, high: float) -> None:
    chord = high / (high - low)
    work.slopes[0, q], work.slopes[1, q], work.slopes[CHORD, q] = 0.0, 1.0, chord
    work.levels[0, q], work.levels[1, q], work.levels[CHORD, q] = 0.0, 0.0, -chord * low
    work.touches[0, q], work.touches[1, q], work.touches[CHORD, q] = 0.0, 0.0, low
    for line in range(3, work.lines):  # a triangle needs no more, so these stand well clear
        work.levels[line, q], work.touches[line, q] = 2.0 * SIGNS[line] * (high - low), 0.0
    work.floors[q], work.least[q], work.most[q] = 0.0, 0.0, high


@inlined
def _set_envelope(work: Envelopes, q: int, kind: int, low: float, high: float) -> None:
    work.slopes[0, q], work.slopes[1, q] = derivatives(kind, low)[1], derivatives(kind, high)[1]
    work.slopes[CHORD, q] = chord_slope(kind, low, high)
    for band in range(3):
        below, above = (band + 3, band) if band == CHORD else (band, band + 3)
        least, most, at_least, at_most = deviation(kind, work.slopes[band, q], low, high)
        work.levels[below, q], work.touches[below, q] = least - THICKNESS, at_least
        work.levels[above, q], work.touches[above, q] = most + THICKNESS, at_most
    least, most, _, _ = deviation(kind, 0.0, low, high)
    work.floors[q], work.least[q], work.most[q] = work.levels[CHORD + 3, q], least, most


@inner
def index_rows(network: PackedNetwork, stages: Stages, work: Envelopes, scale: Array) -> int:
    """List the rows for the present bounds, with their sizes in `scale`; return how many."""
    own = q = 0
    for k in range(len(stages.bound)):
        for row in range(stages.bound.shape[1]):
            if stages.bound[k, row] < np.inf:
                work.live[own, 0], work.live[own, 1], scale[own] = k, row, stages.scale[row]
                own += 1
    last, widths = len(network.widths) - 1, work.inputs
    for k in range(len(work.first)):
        for layer in range(1, last):
            work.first[k, layer] = q
            for j in range(network.widths[layer]):
                low, high = work.lower[k, layer, j], work.upper[k, layer, j]
                typical, kinked = work.typical[layer, j], j < network.kinked[layer]
                if kinked and low < 0.0 < high:
                    _set_triangle(work, q, low, high)
                    work.size[q], widths[q] = min(high, typical), min(high - low, 2.0 * typical)
                elif not kinked and j < network.curved[layer]:
                    _set_envelope(work, q, network.kinds[layer, j], low, high)
                    work.size[q] = widths[q] = (
                        min(work.most[q] - work.least[q], typical)
                        + settings.INTERIOR_LEAST_ROW_SIZE
                    )
                else:
                    work.slope[k, layer, j] = 0.0 if kinked and low < 0.0 else 1.0
                    continue
                work.neurons[q], work.slope[k, layer, j] = j, work.slopes[CHORD, q]
                q += 1
        work.first[k, last] = q
    work.own, work.relaxed = own, q
    for line in range(work.lines):
        sizes = work.size if line == 0 or line == CHORD else widths
        for i in range(q):
            scale[own + line * q + i] = sizes[i]
    return row_count(work)


@inlined
def span(work: Envelopes, k: int, layer: int) -> range:
    """Return the places of the relaxed neurons of one stage and layer."""
    return range(work.first[k, layer], work.first[k, layer + 1])


@view
def of_line(work: Envelopes, rows: Array, line: int) -> Array:
    """Return the part of a vector over rows that starts with this line's."""
    return rows[work.own + line * work.relaxed :]


@inner
def zero_slopes(network: PackedNetwork, work: Envelopes) -> None:
    """Make each η the activation itself."""
    for k in range(len(work.first)):
        for layer in range(1, len(network.widths) - 1):
            for q in span(work, k, layer):
                work.slope[k, layer, work.neurons[q]] = 0.0


@inner
def forward(
    network: PackedNetwork, stages: Stages, work: Envelopes, plan: Array, affine: float, rows: Array
) -> None:
    """Fill the plan's f, `hidden` and each row's excess, from the plan's x and u and from `eta`.

    With `affine` 0, not 1, the constants are left out: this then maps a step to the rows' change.
    """
    last, post, pre, inputs = len(network.widths) - 1, work.post, work.pre, work.inputs
    for k in range(len(work.first)):
        for j in range(network.widths[0]):
            post[j] = plan[k, stages.x + j]
        for layer in range(1, last + 1):
            push(network, layer - 1, post, pre)
            if affine != 0.0:
                bias = bias_of(network, stages.bias[k], layer - 1)
                add_padded(pre, affine, bias, network.widths[layer])
            if layer == last:
                break
            for j in range(0, network.widths[layer], LANES):
                store(post, j, load(work.slope[k, layer], j) * load(pre, j))
            for q in span(work, k, layer):
                j = work.neurons[q]
                post[j] += work.eta[q]
                inputs[q], work.hidden[q] = pre[j], post[j]
        for j in range(network.widths[last]):
            plan[k, stages.f + j] = pre[j]
    for line in range(work.lines):
        out = of_line(work, rows, line)
        slopes = work.slopes[line % 3]
        levels = work.levels[line]
        sign = SIGNS[line]
        for q in range(0, work.relaxed, LANES):
            line_at = load(slopes, q) * load(inputs, q) + affine * load(levels, q)
            store_part(out, q, work.relaxed, sign * (load(work.hidden, q) - line_at))
    for i in range(work.own):
        k, row = work.live[i, 0], np.int64(work.live[i, 1])
        rows[i] = row_value(stages.rows, plan[k], row) - affine * stages.bound[k, row]


@inner
def weigh_lines(work: Envelopes, weights: Array) -> None:
    """Find the gradient of `weights · (the lines' rows)`, by each h and each pre."""
    for q in range(0, work.relaxed, LANES):
        on_hidden, on_pre = zero(), zero()
        for line in range(work.lines):
            own = SIGNS[line] * load_part(of_line(work, weights, line), q, work.relaxed)
            on_hidden, on_pre = on_hidden + own, on_pre - own * load(work.slopes[line % 3], q)
        store(work.eta_gradient, q, on_hidden)
        store(work.pre_gradient, q, on_pre)


@inner
def backward(network: PackedNetwork, work: Envelopes, k: int, on_f: Array, on_z: Array) -> None:
    """After `weigh_lines`, add `on_f · f` to stage k, and find the gradient by η and by [x, u].

    The first goes into `eta_gradient`, and the second is added to `on_z`.
    """
    last, post, pre = len(network.widths) - 1, work.post, work.pre
    pull(network, last - 1, on_f, post)
    for layer in range(last - 1, 0, -1):
        for j in range(0, network.widths[layer], LANES):
            store(pre, j, load(work.slope[k, layer], j) * load(post, j))
        for q in span(work, k, layer):
            j = work.neurons[q]
            work.eta_gradient[q] += post[j]
            pre[j] = work.slope[k, layer, j] * work.eta_gradient[q] + work.pre_gradient[q]
        pull(network, layer - 1, pre, post)
    add_scaled(on_z, 1.0, post, network.widths[0])
