"""What all methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.packed import PackedNetwork
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.program import MixedSolver
from nnmpc_torch.solvers.samples import Indices, Samples
from nnmpc_torch.solvers.sensitivity.sweeps import Gradients
from nnmpc_torch.solvers.solution import Status, StopReason
from nnmpc_torch.support.checks import Array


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
        """In one pass through the network."""
        return sum(int(np.count_nonzero(layer.weight)) + 1 for layer in self.dynamics.chain)

    def relative_gap(self, cost: float, lower_bound: float) -> float:
        return max(cost - lower_bound, 0.0) / max(abs(cost), self.gap_floor)


class Result(NamedTuple):
    """`plan` is the method's own stages, and `rollout` those of the true network.

    Both belong to the solver, and its next solve overwrites them. With no plan, `rollout` may be
    the least violating one that was found.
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


class Solver(ABC):
    """Holds the workspace for problems of one shape. Building it compiles its kernels."""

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

    def memos(self, count: int) -> Any:
        """Room for what the derivatives of so many samples need, besides their plans."""
        return None

    @abstractmethod
    def solve_each(self, stages: Stages, samples: Samples, share: Indices, memos: Any) -> None:
        """Put the plans of a share of a batch, at their most exact, into `samples`."""

    @abstractmethod
    def differentiate_each(
        self,
        stages: Stages,
        samples: Samples,
        share: Indices,
        memos: Any,
        upstream: Array,
        out: Gradients,
    ) -> None:
        """Add to `out` for a loss's gradient by each plan, and mark those `differentiated`."""

    def memory(self) -> dict[str, Any]:
        """Return what the solver carries from one step of a loop to the next, besides the plan."""
        return {}

    def recall(self, memory: dict[str, Any]) -> None:  # noqa: B027
        """Take back what `memory` returned, or any part of it."""
