"""The loss's gradient by every number of the problem, from a solution and its adjoint.

Let L be the Lagrangian, in the plan ζ and the multipliers. For a loss with gradient g by the plan,
the adjoint (δζ, δ multipliers) solves the optimality conditions' derivative with g on the right.
The loss's gradient by any θ is then ∂/∂θ of L's derivative along the adjoint. Each term of L is a
product such as `costate · transition ζ`, so each gradient is a sum of two outer products.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import add_scaled, clear, copy, dot
from nnmpc_torch.compiled.jit import inlined, inner, vectorised, view
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork, bias_of, neuron_array, pull, push
from nnmpc_torch.problem.stages import Stages, add_row, weight_at
from nnmpc_torch.support.checks import Array


class Sweep(Struct):
    """A solution, or its adjoint. A solver gives the first four fields, and sweeps fill the rest.

    Each activation is `slope·pre + free`. `rows` holds the rows' multipliers, and `pre_multipliers`
    those that act on pre-activations: of kinks, or of lines. `on_pre` and `on_post` are L's
    gradients by each neuron's input and output. `on_plan` is its gradient by ζ, whose state part is
    the costate.
    """

    plan: Array
    rows: Array
    free: Array
    pre_multipliers: Array
    pre: Array
    post: Array
    on_pre: Array
    on_post: Array
    on_plan: Array


class Gradients(Struct):
    """The gradients, summed over samples.

    A leading axis has one entry for each sample, or one for all. An empty array is not wanted.
    `sides` (…, 2, N, neurons) is the gradient by the neurons' bounds.
    """

    transition: Array
    layer_weights: Array
    layer_biases: Array
    weight: Array
    linear: Array
    bound: Array
    start: Array
    reference: Array
    offset: Array
    bias: Array
    sides: Array


def allocate(network: PackedNetwork, stages: Stages) -> Sweep:
    over_neurons = ("free", "pre_multipliers", "pre", "post", "on_pre", "on_post")
    return Sweep(
        plan=np.zeros_like(stages.reference),
        rows=np.zeros_like(stages.bound),
        on_plan=np.zeros_like(stages.reference),
        **{name: neuron_array(network, len(stages.bias)) for name in over_neurons},
    )


@inlined
def reset(sweep: Sweep) -> None:
    clear(sweep.rows)
    clear(sweep.free)
    clear(sweep.pre_multipliers)


@vectorised
def push_forward(
    network: PackedNetwork, stages: Stages, slopes: Array, sweep: Sweep, affine: float
) -> None:
    """Fill `pre`, `post` and the plan's f. An adjoint has `affine` 0, which drops the biases."""
    last = len(network.widths) - 1
    for k in range(len(stages.bias)):
        pre, post = sweep.pre[k], sweep.post[k]
        copy(post[0, : network.widths[0]], sweep.plan[k, stages.x : stages.slack])
        for row in range(1, last + 1):
            push(network, row - 1, post[row - 1], pre[row])
            bias, slope = bias_of(network, stages.bias[k], row - 1), slopes[k, row]
            for j in range(network.widths[row]):
                pre[row, j] += affine * bias[j]
                post[row, j] = slope[j] * pre[row, j] + sweep.free[k, row, j]
        copy(sweep.plan[k, stages.f :], pre[last, : network.widths[last]])


@vectorised
def pull_through_network(
    network: PackedNetwork, stages: Stages, slopes: Array, sweep: Sweep, k: int
) -> None:
    """Carry stage k's gradient by f, and its `pre_multipliers`, back to x and u."""
    last, here = len(network.widths) - 1, sweep.on_plan[k]
    on_pre, on_post = sweep.on_pre[k], sweep.on_post[k]
    copy(on_pre[last, : network.widths[last]], here[stages.f :])
    for row in range(last - 1, -1, -1):
        pull(network, row, on_pre[row + 1], on_post[row])
        for j in range(network.widths[row] if row > 0 else 0):
            on_pre[row, j] = slopes[k, row, j] * on_post[row, j] + sweep.pre_multipliers[k, row, j]
    add_scaled(here[stages.x :], 1.0, on_post[0], network.widths[0])


@inner
def pull_back(
    network: PackedNetwork,
    stages: Stages,
    slopes: Array,
    gain: Array,
    sweep: Sweep,
    given: Array,
    affine: float,
) -> None:
    """Fill the gradients of L. An adjoint has `affine` 0, and adds the loss's gradient `given`."""
    last, width = len(stages.bias), sweep.plan.shape[1]
    for k in range(last, -1, -1):
        here, weight = sweep.on_plan[k], weight_at(stages, k)
        for i in range(width):
            here[i] = affine * stages.linear[k, i] + (1.0 - affine) * given[k, i]
            for j in range(width):
                here[i] += 2.0 * weight[i, j] * (sweep.plan[k, j] - affine * stages.reference[k, j])
        for row in range(sweep.rows.shape[1]):
            if sweep.rows[k, row] != 0.0:
                add_row(stages.rows, row, sweep.rows[k, row], here)
        if k < last:
            for i in range(stages.u):
                add_scaled(here, sweep.on_plan[k + 1, i], stages.transition[i], width)
            pull_through_network(network, stages, slopes, sweep, k)
        # What is left on a free input is rounding, and with the feedback an unstable plant does
        # not amplify it. A held input's gain hands its gradient to the input before.
        for j in range(stages.u, min(stages.f, gain.shape[1])):
            add_scaled(here, here[j], gain[k, j], stages.u)


@view
def own(gradient: Array, sample: int) -> Array:
    """Return one sample's part of an array that has an entry for each sample, or one for all."""
    return gradient[min(sample, len(gradient) - 1)]


@vectorised
def _add_network(
    network: PackedNetwork, solution: Sweep, adjoint: Sweep, out: Gradients, k: int
) -> None:
    for layer in range(len(network.widths) - 1):
        post, change, width = solution.post[k, layer], adjoint.post[k, layer], network.widths[layer]
        for j in range(network.widths[layer + 1]):
            first, second = adjoint.on_pre[k, layer + 1, j], solution.on_pre[k, layer + 1, j]
            if first != 0.0 or second != 0.0:
                into = out.layer_weights[layer, j]
                for i in range(width):
                    into[i] += first * post[i] + second * change[i]
                out.layer_biases[layer, j] += first


@inner
def accumulate(
    network: PackedNetwork,
    stages: Stages,
    solution: Sweep,
    adjoint: Sweep,
    out: Gradients,
    sample: int,
) -> None:
    """Add one sample's gradients, once both have been swept."""
    last, width = len(stages.bias), solution.plan.shape[1]
    if len(out.start):
        add_scaled(own(out.start, sample), 1.0, adjoint.on_plan[0], stages.u)
    for k in range(last + 1):
        zeta = solution.plan[k]
        change = adjoint.plan[k]
        weight = weight_at(stages, k)
        for i in range(width):
            if len(out.weight):
                weights = own(out.weight, sample)
                into = weights[len(weights) - 1 if k == last else min(k, len(weights) - 2), i]
                add_scaled(into, 2.0 * change[i], zeta, width)
                add_scaled(into, -2.0 * change[i], stages.reference[k], width)
            if len(out.reference):
                own(out.reference, sample)[k, i] -= 2.0 * dot(weight[i], change, width)
        if len(out.linear):
            add_scaled(own(out.linear, sample)[k], 1.0, change, width)
        if len(out.bound):
            add_scaled(own(out.bound, sample)[k], -1.0, adjoint.rows[k], adjoint.rows.shape[1])
        if k == last:
            break
        for i in range(len(out.transition)):
            add_scaled(out.transition[i], adjoint.on_plan[k + 1, i], zeta, width)
            add_scaled(out.transition[i], solution.on_plan[k + 1, i], change, width)
        if len(out.offset):
            add_scaled(own(out.offset, sample)[k], 1.0, adjoint.on_plan[k + 1], stages.u)
        if len(out.bias):
            add_scaled(own(out.bias, sample)[k], 1.0, adjoint.on_pre[k, 1], network.widths[1])
        if len(out.layer_weights):
            _add_network(network, solution, adjoint, out, k)
