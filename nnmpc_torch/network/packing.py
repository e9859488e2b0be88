"""Copy a chain into the arrays that kernels read."""

from __future__ import annotations

import os
from itertools import pairwise

import numpy as np

from nnmpc_torch.compiled.jit import inlined, kernel
from nnmpc_torch.compiled.lanes import LANES, aligned_zeros, padded
from nnmpc_torch.compiled.ragged import matrix, odd_lines, zero_matrices
from nnmpc_torch.compiled.tiles import TILE_ROWS
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.packed import NEGLIGIBLE, PANEL, PackedNetwork
from nnmpc_torch.support.checks import Array

# With fewer multiplications, it does not pay to convert a Jacobian from float32, or to keep it.
_SMALL_JACOBIAN = 3000
_LEAST_SINGLE_WEIGHTS = 4096  # a smaller layer stays in the first cache, even in float64


def pack_network(chain: Chain, neuron_scales: list[Array]) -> PackedNetwork:
    """Copy a chain into padded arrays. `neuron_scales` are its pre-activations' typical sizes."""
    widths = chain.widths
    shapes, widest = list(pairwise(widths)), odd_lines(max(widths))
    kinds = np.zeros((len(widths), widest), np.int64)
    for row, layer in enumerate(chain, start=1):
        kinds[row, : widths[row]] = layer.activations.kinds
    kinked = np.array([0, *(layer.activations.kinked for layer in chain)], np.int64)
    curved = np.array([0, *(layer.activations.curved.stop for layer in chain)], np.int64)
    forward, work = _cheapest_accumulation(widths)
    single = not forward and work >= _SMALL_JACOBIAN and max(widths[:-2]) > LANES
    # Stages that share a product cannot each skip their own ReLUs that are off.
    batch = 1 if kinked.any() and work >= _SMALL_JACOBIAN else TILE_ROWS
    carried_rows = batch * (max(widths[0], widths[-1]) if forward else widths[-1])
    panels = [(-(-out // PANEL) * into, min(padded(out), PANEL)) for into, out in shapes]
    network = PackedNetwork(
        widths=np.array(widths, np.int64),
        kinked=kinked,
        curved=curved,
        kinds=kinds,
        passing=(np.arange(widest) >= kinked[:, None]).astype(float),
        smooth_neurons=int((curved - kinked).sum()),
        weight=zero_matrices((out, odd_lines(into)) for into, out in shapes),
        transposed=zero_matrices((into, odd_lines(out)) for into, out in shapes),
        bias=aligned_zeros(len(chain), widest),
        size=aligned_zeros(len(chain), widest),
        panels=zero_matrices(panels),
        single_panels=zero_matrices(
            ((rows * (rows * width >= _LEAST_SINGLE_WEIGHTS), width) for rows, width in panels),
            np.float32,
        ),
        is_single=np.zeros(len(chain), np.int64),
        normalised=zero_matrices(
            ((out * single, odd_lines(into, np.float32)) for into, out in shapes), np.float32
        ),
        units=aligned_zeros(len(widths), widest),
        inverse_units=aligned_zeros(widest),
        batch=batch,
        accumulates_forward=int(forward),
        stamp=np.array([int.from_bytes(os.urandom(7))]),
        every=np.arange(widest, dtype=np.uint32),
        post=aligned_zeros(2, widest),
        carried=aligned_zeros(carried_rows, widest),
        jacobian=aligned_zeros(carried_rows, widest),
        single_carried=aligned_zeros(
            2, carried_rows * single, odd_lines(max(widths), np.float32), dtype=np.float32
        ),
        listed=np.zeros(widest + 1, np.uint32),
    )
    refill_network(network, chain, neuron_scales)
    return network


def _cheapest_accumulation(widths: list[int]) -> tuple[bool, int]:
    """Return whether a Jacobian should start from the inputs, and its multiplications."""
    backward = widths[-1] * sum(padded(into) * out for into, out in pairwise(widths[:-1]))
    forward = widths[0] * sum(into * padded(out) for into, out in pairwise(widths[1:]))
    # Only the backward way can use float32, which is twice as fast.
    return (True, forward) if 2 * forward < backward else (False, backward)


def refill_network(network: PackedNetwork, chain: Chain, neuron_scales: list[Array]) -> None:
    """Give the network, and its twins in other threads, the weights and biases of `chain`.

    The chain must have the same widths and activations. Kept Jacobians lose their validity.
    """
    if chain.widths != network.widths.tolist():
        raise ValueError("A packed network can only take the weights of a chain of its own shape.")
    parts = [part for layer in chain for part in (layer.weight, layer.bias)]
    for sizes, scales in zip(network.size, neuron_scales, strict=True):
        sizes[: len(scales)] = scales
    refill(network, np.concatenate(parts, axis=None, dtype=np.float64))


@kernel
def refill(network: PackedNetwork, numbers: Array) -> None:
    """Do `refill_network` from each layer's weight, row by row, and then its bias.

    The neurons keep their typical sizes.
    """
    start = 0
    for layer in range(len(network.bias)):
        end = start + network.widths[layer] * network.widths[layer + 1]
        _fill_layer(network, layer, numbers[start:end], numbers[end:])
        if len(network.normalised.numbers):
            _normalise(network, layer)
        start = end + network.widths[layer + 1]
    network.stamp[0] += 1


@inlined
def _fill_layer(network: PackedNetwork, layer: int, given: Array, bias: Array) -> None:
    weight, transposed = matrix(network.weight, layer), matrix(network.transposed, layer)
    panels, single_panels = matrix(network.panels, layer), matrix(network.single_panels, layer)
    inputs, is_single = network.widths[layer], len(single_panels) > 0
    for i in range(len(weight)):
        first, column, leading = i // PANEL * inputs, i % PANEL, 0.0
        for j in range(inputs):
            entry = weight[i, j] = transposed[j, i] = panels[first + j, column] = given[
                i * inputs + j
            ]
            leading = entry if abs(entry) > abs(leading) else leading
            if is_single:
                single_panels[first + j, column] = entry
                is_single = single_panels[first + j, column] == entry
        size = max(abs(network.size[layer, i]), 1e-300)
        network.bias[layer, i] = bias[i]
        network.size[layer, i] = -size if leading < 0.0 else size
    network.is_single[layer] = is_single


@inlined
def _normalise(network: PackedNetwork, layer: int) -> None:
    """Choose units for a layer's neurons in which each row of its weights has the length 1."""
    normalised, units = matrix(network.normalised, layer), network.units[layer]
    given, inputs = matrix(network.weight, layer), network.widths[layer]
    for j in range(inputs if layer == 0 else 0):
        strongest = 0.0
        for i in range(len(given)):
            strongest = max(strongest, abs(given[i, j] / network.size[0, i]))
        network.inverse_units[j] = strongest if strongest > 0.0 else 1.0
        units[j] = 1.0 / network.inverse_units[j]
    for i in range(len(given)):
        squares = largest = 0.0
        for j in range(inputs):
            entry = abs(given[i, j] * units[j])
            squares, largest = squares + entry * entry, max(largest, entry)
        length = network.units[layer + 1, i] = max(np.sqrt(squares), largest)  # squares underflow
        inverse = 0.0 if length == 0.0 else 1.0 / length
        for j in range(inputs):
            entry = given[i, j] * units[j] * inverse
            normalised[i, j] = 0.0 if abs(entry) < NEGLIGIBLE else entry
