"""The network's values and its Jacobian, and linear maps through its layers.

Arrays over neurons have shape (layers + 1, widest): row 0 is the input, each middle row a hidden
layer, and the last row the output.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import (
    combine,
    copy,
    copy_few,
    copy_padded,
    list_nonzero,
    multiply,
    padded_dot,
    weighted_rows,
    wide_dot,
)
from nnmpc_torch.compiled.jit import inlined, inner, shared, view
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
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.scalar import derivatives
from nnmpc_torch.support.checks import Array

# What `evaluate` takes from the trace instead of working it out.
FRESH = 0  # nothing
KEEP_KINKS = 1  # which ReLUs are on
AFFINE = 2  # every neuron's line: this is one linear piece, extended

_FEW_INPUTS = 6  # up to here, a layer's product and its activations take one pass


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
    weight: Array
    transposed: Array
    bias: Array
    # A pre-activation's typical size. Its sign settles a tie at the kink, and is opposite for
    # the mirrored neurons of a leaky ReLU.
    size: Array
    # Scratch space, so each thread needs a network of its own.
    post: Array
    carried: Array
    jacobian: Array
    listed: NDArray[np.uint32]


class Trace(Struct):
    """Each stage's pre-activations, and the line `slope·pre + intercept` of each neuron there.

    Only a smooth neuron has an intercept.
    """

    values: Array
    slopes: Array
    intercepts: Array


def pack_network(chain: Chain, neuron_scales: list[Array]) -> PackedNetwork:
    """Copy a chain into padded arrays. `neuron_scales` are its pre-activations' typical sizes."""
    widths = np.array(chain.widths, np.int64)
    # An odd number of cache lines in a row keeps the rows from competing for the same few.
    widest = (padded(widths.max()) // LANES | 1) * LANES
    weights, transposed = aligned_zeros(2, len(chain), widest, widest)
    biases, sizes = aligned_zeros(2, len(chain), widest)
    kinds = np.zeros((len(widths), widest), np.int64)
    for i, (layer, size) in enumerate(zip(chain, neuron_scales, strict=True)):
        rows, columns = layer.weight.shape
        leading = layer.weight[np.arange(rows), np.abs(layer.weight).argmax(axis=1)]
        weights[i, :rows, :columns], biases[i, :rows] = layer.weight, layer.bias
        transposed[i, :columns, :rows] = layer.weight.T
        sizes[i, :rows] = np.copysign(size + 1e-300, leading)
        kinds[i + 1, :rows] = layer.activations.kinds
    kinked = np.array([0, *(layer.activations.kinked for layer in chain)], np.int64)
    curved = np.array([0, *(layer.activations.curved.stop for layer in chain)], np.int64)
    return PackedNetwork(
        widths=widths,
        kinked=kinked,
        curved=curved,
        kinds=kinds,
        passing=(np.arange(widest) >= kinked[:, None]).astype(float),
        smooth_neurons=int((curved - kinked).sum()),
        weight=weights,
        transposed=transposed,
        bias=biases,
        size=sizes,
        post=aligned_zeros(2, widest),
        carried=aligned_zeros(chain.widths[-1], widest),
        jacobian=aligned_zeros(chain.widths[-1], widest),
        listed=np.zeros(widest + 1, np.uint32),
    )


def for_another_thread(network: PackedNetwork) -> PackedNetwork:
    names = ("post", "carried", "jacobian")
    scratch = {name: aligned_zeros(*getattr(network, name).shape) for name in names}
    return network.but(**scratch, listed=network.listed.copy())


def neuron_array(network: PackedNetwork, *leading: int) -> Array:
    return aligned_zeros(*leading, len(network.widths), network.bias.shape[1])


def allocate_trace(network: PackedNetwork, horizon: int) -> Trace:
    values, slopes, intercepts = neuron_array(network, 3, horizon)
    slopes[:] = network.passing
    return Trace(values, slopes, intercepts)


@inlined
def copy_trace(network: PackedNetwork, target: Trace, source: Trace) -> None:
    """Copy the neurons' lines, and the network's output."""
    last = len(network.widths) - 1
    for k in range(len(source.slopes)):
        for row in range(1, last):
            copy_padded(target.slopes[k, row], source.slopes[k, row], network.curved[row])
        copy_few(target.values[k, last, : network.widths[last]], source.values[k, last])
    if network.smooth_neurons:
        copy(target.intercepts, source.intercepts)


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
        matrix = network.transposed[layer] if pulling else network.weight[layer]
        for i in range(rows):
            out[i] = wide_dot(matrix[i], x, columns)
    else:
        matrix = network.weight[layer] if pulling else network.transposed[layer]
        combine(x, matrix, network.listed[: list_nonzero(x, columns, network.listed)], rows, out)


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


@shared
def evaluate(
    network: PackedNetwork, first_bias: Array, z: Array, trace: Trace, k: int, keep: int
) -> None:
    """Fill stage k of the trace at `z`."""
    given, last = z, len(network.widths) - 1
    for row in range(1, last + 1):
        pre, slope, post = trace.values[k, row], trace.slopes[k, row], network.post[row % 2]
        bias, weight = bias_of(network, first_bias, row - 1), network.transposed[row - 1]
        inputs, width = network.widths[row - 1], network.widths[row]
        if row == last and row > 1 and width < LANES <= inputs:
            for i in range(width):
                pre[i] = padded_dot(network.weight[row - 1, i], given, inputs) + bias[i]
            return
        is_narrow = inputs <= _FEW_INPUTS
        if not is_narrow:  # a neuron that is off then costs nothing
            listed = network.listed[: list_nonzero(given, inputs, network.listed)]
            combine(given, weight, listed, width, pre)
        size, passing, ones = network.size[row - 1], network.passing[row], zero() + 1.0
        for j in range(0, width, LANES):
            product = weighted_rows(given, weight, inputs, j) if is_narrow else load(pre, j)
            value = product + load(bias, j)
            if keep == FRESH:
                sign = where_above(abs(value), zero(), value, load(size, j))
                own = where_above(sign, zero(), ones, load(passing, j))
                store(slope, j, own)
            else:
                own = load(slope, j)
            store(pre, j, value)
            store(post, j, value * own)
        for j in range(network.kinked[row], network.curved[row]):
            if keep == AFFINE:
                post[j] += trace.intercepts[k, row, j]
            else:
                post[j], slope[j], _ = derivatives(network.kinds[row, j], pre[j])
                trace.intercepts[k, row, j] = post[j] - slope[j] * pre[j]
        given = post


@shared
def differentiate(network: PackedNetwork, slopes: Array, row: int, first: int, count: int) -> None:
    """Put the gradients by the input of `count` pre-activations of a row into `network.jacobian`.

    They are those from neuron `first` on, where the neurons below have these slopes.
    """
    found, carried = network.weight[row - 1, first : first + count], network.carried[:count]
    if row == 1:
        copy(network.jacobian[:count], found)
    for below in range(row - 1, 0, -1):
        slope, width = slopes[below], network.widths[below]
        for i in range(count):
            for j in range(0, width, LANES):
                store(carried[i], j, load(found[i], j) * load(slope, j))
        found = network.jacobian[:count]
        if count == 1:
            _product(network, below - 1, True, carried[0], found[0])
        else:
            listed = network.listed[: list_nonzero(slope, width, network.listed)]
            multiply(carried, network.weight[below - 1], listed, network.widths[below - 1], found)
