"""Gauss–Newton SQP on the true network.

Line-searched steps cross many kinks at once, but can cycle at one. So when they stall, the plan
walks instead: it takes the optimum of its own linear region, and steps across the kinks that bind.
The cost falls at every move, and a plan that no crossing improves is a local optimum.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.jit import inlined, shared
from nnmpc_torch.network.packed import (
    FRESH,
    KEEP_KINKS,
    PackedNetwork,
)
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.qp.program import DUAL_FIRST
from nnmpc_torch.solvers.sqp import log_rows
from nnmpc_torch.solvers.sqp.damping import damp
from nnmpc_torch.solvers.sqp.steps import (
    CRAWLED,
    FAILED,
    GAINED,
    SETTLED,
    STUCK,
    TRACED,
    linearise_at,
    restore_feasibility,
    take_step,
)
from nnmpc_torch.solvers.sqp.subproblem import (
    Subproblem,
    solve_in_region,
    solve_qp,
)
from nnmpc_torch.solvers.sqp.trials import try_plan
from nnmpc_torch.solvers.sqp.workspace import (
    Sqp,
    accept,
    converged_gain,
    cost_scale,
    gain_needed,
    is_damped,
    is_spent,
    log_current,
    settle,
)
from nnmpc_torch.support.checks import Array


@inlined
def _cross_kinks(network: PackedNetwork, subproblem: Subproblem) -> bool:
    """Flip the neurons at whose kinks the QP's point lies, and return whether any binds."""
    binding = False
    for place in range(subproblem.qp.active):
        binding |= subproblem.qp.ids[place] < 0
    # Neurons that share a kink must cross together, so all that are on one do.
    for k in range(len(subproblem.trace.values) if binding else 0):
        for row in range(1, len(network.widths) - 1):
            values, on = subproblem.trace.values[k, row], subproblem.trace.slopes[k, row]
            for j in range(network.kinked[row]):
                if abs(values[j]) <= 10 * settings.SQP_KINK_TOLERANCE * abs(
                    network.size[row - 1, j]
                ):
                    on[j] = 1.0 - on[j]
    return binding


@inlined
def _move_in_region(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, value: float
) -> int:
    """Move to the optimum of the QP that is confined to a linear region, which costs `value`."""
    if network.smooth_neurons:  # the region's optimum takes several steps
        return take_step(network, stages, work, start, value, 1.0)
    qp, lq = work.subproblem.qp, work.subproblem.lq
    cost, scaled_violation = try_plan(network, stages, work, start, qp.point, lq.gain, 0)
    if scaled_violation > TOLERANCE:
        return FAILED
    accept(work, cost, scaled_violation)
    work.step_length = 1.0
    return SETTLED


@inlined
def _walk_across_kinks(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> int:
    """Go to the optimum of one linear region after another, and return why the walk stopped."""
    subproblem, before = work.subproblem, np.inf
    no_gain = converged_gain(network)
    for move in range(work.most_moves):
        if expired(deadline) or is_spent(work):
            return stops.NO_PROGRESS
        first = TRACED if work.traced and not network.smooth_neurons else FRESH
        linearise_at(network, stages, work, work.current, KEEP_KINKS if move > 0 else first, True)
        value = solve_in_region(network, stages, subproblem, DUAL_FIRST, deadline)
        ending = FAILED
        if value < np.inf:
            ending = _move_in_region(network, stages, work, start, value)
        log_current(work, log_rows.KINK_WALK)
        if ending == FAILED:
            return stops.NO_PROGRESS
        if GAINED <= ending <= CRAWLED:
            continue
        if not (
            work.cost < before - no_gain * cost_scale(work) and _cross_kinks(network, subproblem)
        ):
            settle(work)
            return stops.CONVERGED
        before = work.cost
    return stops.MAX_ITERATIONS


@shared
def run_sqp(
    network: PackedNetwork, stages: Stages, work: Sqp, start: Array, deadline: float
) -> None:
    """Go from `current`, which need not be feasible, to a local optimum."""
    work.penalty, work.stop = 0.0, stops.NO_PROGRESS
    for step in range(settings.SQP_MOST_STEPS + settings.SQP_LAST_RESTORATIONS):
        if not work.cost < np.inf or expired(deadline) or is_spent(work):
            return
        linearise_at(network, stages, work, work.current, TRACED if work.traced else FRESH, False)
        if is_damped(work):
            damp(stages, work.subproblem, work.strays)
        ending = STUCK
        if step < settings.SQP_MOST_STEPS:
            allowed_loss = gain_needed(work) * cost_scale(work)
            value = solve_qp(stages, work.subproblem, allowed_loss, deadline)
            ending = (
                take_step(network, stages, work, start, value, 1.0) if value < np.inf else STUCK
            )
        if ending == STUCK and work.scaled_violation > TOLERANCE:
            restored = restore_feasibility(network, stages, work, start, deadline)
            log_current(work, log_rows.RESTORATION)
            if restored:
                continue
            break
        if ending == SETTLED:
            settle(work)
        log_current(work, log_rows.GAUSS_NEWTON)
        if ending == SETTLED:
            return
        if ending != GAINED and work.scaled_violation <= TOLERANCE:
            break
    work.stop = _walk_across_kinks(network, stages, work, start, deadline)
