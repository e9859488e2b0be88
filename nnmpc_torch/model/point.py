"""The stage function at a single point `z = [x, u]`, with its Jacobian there."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, shared
from nnmpc_torch.compiled.lanes import aligned_zeros, padded
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.stage_function import (
    StageFunction,
    advance,
    chain_rule,
    set_conditions,
    stage_arrays,
)
from nnmpc_torch.network.packed import (
    AFFINE,
    PackedNetwork,
    Trace,
    allocate_trace,
    differentiate,
    evaluate,
)
from nnmpc_torch.support.checks import Array


class ModelPoint(StageFunction):
    """One stage, whose vector is `ζ = [x, u, f]`. `scale` is the typical size of [x, u].

    `predict` fills `zeta` and `next_state`, and `linearise` then fills `jacobian`.
    """

    network: PackedNetwork
    trace: Trace
    C: Array
    scale: Array
    zeta: Array
    next_state: Array
    jacobian: Array

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The numbers of states, inputs, outputs and exogenous signals."""
        (p, n), q = self.C.shape, self.E.shape[1]
        return n, len(self.scale) - n, p, q


def allocate_point(dynamics: Dynamics, network: PackedNetwork) -> ModelPoint:
    n, size = dynamics.n, dynamics.n + dynamics.m
    return ModelPoint(
        **stage_arrays(dynamics, stages=1, memory=0, slacks=0),
        transition=np.ascontiguousarray(np.hstack([dynamics.A, dynamics.B, dynamics.D])),
        network=network,
        trace=allocate_trace(network, 2),
        C=dynamics.C.copy(),
        scale=dynamics.scale.copy(),
        zeta=np.zeros(size + dynamics.s),
        next_state=np.zeros(n),
        jacobian=aligned_zeros(n, padded(size)),
    )


@inner
def place_under(model: ModelPoint, signals: Array, load: Array) -> None:
    """Set the exogenous signals (q,) and the load (n,) for the calls that follow."""
    set_conditions(model, 0, signals, load)


@shared
def predict(model: ModelPoint) -> None:
    """Take a step from the [x, u] that stands at the start of `model.zeta`."""
    advance(model.network, model, 0, model.zeta, model.trace, model.next_state)


@inlined
def predict_at(model: ModelPoint, x: Array, u: Array) -> None:
    copy(model.zeta[: model.u], x)
    copy(model.zeta[model.u : model.f], u)
    predict(model)


@shared
def linearise(model: ModelPoint) -> None:
    """Fill `jacobian` at the point of the last prediction. A ReLU on its kink gets slope ½."""
    network, last = model.network, len(model.network.widths) - 1
    values, slopes = model.trace.values[0], model.trace.slopes[0]
    for row in range(1, last):
        for j in range(network.kinked[row]):
            if values[row, j] == 0.0:
                slopes[row, j] = 0.5
    differentiate(network, slopes, last, 0, network.widths[last])
    for i in range(model.u):
        chain_rule(model, network.jacobian, i, model.jacobian[i])


@inlined
def first_kink(model: ModelPoint, z: Array, margin: float, gradient: Array) -> float:
    """Find the first ReLU that switches on the way from the last prediction to `z`.

    It must end more than `margin` of its size beyond its kink. Returns how far it is from the kink
    now, in that size, and fills in the `gradient` of its approach by `z / scale`; or returns −1.
    """
    network, trace = model.network, model.trace
    copy(trace.slopes[1], trace.slopes[0])
    copy(trace.intercepts[1], trace.intercepts[0])
    evaluate(network, model.bias[0], z, trace, 1, AFFINE)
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
    for j in range(len(model.scale)):
        gradient[j] = -network.jacobian[0, j] * model.scale[j] / (size if now > 0.0 else -size)
    return abs(now) / size
