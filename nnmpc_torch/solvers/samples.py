"""Loops over the samples of a batch, so that a thread takes the GIL once and not for each."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner, kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import TOLERANCE, Stages, roll_out
from nnmpc_torch.solvers.sensitivity.curvature import Curvature, differentiate
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients, own
from nnmpc_torch.solvers.sqp.starts import find_plan
from nnmpc_torch.solvers.sqp.subproblem import Subproblem
from nnmpc_torch.solvers.sqp.workspace import COLD, GIVEN, Sqp
from nnmpc_torch.support.checks import Array

Indices = NDArray[np.int64]


class Samples(Struct):
    """The parts of `Stages` that may vary, each with a leading axis: for the samples, or of 1.

    `guess` holds inputs (N, m) likewise, or is empty. The results are `plans`, which is zero where
    `ok` is, and `differentiated`.
    """

    weight: Array
    linear: Array
    bound: Array
    reference: Array
    offset: Array
    bias: Array
    unusual: Indices
    start: Array
    guess: Array
    plans: Array
    ok: Indices
    differentiated: Indices


@inner
def load_stages(stages: Stages, samples: Samples, sample: int) -> None:
    copy(stages.weight, own(samples.weight, sample))
    copy(stages.linear, own(samples.linear, sample))
    copy(stages.bound, own(samples.bound, sample))
    copy(stages.reference, own(samples.reference, sample))
    copy(stages.offset, own(samples.offset, sample))
    bias = own(samples.bias, sample)
    for k in range(len(bias)):
        copy(stages.bias[k, : bias.shape[1]], bias[k])
    stages.unusual = samples.unusual[min(sample, len(samples.unusual) - 1)] != 0


@kernel
def load(stages: Stages, samples: Samples, sample: int) -> None:
    """Put one sample's numbers into `stages`."""
    load_stages(stages, samples, sample)


@inlined
def _take_guess(
    network: PackedNetwork, stages: Stages, work: Sqp, samples: Samples, sample: int
) -> int:
    """Roll a sample's guess out into `work.guide`, and return where SQP starts from.

    A guess may be a plan for this step or for the one before, so both readings are tried.
    """
    if not len(samples.guess):
        return COLD
    guess = own(samples.guess, sample)
    start = samples.start[sample]
    last = len(stages.bias) - 1
    for k in range(last + 1):
        for j in range(guess.shape[1]):
            if not np.isfinite(guess[k, j]):
                return COLD
    least_scaled_violation = least_cost = np.inf
    work.traced_stamp = -1
    for shift in range(2):
        for k in range(last + 1):
            copy(work.current[k, stages.u : stages.slack], guess[min(k + shift, last)])
        cost, scaled_violation = roll_out(
            network, stages, start, work.current, work.feedback, last + 1, work.trial, work.trace
        )
        scaled_violation = max(scaled_violation, TOLERANCE)
        if scaled_violation < least_scaled_violation or (
            scaled_violation == least_scaled_violation and cost < least_cost
        ):
            least_scaled_violation, least_cost = scaled_violation, cost
            copy(work.guide, work.trial)
    return GIVEN if least_cost < np.inf else COLD


@kernel
def take_guess(
    network: PackedNetwork, stages: Stages, work: Sqp, samples: Samples, sample: int
) -> int:
    """Return where this sample's SQP starts from. If that is GIVEN, `work.guide` is its guess."""
    return _take_guess(network, stages, work, samples, sample)


@kernel
def solve_each_locally(
    network: PackedNetwork, stages: Stages, work: Sqp, samples: Samples, share: Indices
) -> None:
    for place in range(len(share)):
        sample = share[place]
        load_stages(stages, samples, sample)
        origin = _take_guess(network, stages, work, samples, sample)
        find_plan(network, stages, work, samples.start[sample], origin, np.inf)
        if origin == GIVEN and work.best_cost == np.inf:
            find_plan(network, stages, work, samples.start[sample], COLD, np.inf)
        if work.best_cost < np.inf:
            copy(samples.plans[sample], work.best)
            samples.ok[sample] = 1


@kernel
def differentiate_each(
    network: PackedNetwork,
    stages: Stages,
    subproblem: Subproblem,
    work: Curvature,
    samples: Samples,
    share: Indices,
    upstream: Array,
    out: Gradients,
) -> None:
    for place in range(len(share)):
        sample = share[place]
        load_stages(stages, samples, sample)
        samples.differentiated[sample] = differentiate(
            network, stages, subproblem, work, samples.plans[sample], upstream[sample], out, sample
        )
