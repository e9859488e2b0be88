"""The network's values and its Jacobian, and linear maps through its layers.

Arrays over neurons have shape (layers + 1, widest): row 0 is the input, each middle row a hidden
layer, and the last row the output.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import (
    add_padded,
    combine,
    copy_padded,
    list_nonzero,
    list_padded,
    multiply,
    padded_dot,
    wide_dot,
)
from nnmpc_torch.compiled.jit import inlined, inner, shared, view
from nnmpc_torch.compiled.lanes import (
    LANES,
    aligned_zeros,
    between,
    load,
    store,
    total,
    where_above,
    zero,
)
from nnmpc_torch.compiled.ragged import Matrices, as_stack, matrix
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.compiled.tiles import TILE_LINES, multiply_tile
from nnmpc_torch.network.scalar import Kind, formulas
from nnmpc_torch.support.checks import Array

# What `evaluate` takes from the trace instead of working it out.
FRESH = 0  # nothing
KEEP_KINKS = 1  # which ReLUs are on
AFFINE = 2  # every neuron's line: this is one linear piece, extended

PANEL = TILE_LINES * LANES  # neurons whose sums stay in registers together
_FEW_OUTPUTS = 4  # up to here, dot products are quicker than a list of the neurons that are on
NEGLIGIBLE = 1e-15  # a smaller factor is dropped in float32, where it could lead to slow subnormals


class PackedNetwork(Struct):
    """Zero-padded layers. Entry i of `weight`, `bias` and `size` makes row i + 1 of the neurons.

    In row r, the neurons before `kinked[r]` are ReLUs, those from there to `curved[r]` are smooth,
    and the rest pass their input on. Each stage has its own first bias, in `Stages`.
    """

    widths: NDArray[np.int64]
    kinked: NDArray[np.int64]
    curved: NDArray[np.int64]
    kinds: NDArray[np.int64]
    passing: Array  # 1 for a neuron that is no ReLU
    smooth_neurons: int
    weight: Matrices
    transposed: Matrices
    bias: Array
    # A pre-activation's typical size. Its sign settles a tie at the kink, and is opposite for
    # the mirrored neurons of a leaky ReLU.
    size: Array
    # `transposed` in strips of `PANEL` columns, one below the other, as `evaluate` reads it. A
    # large layer `is_single` if float32 holds its weights exactly, which halves the memory to read.
    panels: Matrices
    single_panels: Matrices
    is_single: NDArray[np.int64]
    # For inexact Jacobians: `weight` in float32, with the neurons counted in `units` that keep it
    # in range. It is empty if it would gain nothing.
    normalised: Matrices
    units: Array
    inverse_units: Array  # those of the inputs
    batch: int  # this many stages' Jacobians share a product
    accumulates_forward: int
    stamp: NDArray[np.int64]  # one number, which is new whenever the weights are
    every: NDArray[np.uint32]  # the list of all neurons
    # Scratch space, so each thread needs a network of its own.
    post: Array
    carried: Array
    jacobian: Array
    single_carried: NDArray[np.float32]
    listed: NDArray[np.uint32]


class Trace(Struct):
    """Each stage's pre-activations, and the line `slope·pre + intercept` of each neuron there.

    Only a smooth neuron has an intercept.
    """

    values: Array
    slopes: Array
    intercepts: Array


def for_another_thread(network: PackedNetwork) -> PackedNetwork:
    names = ("post", "carried", "jacobian", "single_carried", "listed")
    scratch = {name: getattr(network, name) for name in names}
    return network.but(
        **{name: aligned_zeros(*own.shape, dtype=own.dtype) for name, own in scratch.items()}
    )


def neuron_array(network: PackedNetwork, *leading: int) -> Array:
    return aligned_zeros(*leading, len(network.widths), network.bias.shape[1])


def allocate_trace(network: PackedNetwork, horizon: int) -> Trace:
    values, slopes, intercepts = neuron_array(network, 3, horizon)
    slopes[:] = network.passing
    return Trace(values, slopes, intercepts)


@inner
def copy_stage(network: PackedNetwork, target: Trace, k: int, source: Trace, other: int) -> None:
    """Give stage k the neurons' lines and the network's output, from the source's `other` stage."""
    last = len(network.widths) - 1
    for row in range(1, last):
        count = network.curved[row]
        copy_padded(target.slopes[k, row], source.slopes[other, row], count)
        if network.smooth_neurons:
            copy_padded(target.intercepts[k, row], source.intercepts[other, row], count)
    copy_padded(target.values[k, last], source.values[other, last], network.widths[last])


@inlined
def slopes_differ(network: PackedNetwork, first: Array, second: Array) -> bool:
    changes = zero()
    for row in range(1, len(network.widths) - 1):
        for j in range(0, network.curved[row], LANES):
            changes += abs(load(first[row], j) - load(second[row], j))
    return total(changes) != 0.0


@inlined
def _product(network: PackedNetwork, layer: int, pulling: bool, x: Array, out: Array) -> None:
    rows, columns = network.widths[layer + 1 - pulling], network.widths[layer + pulling]
    # Run along the long side; down columns, a neuron that is off costs nothing.
    if rows < LANES <= columns:
        weights = matrix(network.transposed if pulling else network.weight, layer)
        for i in range(rows):
            out[i] = wide_dot(weights[i], x, columns)
    else:
        weights = matrix(network.weight if pulling else network.transposed, layer)
        combine(x, weights, network.listed[: list_nonzero(x, columns, network.listed)], rows, out)


@inner
def push(network: PackedNetwork, layer: int, x: Array, out: Array) -> None:
    """Put W x into `out`, a row of neurons."""
    _product(network, layer, False, x, out)


@inner
def pull(network: PackedNetwork, layer: int, x: Array, out: Array) -> None:
    """Put Wᵀ x into `out`, a row of neurons."""
    _product(network, layer, True, x, out)


@view
def bias_of(network: PackedNetwork, first_bias: Array, layer: int) -> Array:
    return first_bias if layer == 0 else network.bias[layer]


@inlined
def _through_panels(
    panels: NDArray[Any], x: Array, listed: NDArray[np.uint32], width: int, k: int, out: Array
) -> None:
    count = (width + PANEL - 1) // PANEL
    for step in range(count):
        # Every second stage starts with the panels that the one before has left in the cache.
        panel = count - 1 - step if k % 2 else step
        first = panel * PANEL
        multiply_tile(x, panels[panel * len(x) :], listed, 0, width - first, out[first:])


@inlined
def _bend_run(
    kind: int, first: int, stop: int, trace: Trace, k: int, row: int, post: Array
) -> None:
    pre, slopes, intercepts = trace.values[k, row], trace.slopes[k, row], trace.intercepts[k, row]
    for j in range(first - first % LANES, stop, LANES):
        x = load(pre, j)
        value, slope, _ = formulas(kind, x)
        intercept = value - slope * x
        if j < first or j + LANES > stop:  # the other lanes hold other kinds of neurons
            value = between(first - j, stop - j, value, load(post, j))
            slope = between(first - j, stop - j, slope, load(slopes, j))
            intercept = between(first - j, stop - j, intercept, load(intercepts, j))
        store(post, j, value)
        store(slopes, j, slope)
        store(intercepts, j, intercept)


@inner
def _bend_others(
    kind: int, first: int, stop: int, trace: Trace, k: int, row: int, post: Array
) -> None:
    _bend_run(kind, first, stop, trace, k, row, post)


@inlined
def _bend(network: PackedNetwork, trace: Trace, k: int, row: int, post: Array) -> None:
    """Pass a row's smooth neurons through their activations, one run of equal kinds at a time."""
    kinds, first = network.kinds[row], network.kinked[row]
    while first < network.curved[row]:
        stop = network.curved[row]
        while kinds[stop - 1] != kinds[first]:
            stop -= 1
        if kinds[first] == Kind.TANH:  # the commonest kind has a loop of its own
            _bend_run(Kind.TANH.value, first, stop, trace, k, row, post)
        else:
            _bend_others(kinds[first], first, stop, trace, k, row, post)
        first = stop


@shared
def evaluate(
    network: PackedNetwork, first_bias: Array, z: Array, trace: Trace, k: int, keep: int
) -> None:
    """Fill stage k of the trace at `z`."""
    given, last = z, len(network.widths) - 1
    for row in range(1, last + 1):
        layer, inputs, width = row - 1, network.widths[row - 1], network.widths[row]
        pre, bias = trace.values[k, row], bias_of(network, first_bias, layer)
        if row == last and layer > 0 and width <= _FEW_OUTPUTS:
            for i in range(width):
                pre[i] = padded_dot(matrix(network.weight, layer)[i], given, inputs) + bias[i]
            return
        listed = network.every[:inputs]
        if network.kinked[layer]:  # a neuron that is off then costs nothing
            listed = network.listed[: list_padded(given, inputs, network.listed)]
        if network.is_single[layer]:
            singles = matrix(network.single_panels, layer)
            _through_panels(singles, given[:inputs], listed, width, k, pre)
        else:
            doubles = matrix(network.panels, layer)
            _through_panels(doubles, given[:inputs], listed, width, k, pre)
        if row == last:
            add_padded(pre, 1.0, bias, width)
            return
        given, slopes, kinked = network.post[row % 2], trace.slopes[k, row], network.kinked[row]
        sizes, passing = network.size[layer], network.passing[row]
        decided = kinked if keep == FRESH else 0
        for j in range(0, width, LANES):
            value = load(pre, j) + load(bias, j)
            if j < decided:
                sign = where_above(abs(value), 0.0, value, load(sizes, j))
                slope = where_above(sign, 0.0, 1.0, load(passing, j))
                store(slopes, j, slope)
            else:
                slope = load(slopes, j)
            store(pre, j, value)
            store(given, j, value * slope)
        if keep != AFFINE:
            _bend(network, trace, k, row, given)
        elif kinked < network.curved[row]:
            add_padded(given, 1.0, trace.intercepts[k, row], width)


@shared
def accumulate(
    network: PackedNetwork,
    weights: Matrices,
    head: NDArray[Any],
    slopes: Array,
    top: int,
    forward: bool,
    scaled: bool,
    negligible: float,
    out: NDArray[Any],
    spare: NDArray[Any],
) -> None:
    """Multiply `head` by the slopes and the weights of each row of neurons below row `top`.

    `head` is part of the weights that make that row, or, going `forward`, the transposed first
    weights. `out` gets its rows once for each stage of `slopes`. If they are not `scaled`, there is
    one stage, whose slopes are 0 or 1.
    """
    count, rows = len(head), len(head) * len(slopes)
    if top == 1:
        for i in range(rows):
            copy_padded(out[i], head[i % count], network.widths[1 if forward else 0])
    for step in range(1, top):
        row = step if forward else top - step
        carried, found = (spare, out) if (top - step) % 2 else (out, spare)
        left, width = head if step == 1 else carried[:rows], network.widths[row]
        for k in range(len(slopes) if scaled else 0):
            source, target = left if step == 1 else left[k * count :], carried[k * count :]
            for j in range(0, width, LANES):
                slope = load(slopes[k, row], j)
                slope = where_above(negligible, abs(slope), 0.0, slope)
                for i in range(count):
                    store(target[i], j, load(source[i], j) * slope)
        listed = network.every[:width]
        if network.kinked[row] and len(slopes) == 1:
            listed = network.listed[: list_padded(slopes[0, row], width, network.listed)]
        right = matrix(weights, row if forward else row - 1)
        columns = network.widths[row + 1 if forward else row - 1]
        multiply(carried[:rows] if scaled else left, right, listed, columns, found)


@inner
def differentiate(network: PackedNetwork, slopes: Array, row: int, first: int, count: int) -> None:
    """Put the gradients by the input of `count` pre-activations of a row into `network.jacobian`.

    They are those from neuron `first` on, where the neurons below have these slopes.
    """
    weights, out, spare = network.weight, network.jacobian, network.carried
    head = matrix(weights, row - 1)[first : first + count]
    accumulate(network, weights, head, as_stack(slopes), row, False, True, 0.0, out, spare)
