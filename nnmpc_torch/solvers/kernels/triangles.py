"""The rows of the triangle relaxation, and linear maps through the relaxed network.

An unstable neuron's activation is written `h = slope·pre + η`, with η its own variable. It has
three rows: `−h ≤ 0`, `pre − h ≤ 0` and `h − chord·pre ≤ intercept`. Vectors over rows hold the
problem's own live rows, then each of these three kinds in turn.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.solvers.kernels.network import Network, neuron_array, pull, push
from nnmpc_torch.solvers.kernels.stages import Stages, row_value
from nnmpc_torch.support.checks import Array

OWN, UNSTABLE = range(2)  # entries of `counts`
CHORD, INTERCEPT, HEIGHT, SIZE, STIFFNESS, CURVATURE, ETA, ETA_GRADIENT = range(8)  # of `numbers`


class Triangles(Struct):
    """The unstable neurons of stage k and layer row r are `neurons[first[k, r]:first[k, r + 1]]`.

    `live` lists (stage, row) for the problem's rows that have a finite bound. `typical` is each
    neuron's size on typical states and inputs, which its bounds may exceed by any factor.
    """

    lower: Array
    upper: Array
    typical: Array
    slope: Array
    first: NDArray[np.int64]
    neurons: NDArray[np.uint32]
    live: NDArray[np.uint32]
    counts: NDArray[np.int64]
    numbers: Array
    scratch: Array


def allocate(network: Network, stages: Stages) -> Triangles:
    horizon = len(stages.bound) - 1
    most = horizon * int(network.widths[1:-1].sum()) + 1
    typical = neuron_array(network)
    typical[0, : network.widths[0]] = stages.scale[stages.x : stages.slack]
    for layer, (inputs, outputs) in enumerate(pairwise(network.widths)):
        terms = network.weight[layer, :outputs, :inputs] * typical[layer, :inputs]
        bias = network.bias[layer, :outputs]
        typical[layer + 1, :outputs] = np.abs(terms).sum(axis=1) + np.abs(bias)
    return Triangles(
        neuron_array(network, horizon),
        neuron_array(network, horizon),
        typical,
        neuron_array(network, horizon),
        np.zeros((horizon, len(network.widths)), np.int64),
        np.zeros(most, np.uint32),
        np.zeros((stages.bound.size, 2), np.uint32),
        np.zeros(2, np.int64),
        np.zeros((8, most)),
        np.zeros((2, network.bias.shape[1])),
    )


@inner
def index_rows(network: Network, stages: Stages, work: Triangles, scale: Array) -> int:
    """List the rows for the present bounds, with their sizes in `scale`; return how many."""
    own = unstable = 0
    for k in range(len(stages.bound)):
        for row in range(stages.bound.shape[1]):
            if stages.bound[k, row] < np.inf:
                work.live[own, 0], work.live[own, 1], scale[own] = k, row, stages.scale[row]
                own += 1
    last = len(network.widths) - 1
    for k in range(len(work.first)):
        for layer in range(1, last):
            work.first[k, layer] = unstable
            for j in range(network.widths[layer]):
                low, high = work.lower[k, layer, j], work.upper[k, layer, j]
                work.slope[k, layer, j] = 1.0 if low >= 0.0 else 0.0
                if low < 0.0 < high:
                    chord = work.slope[k, layer, j] = high / (high - low)
                    work.neurons[unstable], work.numbers[HEIGHT, unstable] = j, high
                    work.numbers[CHORD, unstable] = chord
                    work.numbers[INTERCEPT, unstable] = -chord * low
                    work.numbers[SIZE, unstable] = min(high, work.typical[layer, j])
                    width = min(high - low, 2.0 * work.typical[layer, j])
                    work.numbers[ETA, unstable] = width  # kept here until the rows are counted
                    unstable += 1
        work.first[k, last] = unstable
    for q in range(unstable):
        scale[own + q] = scale[own + 2 * unstable + q] = work.numbers[SIZE, q]
        scale[own + unstable + q] = work.numbers[ETA, q]
    work.counts[OWN], work.counts[UNSTABLE] = own, unstable
    return own + 3 * unstable


@inlined
def span(work: Triangles, k: int, layer: int) -> range:
    # Unsigned indices spare the test for negative ones.
    return range(np.uint64(work.first[k, layer]), np.uint64(work.first[k, layer + 1]))


@inner
def forward(
    network: Network, stages: Stages, work: Triangles, plan: Array, affine: float, rows: Array
) -> None:
    """From the plan's x and u, and ETA, fill its f and each row's excess.

    With `affine` 0, not 1, the constants are left out: this then maps a step to the rows' change.
    """
    own, unstable, last = work.counts[OWN], work.counts[UNSTABLE], len(network.widths) - 1
    off, on, below = rows[own:], rows[own + unstable :], rows[own + 2 * unstable :]
    post, pre, numbers = work.scratch[0], work.scratch[1], work.numbers
    for k in range(len(work.first)):
        for j in range(network.widths[0]):
            post[j] = plan[k, stages.x + j]
        for layer in range(1, last + 1):
            push(network, layer - 1, post, pre)
            add_scaled(pre, affine, network.bias[layer - 1], network.widths[layer])
            if layer == last:
                break
            for j in range(network.widths[layer]):
                post[j] = work.slope[k, layer, j] * pre[j]
            for q in span(work, k, layer):
                j = work.neurons[q]
                hidden = post[j] = post[j] + numbers[ETA, q]
                off[q], on[q] = -hidden, pre[j] - hidden
                below[q] = hidden - numbers[CHORD, q] * pre[j] - affine * numbers[INTERCEPT, q]
        for j in range(network.widths[last]):
            plan[k, stages.f + j] = pre[j]
    for i in range(own):
        k, row = work.live[i, 0], np.int64(work.live[i, 1])
        rows[i] = row_value(stages.rows, plan[k], row) - affine * stages.bound[k, row]


@inner
def backward(
    network: Network, work: Triangles, k: int, on_f: Array, weights: Array, on_z: Array
) -> None:
    """The gradient of `on_f·f + weights·(stage k's triangle rows)`: into ETA_GRADIENT and `on_z`.

    The part by [x, u] is added to `on_z`.
    """
    own, unstable, last = work.counts[OWN], work.counts[UNSTABLE], len(network.widths) - 1
    off, on, below = weights[own:], weights[own + unstable :], weights[own + 2 * unstable :]
    post, pre, numbers = work.scratch[0], work.scratch[1], work.numbers
    pull(network, last - 1, on_f, post)
    for layer in range(last - 1, 0, -1):
        for j in range(network.widths[layer]):
            pre[j] = work.slope[k, layer, j] * post[j]
        for q in span(work, k, layer):
            j = work.neurons[q]
            total = numbers[ETA_GRADIENT, q] = post[j] - off[q] - on[q] + below[q]
            pre[j] = work.slope[k, layer, j] * total + on[q] - numbers[CHORD, q] * below[q]
        pull(network, layer - 1, pre, post)
    add_scaled(on_z, 1.0, post, network.widths[0])
