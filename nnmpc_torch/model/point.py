"""One step of the model, and its Jacobian."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import copy, dot
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.lanes import aligned_zeros, padded
from nnmpc_torch.compiled.matrices import accumulate, transform
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.model import Dynamics
from nnmpc_torch.network.packed import (
    AFFINE,
    FRESH,
    Network,
    Trace,
    allocate_trace,
    differentiate,
    evaluate,
)
from nnmpc_torch.support.checks import Array


class Plant(Struct):
    """`x⁺ = linear z + D f(z) + offset` and `y = C x`, for `z = [x, u]` of typical size `scale`.

    The exogenous signals d and the load set `offset`, and the `bias` of the network's first layer,
    which is `own_bias + d signal_weight`.
    """

    network: Network
    trace: Trace
    linear: Array
    D: Array
    E: Array
    C: Array
    scale: Array
    own_bias: Array
    signal_weight: Array
    signal_lower: Array
    signal_upper: Array
    bias: Array
    offset: Array
    # The results: f, x⁺ and ∂x⁺/∂z.
    f: Array
    following: Array
    jacobian: Array

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """(n, m, p, q)."""
        (p, n), q = self.C.shape, self.E.shape[1]
        return n, len(self.scale) - n, p, q


def allocate(dynamics: Dynamics, network: Network) -> Plant:
    n, size, first = dynamics.n, dynamics.n + dynamics.m, dynamics.whole.layers[0]
    return Plant(
        network=network,
        trace=allocate_trace(network, 2),
        linear=with_padding(np.hstack([dynamics.A, dynamics.B])),
        **{name: getattr(dynamics, name).copy() for name in ("D", "E", "C", "scale")},
        own_bias=with_padding(first.bias),
        signal_weight=with_padding(first.weight[:, size:].T),
        signal_lower=dynamics.exogenous_lower.copy(),
        signal_upper=dynamics.exogenous_upper.copy(),
        bias=with_padding(first.bias),
        offset=np.zeros(n),
        f=np.zeros(dynamics.s),
        following=np.zeros(n),
        jacobian=aligned_zeros(n, padded(size)),
    )


def with_padding(rows: Array) -> Array:
    """A copy whose rows are filled with zeros to whole lanes."""
    wide = aligned_zeros(*rows.shape[:-1], padded(rows.shape[-1]))
    wide[..., : rows.shape[-1]] = rows
    return wide


@inner
def set_conditions(plant: Plant, signals: Array, load: Array) -> None:
    copy(plant.bias, plant.own_bias)
    for j in range(len(signals)):
        accumulate(plant.bias, signals[j], plant.signal_weight[j], len(plant.bias))
    for i in range(len(plant.offset)):
        plant.offset[i] = load[i] + dot(plant.E[i], signals, len(signals))


@inner
def advance(plant: Plant, z: Array) -> None:
    """Fill `f` and `following`."""
    evaluate(plant.network, plant.bias, z, plant.trace, 0, FRESH)
    f = plant.f
    copy(f, plant.trace.values[0, len(plant.network.widths) - 1, : len(f)])
    for i in range(len(plant.offset)):
        own = dot(plant.linear[i], z, len(plant.scale)) + dot(plant.D[i], f, len(f))
        plant.following[i] = own + plant.offset[i]


@inlined
def first_kink(plant: Plant, z: Array, margin: float, gradient: Array) -> float:
    """Find the first ReLU that switches on the way from where `advance` last was to `z`.

    It must end more than `margin` of its size beyond its kink. Returns how far it is from the kink
    now, in that size, and fills in the `gradient` of its approach by `z / scale`; or returns −1.
    """
    network, trace = plant.network, plant.trace
    copy(trace.slopes[1], trace.slopes[0])
    copy(trace.intercepts[1], trace.intercepts[0])
    evaluate(network, plant.bias, z, trace, 1, AFFINE)
    earliest, row, neuron = np.inf, 0, 0
    for layer in range(1, len(network.widths) - 1):
        for j in range(network.kinked[layer]):
            now, then = trace.values[0, layer, j], trace.values[1, layer, j]
            switches = now * then < 0.0 and abs(then) > margin * abs(network.size[layer - 1, j])
            if switches and now / (now - then) < earliest:
                earliest, row, neuron = now / (now - then), layer, j
    if earliest == np.inf:
        return -1.0
    differentiate(network, trace.slopes[0], row, neuron, 1)
    now, size = trace.values[0, row, neuron], abs(network.size[row - 1, neuron])
    for j in range(len(plant.scale)):
        gradient[j] = -network.jacobian[0, j] * plant.scale[j] / (size if now > 0.0 else -size)
    return abs(now) / size


@inner
def find_slopes(plant: Plant) -> None:
    """Fill `jacobian`, where `advance` last was. A ReLU exactly on its kink gets slope ½."""
    network, size = plant.network, len(plant.scale)
    values, slopes, last = plant.trace.values[0], plant.trace.slopes[0], len(network.widths) - 1
    for row in range(1, last):
        for j in range(network.kinked[row]):
            if values[row, j] == 0.0:
                slopes[row, j] = 0.5
    differentiate(network, slopes, last, 0, len(plant.f))
    for i in range(len(plant.offset)):
        transform(plant.D[i], network.jacobian, len(plant.f), size, plant.jacobian[i])
        accumulate(plant.jacobian[i], 1.0, plant.linear[i], size)
