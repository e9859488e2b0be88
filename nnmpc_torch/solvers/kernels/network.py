"""The network's values, and linear maps pulled back through it.

Arrays over neurons have shape (layers + 1, widest): row 0 is the input, each middle row a hidden
layer, and the last row the output.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array


class Network(Struct):
    """Zero-padded layers. Entry `i` of each array makes row `i + 1` of the neurons."""

    widths: NDArray[np.int64]
    weight: Array
    transposed: Array
    bias: Array
    # A pre-activation's typical size. Its sign settles a tie at the kink, and is opposite for
    # the mirrored neurons of a leaky ReLU.
    size: Array
    scratch: Array


def pack(dynamics: Dynamics) -> Network:
    layers = dynamics.layers
    widths = np.array([dynamics.n + dynamics.m, *(len(bias) for _, bias in layers)], np.int64)
    widest = int(widths.max())
    weights = np.zeros((len(layers), widest, widest))
    biases, sizes = np.zeros((2, len(layers), widest))
    size = dynamics.scale
    for i, (weight, bias) in enumerate(layers):
        rows, columns = weight.shape
        size = np.sqrt(weight**2 @ size**2) + np.abs(bias) + 1e-300
        leading = weight[np.arange(rows), np.abs(weight).argmax(axis=1)]
        weights[i, :rows, :columns], biases[i, :rows] = weight, bias
        sizes[i, :rows] = np.copysign(size, leading)
    transposed = np.ascontiguousarray(weights.transpose(0, 2, 1))
    return Network(widths, weights, transposed, biases, sizes, np.zeros((2, widest)))


def neuron_array(network: Network, *leading: int) -> Array:
    return np.zeros((*leading, len(network.widths), network.bias.shape[1]))


@inner
def _product(
    matrix: Array, transposed: Array, rows: int, columns: int, x: Array, out: Array
) -> None:
    # Run along the long side; down columns, a neuron that is off costs nothing.
    if rows < 8 <= columns:
        for i in range(rows):
            out[i] = dot(matrix[i], x, columns)
        return
    for i in range(rows):
        out[i] = 0.0
    for j in range(columns):
        if x[j] != 0.0:
            add_scaled(out, x[j], transposed[j], rows)


@inlined
def push(network: Network, layer: int, x: Array, out: Array) -> None:
    """out = W x."""
    rows, columns = network.widths[layer + 1], network.widths[layer]
    _product(network.weight[layer], network.transposed[layer], rows, columns, x, out)


@inlined
def pull(network: Network, layer: int, x: Array, out: Array) -> None:
    """out = Wᵀ x."""
    rows, columns = network.widths[layer], network.widths[layer + 1]
    _product(network.transposed[layer], network.weight[layer], rows, columns, x, out)


@inner
def evaluate(network: Network, z: Array, values: Array, pattern: Array, frozen: bool) -> None:
    """Fill `values` with the pre-activations at `z`, and `pattern` with 1 where a neuron is on.

    If `frozen`, `pattern` is read instead: this is then one linear piece, extended.
    """
    post = network.scratch[0]
    for j in range(network.widths[0]):
        values[0, j] = post[j] = z[j]
    for layer in range(len(network.widths) - 1):
        pre, on, width = values[layer + 1], pattern[layer + 1], network.widths[layer + 1]
        push(network, layer, post, pre)
        add_scaled(pre, 1.0, network.bias[layer], width)
        if not frozen:
            size = network.size[layer]
            for j in range(width):
                on[j] = 1.0 if (size[j] if pre[j] == 0.0 else pre[j]) > 0.0 else 0.0
        for j in range(width):
            post[j] = pre[j] * on[j]


@inner
def neuron_gradient(network: Network, pattern: Array, row: int, neuron: int, out: Array) -> None:
    """The gradient by the input of one pre-activation, on the linear piece `pattern`."""
    carried, pulled = network.scratch[0], network.scratch[1]
    for j in range(network.widths[row - 1]):
        pulled[j] = network.weight[row - 1, neuron, j]
    for below in range(row - 1, 0, -1):
        for j in range(network.widths[below]):
            carried[j] = pulled[j] * pattern[below, j]
        pull(network, below - 1, carried, pulled)
    for j in range(network.widths[0]):
        out[j] = pulled[j]
