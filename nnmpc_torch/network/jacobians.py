"""The network's Jacobians at all the stages of a trace."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import are_equal, copy, copy_few, copy_padded
from nnmpc_torch.compiled.jit import inlined, shared
from nnmpc_torch.compiled.lanes import (
    LANES,
    aligned_zeros,
    load,
    nonzero_bits,
    padded,
    store,
    total,
    zero,
)
from nnmpc_torch.compiled.ragged import matrix
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import NEGLIGIBLE, PackedNetwork, Trace, accumulate, slopes_differ
from nnmpc_torch.support.checks import Array

_WORD = 56  # this many ReLUs share a word of a key
# In the normalised network, an output's gradient is a sum of terms whose size is about 1. If it is
# smaller than this, they may have cancelled, and float32 would leave it fewer than three digits.
_CANCELLED = 1e-4


class Jacobians(Struct):
    """`values` has the shape (stages, outputs, padded inputs). Only this module may write to it.

    Without smooth neurons, a Jacobian follows from the weights, the precision and which ReLUs are
    on. `keys` holds those for each stage, and has a last row for the stage in hand.
    """

    values: Array
    keys: NDArray[np.int64]


def allocate_jacobians(network: PackedNetwork, horizon: int) -> Jacobians:
    words = 1 + sum(-(-count // _WORD) for count in network.kinked.tolist())
    return Jacobians(
        values=aligned_zeros(horizon, network.widths[-1], padded(network.widths[0])),
        keys=np.zeros((horizon + 1, words), np.int64),
    )


@shared
def differentiate_stages(
    network: PackedNetwork, trace: Trace, jacobians: Jacobians, exact: bool
) -> None:
    """Fill `jacobians.values` from the trace's slopes, of which a ReLU's must be 0 or 1.

    Unless they must be `exact`, they may be worked out in float32. The result never depends on
    earlier calls.
    """
    stages, single = len(jacobians.values), not exact and len(network.normalised.numbers) > 0
    are_kept = network.batch == 1 and not network.smooth_neurons
    for k in range(0, stages, network.batch):
        end = repeated = min(k + network.batch, stages)
        while not are_kept and 0 < k < repeated and _repeats(network, trace, repeated - 1):
            repeated -= 1
        if repeated == k:  # as along a target
            for stage in range(k, end):
                copy(jacobians.values[stage], jacobians.values[k - 1])
        elif not (are_kept and _recall(network, trace.slopes[k], jacobians, k, single)):
            slopes, values = trace.slopes[k:end], jacobians.values[k:end]
            if not (single and _in_float32(network, slopes, not are_kept, values)):
                _in_float64(network, slopes, not are_kept, values)


@inlined
def _repeats(network: PackedNetwork, trace: Trace, k: int) -> bool:
    return not slopes_differ(network, trace.slopes[k], trace.slopes[k - 1])


@inlined
def _recall(
    network: PackedNetwork, slopes: Array, jacobians: Jacobians, k: int, single: bool
) -> bool:
    """Give stage k its new key. Return whether a Jacobian was found under it, and put in place."""
    stages, word = len(jacobians.values), 1
    key = jacobians.keys[stages]
    key[0] = 2 * network.stamp[0] + single
    for row in range(1, len(network.widths) - 1):
        for first in range(0, network.kinked[row], _WORD):
            bits = 0
            for j in range(first, min(first + _WORD, network.kinked[row]), LANES):
                bits = bits << LANES | nonzero_bits(load(slopes[row], j))
            key[word] = bits
            word += 1
    if are_equal(key, jacobians.keys[k]):
        return True
    copy_few(jacobians.keys[k], key)
    # The stage before is already new. The stage after is still old, and plans shift by one.
    for other in range(k - 1, k + 2, 2):
        if 0 <= other < stages and are_equal(key, jacobians.keys[other]):
            copy(jacobians.values[k], jacobians.values[other])
            return True
    return False


@inlined
def _in_float32(network: PackedNetwork, slopes: Array, scaled: bool, values: Array) -> bool:
    """Fill `values` through the normalised network, and return whether they can be trusted."""
    last, weights = len(network.widths) - 1, network.normalised
    found, spare = network.single_carried[0], network.single_carried[1]
    head = matrix(weights, last - 1)
    accumulate(network, weights, head, slopes, last, False, scaled, NEGLIGIBLE, found, spare)
    trusted = True
    for k in range(len(values)):
        for i in range(len(head)):
            unit, size = network.units[last, i], zero()
            for j in range(0, values.shape[2], LANES):
                lanes = load(found[k * len(head) + i], j)
                size += abs(lanes)
                store(values[k, i], j, unit * lanes * load(network.inverse_units, j))
            trusted &= _CANCELLED < total(size) < np.inf or unit == 0.0
    return trusted


@inlined
def _in_float64(network: PackedNetwork, slopes: Array, scaled: bool, values: Array) -> None:
    last, forward = len(network.widths) - 1, network.accumulates_forward != 0
    weights = network.transposed if forward else network.weight
    head, found = matrix(weights, 0 if forward else last - 1), network.jacobian
    accumulate(network, weights, head, slopes, last, forward, scaled, 0.0, found, network.carried)
    for k in range(len(values)):
        for i in range(len(head)):
            if forward:
                for j in range(values.shape[1]):
                    values[k, j, i] = found[k * len(head) + i, j]
            else:
                copy_padded(values[k, i], found[k * len(head) + i], values.shape[2])
