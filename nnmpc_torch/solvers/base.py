"""What the solvers of all methods share: their setup, their result and their interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.program import MixedSolver
from nnmpc_torch.solvers.iteration_log import LOGGER
from nnmpc_torch.solvers.samples import Indices, Samples
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.solvers.solution import Status, StopReason
from nnmpc_torch.support.checks import Array

Memos = TypeVar("Memos")  # what a solver keeps from the solve of a batch for its derivatives


@dataclass(frozen=True, eq=False)
class Setup:
    """What a solver is built from. `bounds` None stands for reachable bounds.

    `thorough` spends more on each solve, so that its derivative is accurate. `timed` says that
    solves have a deadline.
    """

    dynamics: Dynamics
    network: PackedNetwork
    bounds: Bounds | None
    gap: float
    gap_floor: float
    max_nodes: int | None
    max_iterations: int | None
    mixed: MixedSolver
    thorough: bool = False
    timed: bool = False

    @property
    def multiplications(self) -> int:
        """The number of multiplications in one pass through the network."""
        return sum(int(np.count_nonzero(layer.weight)) + 1 for layer in self.dynamics.chain)

    def relative_gap(self, cost: float, lower_bound: float) -> float:
        return max(cost - lower_bound, 0.0) / max(abs(cost), self.gap_floor)


class Result(NamedTuple):
    """The outcome of a solve.

    `plan` holds the method's own stages, and `rollout` those of the true network. Both belong to
    the solver, and its next solve overwrites them. With no plan, `rollout` may be the least
    violating one that was found.
    """

    status: Status
    stop_reason: StopReason
    iterations: int = 0
    plan: Array | None = None
    rollout: Array | None = None
    objective: float | None = None
    cost: float | None = None
    violation: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    nodes: int = 0


class PlanBuffers(Struct):
    """The arrays through which a loop and its solver exchange plans.

    Attributes:
        plan, rollout: as in `Result`. Before a warm solve, `plan` holds that of the step before.
        gain: the feedback along that plan: `gain[k, j, i]` is from entry i of ζ to entry j.
        feedback: the same for the loop's own gains, which steer the shifted plan.
    """

    plan: Array
    rollout: Array
    gain: Array
    feedback: Array


class Solver(ABC, Generic[Memos]):
    """Holds the workspace for problems of one shape. Building it compiles its kernels."""

    # Whether it keeps nothing that follows from the model's numbers, so that they may change.
    follows_the_model = False

    def __init__(self, setup: Setup, stages: Stages) -> None:
        self.setup = setup

    @property
    @abstractmethod
    def buffers(self) -> PlanBuffers:
        """The solver's own arrays, which stay in place for as long as it lives."""

    @abstractmethod
    def solve(self, stages: Stages, start: Array, warm: bool, deadline: float) -> Result:
        """Solve from `start` = [previous input, x].

        `warm` says that the last solve was the step before. `deadline` is a reading of
        `time.perf_counter`.
        """

    @abstractmethod
    def iteration_table(self) -> list[str]:
        """Return the lines of a table of the last solve's iterations."""

    def log_solve(self, method: str, result: Result) -> None:
        """Log the last solve's iterations and its `result`, as one message."""
        numbers = {
            "cost": result.cost,
            "violation": result.violation,
            "lower bound": result.lower_bound,
            "gap": result.gap,
            "nodes": result.nodes or None,
            "iterations": result.iterations,
        }
        summary = [f"{name} {value:.9g}" for name, value in numbers.items() if value is not None]
        heading = f"{method}: {result.status}, stopped by {result.stop_reason}"
        LOGGER.debug("\n".join([heading, *self.iteration_table(), ", ".join(summary)]))

    @abstractmethod
    def memos(self, count: int) -> Memos:
        """Return room for what the derivatives of `count` samples need, besides their plans."""

    @abstractmethod
    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: Memos) -> None:
        """Put the plans of a share of a batch, at their most exact, into `samples`."""

    @abstractmethod
    def differentiate_each(
        self,
        stages: Stages,
        samples: Samples,
        share: Indices,
        memos: Memos,
        upstream: Array,
        out: Gradients,
    ) -> None:
        """Add to `out` for a loss's gradient by each plan, and mark those `differentiated`."""

    def memory(self) -> dict[str, Any]:
        """Return what the solver carries from one step of a loop to the next, besides the plan."""
        return {}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take back what `memory` returned, or any part of it."""
