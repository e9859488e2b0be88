"""The linear relaxation over samples of a batch that share the neuron bounds in its workspace."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.network.packed import PackedNetwork, Trace
from nnmpc_torch.problem.stages import Stages, roll_out
from nnmpc_torch.solvers import stops
from nnmpc_torch.solvers.relaxation.interior_point import InteriorPoint, Iterate, iterate
from nnmpc_torch.solvers.samples import Indices, Samples, load_stages
from nnmpc_torch.solvers.sensitivity.adjoint import Adjoint, differentiate
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.support.checks import Array


class Iterates(Struct):
    """What each sample's derivative needs besides its plan, if it is marked as `known`."""

    slack: Array
    dual: Array
    hidden: Array
    known: Indices


def allocate(like: Iterate, count: int) -> Iterates:
    names = "slack", "dual", "hidden"
    parts = {name: np.zeros((count, len(getattr(like, name)))) for name in names}
    return Iterates(**parts, known=np.zeros(count, np.int64))


@kernel
def keep(best: Iterate, kept: Iterates, sample: int) -> None:
    copy(kept.slack[sample], best.slack)
    copy(kept.dual[sample], best.dual)
    copy(kept.hidden[sample], best.hidden)
    kept.known[sample] = 1


@kernel
def relax_each(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    trace: Trace,
    samples: Samples,
    share: Indices,
    accuracy: float,
    kept: Iterates,
) -> None:
    """Solve the relaxation of each sample of `share`, and keep what its derivative needs."""
    for place in range(len(share)):
        sample = share[place]
        start, plan, best = samples.start[sample], samples.plans[sample], work.best.plan
        load_stages(stages, samples, sample)
        if iterate(network, stages, work, start, accuracy, np.inf)[0] == stops.CONVERGED:
            # The rollout clips away what the tolerance left beyond an input limit.
            roll_out(network, stages, start, best, trace.values, len(best), plan, trace)
            for k in range(len(best)):
                copy(best[k, stages.u : stages.slack], plan[k, stages.u : stages.slack])
            copy(plan, best)
            keep(work.best, kept, sample)
            samples.ok[sample] = 1


@kernel
def differentiate_each(
    network: PackedNetwork,
    stages: Stages,
    work: InteriorPoint,
    found: Adjoint,
    samples: Samples,
    share: Indices,
    loads: bool,
    kept: Iterates,
    upstream: Array,
    out: Gradients,
) -> None:
    """Add to `out` the gradients of each sample of `share`.

    Without `loads`, the caller has put the one sample of `share` into `stages`.
    """
    for place in range(len(share)):
        sample, best = share[place], work.best
        if loads:
            load_stages(stages, samples, sample)
        copy(best.plan, samples.plans[sample])
        copy(best.slack, kept.slack[sample])
        copy(best.dual, kept.dual[sample])
        copy(best.hidden, kept.hidden[sample])
        samples.differentiated[sample] = kept.known[sample] != 0 and differentiate(
            network, stages, work, found, upstream[sample], out, sample
        )
