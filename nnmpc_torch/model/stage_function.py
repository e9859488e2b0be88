"""The compiled step of the model, which the estimator, the target search and the solvers share.

A stage's vector is `ζ = [previous input, x, u, slacks, f]`. The previous input and the slacks are
there only if a problem needs them. The step is

    f = network(x, u),    [previous input, x]⁺ = transition ζ + offset.

Exogenous signals and a load change only the offset, and the bias of the network's first layer.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.compiled.dense import copy_padded, copy_part, dot
from nnmpc_torch.compiled.jit import inlined
from nnmpc_torch.compiled.lanes import LANES, load, load_part, store_part, total, with_padding
from nnmpc_torch.compiled.matrices import accumulate
from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network.packed import FRESH, PackedNetwork, Trace, evaluate
from nnmpc_torch.support.checks import Array


class StageFunction(Struct):
    """The step at each of several stages. `x`, `u`, `slack` and `f` say where those start in ζ.

    Under the signals d, a stage's `offset` is `load + E d`, and its `bias` is
    `own_bias + d signal_weight`. `unusual` says that some stage's signals leave their box.
    """

    x: int
    u: int
    slack: int
    f: int
    transition: Array
    offset: Array
    bias: Array
    E: Array
    own_bias: Array
    signal_weight: Array
    signal_lower: Array
    signal_upper: Array
    unusual: bool = variable(default=False)


def stage_arrays(dynamics: Dynamics, stages: int, memory: int, slacks: int) -> dict[str, Any]:
    """Return the fields of a `StageFunction` but for `transition`, as `dynamics` stands.

    `memory` and `slacks` are the sizes of the previous input and of the slacks in ζ.
    """
    n, m, first = dynamics.n, dynamics.m, dynamics.whole.layers[0]
    offset = np.zeros((stages, memory + n))
    offset[:, memory:] = dynamics.state_offset
    bias = dynamics.chain.layers[0].bias
    return {
        "x": memory,
        "u": memory + n,
        "slack": memory + n + m,
        "f": memory + n + m + slacks,
        "offset": offset,
        "bias": with_padding(bias[None].repeat(stages, axis=0)),
        "E": dynamics.E.copy(),
        "own_bias": with_padding(first.bias),
        "signal_weight": with_padding(first.weight[:, n + m :].T),
        "signal_lower": dynamics.exogenous_lower.copy(),
        "signal_upper": dynamics.exogenous_upper.copy(),
    }


def model_places(function: StageFunction, dynamics: Dynamics) -> list[tuple[Array, Array]]:
    """Pair each part of `function` that is a copy of the model's numbers with its original.

    The rest of what depends on those, `set_conditions` works out.
    """
    rows, first = function.transition[function.x :], dynamics.whole.layers[0]
    width = len(first.bias)
    return [
        (rows[:, function.x : function.u], dynamics.A),
        (rows[:, function.u : function.slack], dynamics.B),
        (rows[:, function.f :], dynamics.D),
        (function.E, dynamics.E),
        (function.own_bias[:width], first.bias),
        (function.signal_weight[:, :width], first.weight[:, dynamics.n + dynamics.m :].T),
    ]


@inlined
def set_conditions(function: StageFunction, k: int, signals: Array, load: Array) -> None:
    """Put stage k under these exogenous signals (q,), and add the first n of `load` to x⁺."""
    bias = function.bias[k]
    copy_padded(bias, function.own_bias, len(bias))
    for j in range(len(signals)):
        accumulate(bias, signals[j], function.signal_weight[j], len(bias))
        if not function.signal_lower[j] <= signals[j] <= function.signal_upper[j]:
            function.unusual = True
    for i in range(len(function.E)):
        function.offset[k, function.x + i] = load[i] + dot(function.E[i], signals, len(signals))


@inlined
def advance(
    network: PackedNetwork, function: StageFunction, k: int, zeta: Array, trace: Trace, out: Array
) -> None:
    """Fill in the f of stage k's vector ζ, and put the next [previous input, x] into `out`."""
    evaluate(network, function.bias[k], zeta[function.x :], trace, k, FRESH)
    for j in range(len(zeta) - function.f):
        zeta[function.f + j] = trace.values[k, len(network.widths) - 1, j]
    whole = len(zeta) - len(zeta) % LANES
    rest = load_part(zeta, whole, len(zeta))
    for i in range(function.u):
        row = function.transition[i]
        lanes = rest * load_part(row, whole, len(zeta))
        for j in range(0, whole, LANES):
            lanes += load(row, j) * load(zeta, j)
        out[i] = function.offset[k, i] + total(lanes)


@inlined
def chain_rule(function: StageFunction, jacobian: Array, i: int, out: Array) -> None:
    """Put into `out` the gradient of the next state's entry i by the entries of ζ before f.

    `jacobian` is that of f by [x, u].
    """
    row, inputs = function.transition[i], function.slack - function.x
    copy_part(out, row, function.f)
    for j in range(0, inputs, LANES):
        lanes = load_part(row[function.x :], j, inputs)
        for output in range(len(row) - function.f):
            lanes += row[function.f + output] * load_part(jacobian[output], j, inputs)
        store_part(out[function.x :], j, inputs, lanes)
