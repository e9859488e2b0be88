"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from nnmpc_torch.support.checks import Array


class Status(StrEnum):
    """How a solve ended."""

    OPTIMAL = "optimal"  # the method's own problem is solved, to tolerance
    FEASIBLE = "feasible"  # a checked plan, not proved best
    INFEASIBLE = "infeasible"  # it is proved that there is no plan
    FAILED = "failed"  # no plan, and no proof


class StopReason(StrEnum):
    """Why a solve stopped. Kernels give its place in this list."""

    CONVERGED = "converged"  # to a local optimum, or to the relaxation's
    GAP_CLOSED = "gap_closed"
    INFEASIBLE = "infeasible"
    MAX_ITERATIONS = "max_iterations"
    MAX_NODES = "max_nodes"
    TIME_LIMIT = "time_limit"
    MEMORY_LIMIT = "memory_limit"
    NO_PROGRESS = "no_progress"  # no step helped, or the numbers broke down


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """One solve. Without a plan, the arrays and most numbers are None.

    Attributes:
        status: see `Status`.
        u: the input to apply, (m,).
        inputs: the planned inputs, (N, m).
        states: the method's own prediction, (N + 1, n).
        corrections: `c = u − u* − K (x − x*)`, (N, m); None where there is no gain K.
        objective: the value of the method's own problem.
        cost: the cost of `inputs`, replayed through the true network.
        violation: the worst constraint violation of that replay, soft ones included, in the
            constraint's own units.
        lower_bound: a proved bound on the global optimum, where the method has one.
        gap: `(cost − lower_bound) / max(|cost|, gap_floor)`, if the plan holds on the network.
        nodes: how many relaxations `anytime` solved.
        iterations: how often the descent linearised the network; for `lr` and `elr`, the
            interior-point steps.
        stop_reason: "converged", "gap_closed", "infeasible", "max_iterations", "max_nodes",
            "time_limit", "memory_limit" or "no_progress".
        solve_time: wall seconds of the whole call.
    """

    status: Status
    u: Array | None = None
    inputs: Array | None = None
    states: Array | None = None
    corrections: Array | None = None
    objective: float | None = None
    cost: float | None = None
    violation: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    nodes: int = 0
    iterations: int = 0
    stop_reason: StopReason = StopReason.NO_PROGRESS
    solve_time: float = 0.0
