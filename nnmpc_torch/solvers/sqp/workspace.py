"""The workspace of SQP, and what all of its steps ask of it.

A plan's scaled violation is the worst excess of a hard row, divided by that row's typical size.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import inlined, inner
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.network.packed import (
    PackedNetwork,
    Trace,
    allocate_trace,
)
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings, stops
from nnmpc_torch.solvers.iteration_log import IterationLog, allocate_log, claim_row
from nnmpc_torch.solvers.sqp import log_rows
from nnmpc_torch.solvers.sqp.damping import Strays, allocate_strays
from nnmpc_torch.solvers.sqp.subproblem import (
    Subproblem,
    allocate_subproblem,
)
from nnmpc_torch.support.checks import Array

# Where the first guess comes from. The last two are `guide`: GIVEN is a whole plan, and ANOTHER
# need not obey the dynamics, and competes with the best plan so far.
COLD, SHIFTED, GIVEN, ANOTHER = range(4)


class Sqp(Struct):
    """The workspace of SQP. `current` is the iterate, and `best` the cheapest plan that holds.

    A `guide` is rolled out into `trial`, which leaves `trace`. Until there is a `best`, `nearest`
    is the plan with the least scaled violation. `guess` is the first guide of a solve. With
    `has_dear_rollouts`, the biases and the weights' stamp that `trace` was made with are noted.

    `last_miss` is the most by which the last rollout missed an active hard row of its QP, in that
    row's typical size. `allowed` keeps the QP's bounds while corrections tighten them.

    `feedback` is laid out like the Riccati gains: its last is the terminal feedback, and the others
    steer the fallback along the shifted plan. `guesses` holds fixed inputs between 0 and 1, for
    restarts.

    `most_moves` limits the walk across kinks. A run ends once a step gains less than `least_gain`
    of the cost, unless it is `for_proof`: a gap can close only on a plan that has converged.
    """

    subproblem: Subproblem
    best: Array
    current: Array
    guide: Array
    guess: Array
    trial: Array
    nearest: Array
    allowed: Array
    trace: Trace
    traced_bias: Array
    feedback: Array
    guesses: Array
    strays: Strays
    log: IterationLog
    most_moves: int
    max_iterations: int  # 0 for no cap
    least_gain: float
    has_dear_rollouts: int
    for_proof: bool = variable(default=False)
    best_cost: float = variable(default=np.inf)
    stationary: bool = variable(default=False)  # whether `best` is a local optimum
    cost: float = variable(default=np.inf)  # of `current`
    scaled_violation: float = variable(default=np.inf)  # of `current`
    least_scaled_violation: float = variable(default=np.inf)
    traced_stamp: int = variable(default=-1)
    traced: bool = variable(default=False)  # whether `trace` is that of `current`
    corrected: bool = variable(default=False)  # whether the QP's rows were moved for `trial`
    last_miss: float = variable(default=0.0)
    step_length: float = variable(default=0.0)  # of this iteration; 0 until a step is taken
    penalty: float = variable(default=0.0)  # on the scaled violation, in the merit
    floor: float = variable(default=0.0)  # no plan costs less
    price_size: float = variable(default=0.0)  # the typical size of what prices add to the cost
    iterations: int = variable(default=0)
    stop: int = variable(default=stops.NO_PROGRESS)


def allocate(
    network: PackedNetwork,
    stages: Stages,
    most_moves: int,
    max_iterations: int | None,
    least_gain: float,
) -> Sqp:
    count, width = stages.reference.shape
    multiplications = network.widths[1:] @ network.widths[:-1]
    guesses = np.random.default_rng(0).uniform(size=(settings.SQP_RESTARTS, count, width))
    guesses[:3] = np.reshape([0.5, 0.0, 1.0], (3, 1, 1))  # the middle, and both ends
    guesses[3:7] = guesses[3:7, :1].round()  # corners, held over the whole horizon
    return Sqp(
        subproblem=allocate_subproblem(network, stages),
        **zeros((count, width), "best", "current", "guide", "guess", "trial", "nearest"),
        allowed=np.zeros_like(stages.bound),
        trace=allocate_trace(network, count - 1),
        traced_bias=np.zeros_like(stages.bias),
        feedback=np.zeros((count, width, width)),
        guesses=guesses,
        strays=allocate_strays(stages),
        log=allocate_log(len(log_rows.HEADER)),
        most_moves=most_moves,
        max_iterations=max_iterations or 0,
        least_gain=least_gain,
        has_dear_rollouts=int(multiplications > settings.SQP_DEAR_ROLLOUT * stages.slack**3),
    )


@inlined
def gain_needed(work: Sqp) -> float:
    """Return the relative gain below which this run stops early, or 0."""
    return 0.0 if work.for_proof else work.least_gain


@inlined
def is_inexact(work: Sqp) -> bool:
    """Return whether the run may end early, so that its steps must be made to hold at once."""
    return work.max_iterations > 0 or gain_needed(work) > 0.0


@inlined
def is_damped(work: Sqp) -> bool:
    return work.max_iterations > 0 and work.iterations <= settings.DAMPED_ITERATIONS


@inlined
def is_spent(work: Sqp) -> bool:
    """Return whether the cap on iterations is reached."""
    return 0 < work.max_iterations <= work.iterations


@inlined
def cost_scale(work: Sqp) -> float:
    """Return the scale against which a change in cost is judged. Prices may cancel in a cost."""
    return abs(work.cost) + work.price_size


@inlined
def converged_gain(network: PackedNetwork) -> float:
    """Return the relative gain below which SQP has converged."""
    if network.smooth_neurons:
        return settings.SQP_CONVERGED_GAIN_SMOOTH
    return settings.SQP_CONVERGED_GAIN


@inner
def log_plan(work: Sqp, kind: int, cost: float, scaled_violation: float) -> None:
    """Add a row to the log. Only an iteration has a step length and active rows."""
    row, is_iteration = work.log.rows[claim_row(work.log)], kind >= log_rows.GAUSS_NEWTON
    row[log_rows.ITERATION] = work.iterations
    row[log_rows.KIND] = kind
    row[log_rows.COST] = cost
    row[log_rows.VIOLATION] = scaled_violation
    row[log_rows.STEP_LENGTH] = work.step_length if is_iteration else np.nan
    row[log_rows.ACTIVE_ROWS] = work.subproblem.qp.active if is_iteration else np.nan
    row[log_rows.BEST_COST] = work.best_cost


@inlined
def log_current(work: Sqp, kind: int) -> None:
    """Log the iterate. A Gauss–Newton step that was taken after a correction is marked so."""
    if kind == log_rows.GAUSS_NEWTON and work.corrected and work.step_length == 1.0:
        kind = log_rows.CORRECTED
    log_plan(work, kind, work.cost, work.scaled_violation)


@inlined
def accept(work: Sqp, cost: float, scaled_violation: float) -> None:
    """Make `trial` the iterate."""
    copy(work.current, work.trial)
    work.cost, work.scaled_violation, work.traced = cost, scaled_violation, True


@inner
def settle(work: Sqp) -> None:
    """Take `current` as a local optimum. It becomes `best` if it holds and is as cheap."""
    is_as_cheap = work.cost <= work.best_cost + settings.SQP_SAME_COST * cost_scale(work) + 1e-20
    if work.scaled_violation <= TOLERANCE and is_as_cheap:
        copy(work.best, work.current)
        work.best_cost, work.stationary = work.cost, True
