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
    NOT_CLOSING = "not_closing"  # with no budget given, the gap was not on course to close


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
        least_violating: only where there is no plan, and `u` is None: the first input (m,) of the
            plan that was found to break the limits least. It keeps the input limits, but its plan
            does NOT hold, by `violation`. "lr" and "elr" have none.
        lower_bound: a proved bound on the global optimum, where the method has one.
        gap: `(cost − lower_bound) / max(|cost|, gap_floor)`, if the plan holds on the network.
        nodes: how many relaxations `anytime` solved.
        iterations: how often the descent linearised the network; for `lr` and `elr`, the
            interior-point steps.
        stop_reason: "converged", "gap_closed", "infeasible", "max_iterations", "max_nodes",
            "time_limit", "memory_limit", "no_progress" or "not_closing".
        solve_time: wall seconds of the whole call.
        model_error: only under `uncertainty`, from a loop's second solve on: this solve's state
            minus the model's prediction of it at the last, (n,).
        error_outside: whether that left the box, so that the last plan's guarantee was void.
    """

    status: Status
    u: Array | None = None
    inputs: Array | None = None
    states: Array | None = None
    corrections: Array | None = None
    objective: float | None = None
    cost: float | None = None
    violation: float | None = None
    least_violating: Array | None = None
    lower_bound: float | None = None
    gap: float | None = None
    nodes: int = 0
    iterations: int = 0
    stop_reason: StopReason = StopReason.NO_PROGRESS
    solve_time: float = 0.0
    model_error: Array | None = None
    error_outside: bool = False


class _FromStages:
    """A field that a solve leaves out, to be cut from its stages when it is first read.

    Most loops read only `u`, and these would take a fifth of the fastest solve.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, solution: Solution | None, _owner: type) -> Array | None:
        if solution is None:
            return None
        own = vars(solution)
        plan, reference, gain, x, u = own["_stages"]
        own["inputs"], own["states"], own["corrections"] = plan[:-1, u], plan[:, x], None
        if gain is not None:
            error = plan[:-1] - reference[:-1]
            own["corrections"] = error[:, u] - error[:, x] @ gain.T
        return own[self._name]


for _name in ("inputs", "states", "corrections"):
    setattr(Solution, _name, _FromStages(_name))
