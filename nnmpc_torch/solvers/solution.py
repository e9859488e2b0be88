"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from nnmpc_torch.problem import Layout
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
        cost: the cost of `inputs`, rolled out through the true network.
        violation: the worst constraint violation of that rollout, soft ones included, in the
            constraint's own units.
        least_violating: only where there is no plan, and `u` is None: the first input (m,) of the
            plan that was found to break the limits least. It keeps the input limits, but its plan
            does NOT hold, by `violation`. "lr" and "elr" have none.
        lower_bound: a proved bound on the global optimum, where the method has one.
        gap: `(cost − lower_bound) / max(|cost|, gap_floor)`, if the plan holds on the network.
        nodes: how many relaxations `anytime` solved.
        iterations: how often SQP linearised the network; for `lr` and `elr`, the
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

    def __getstate__(self) -> dict[str, Any]:
        # The fields themselves, so that a pickle depends on no layout of ours.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


_new, _set_fields = object.__new__, vars(Solution)["__dict__"].__set__


def solution_with(fields: dict[str, Any]) -> Solution:
    """Build one in a fraction of the time of the constructor, which sets the fields one by one.

    `fields["_plan"]` may stand for the plan's arrays: it is a record and its `PlanShape`.
    """
    solution = _new(Solution)
    _set_fields(solution, fields)
    return solution


class PlanShape(NamedTuple):
    """The layout of a record: one vector that holds u, inputs, states and corrections."""

    horizon: int
    n: int
    m: int
    has_gain: bool  # without one, there are no corrections

    @classmethod
    def of(cls, layout: Layout, has_gain: bool = True) -> PlanShape:
        return cls(layout.horizon, layout.n, layout.m, has_gain)

    @property
    def size(self) -> int:
        return (2 * self.horizon + 1) * self.m + (self.horizon + 1) * self.n

    def split(self, record: Array) -> dict[str, Array]:
        """Return views of the parts after u."""
        horizon, n, m, _ = self
        states, corrections = (horizon + 1) * m, len(record) - horizon * m
        return {
            "inputs": record[m:states].reshape(horizon, m),
            "states": record[states:corrections].reshape(horizon + 1, n),
            "corrections": record[corrections:].reshape(horizon, m),
        }


class _FromRecord:
    """A field that is cut from the record when it is first read. Most loops read only `u`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, solution: Solution | None, _owner: type) -> Array | None:
        if solution is None or "_plan" not in (own := vars(solution)):
            return None
        record, shape = own["_plan"]
        own.update(shape.split(record))
        if not shape.has_gain:
            own["corrections"] = None
        return own[self._name]


for _name in ("inputs", "states", "corrections"):
    setattr(Solution, _name, _FromRecord(_name))
