"""What the controller is asked to track, and the problem that follows from it at each step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from nnmpc_torch.design.designer import Design, Designer
from nnmpc_torch.design.target import Target, TargetFinder, show
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.problem import Problem
from nnmpc_torch.solvers.kernels import stages as packed
from nnmpc_torch.solvers.kernels.stages import Stages
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Goal:
    """One row per step, the last held: references (T, p) or, if `stated`, targets [x, u]."""

    rows: Array
    stated: bool = False
    exact: bool = False


@dataclass(frozen=True, eq=False)
class Window:
    """The problem at one step. With a gain K, the corrections are `y correcting − anchor`."""

    target: Target
    design: Design
    problem: Problem
    stages: Stages
    correcting: Array
    anchor: Array | None


class Tracker:
    """Designs for every distinct row of a goal up front, so that errors come before the loop.

    With `running`, the loop has begun: a reference out of reach gives way to the closest steady
    state, or to the target in `running` if there is none, and `compromise` says so.
    """

    def __init__(
        self,
        goal: Goal,
        finder: TargetFinder,
        designer: Designer,
        describe: Callable[[Design], Problem],
        running: Tracker | None = None,
    ) -> None:
        self.goal, self._finder, self._dynamics = goal, finder, finder.dynamics
        self._rows, order = np.unique(goal.rows, axis=0, return_inverse=True)
        self._order = order.ravel()
        self.compromise: str | None = None
        self._targets: list[Target]
        if running is not None:
            self._targets = [self._follow(*entry) for entry in enumerate(running._targets)]
            self.compromise = self._compromise()
        elif goal.stated:
            self._targets = [Target.at(self._dynamics, row) for row in self._rows]
        else:
            self._targets = [finder.find(row, exact=goal.exact) for row in self._rows]
        self._outdated: set[int] = set()
        designs = [designer.design(target) for target in self._targets]
        self._designs = [(design, describe(design)) for design in designs]

    def disturb(self, dynamics: Dynamics) -> None:
        """Move the targets to suit new offsets. The gains and terminal costs stay."""
        self._dynamics, self._outdated = dynamics, set(range(len(self._rows)))
        self._finder = replace(self._finder, dynamics=dynamics)

    def window(self, step: int, horizon: int) -> Window:
        indices = self._order[np.minimum(np.arange(step, step + horizon + 1), len(self._order) - 1)]
        for index in self._outdated.intersection(indices.tolist()):
            self._targets[index] = self._follow(index, self._targets[index])
            self._outdated.remove(index)
        targets = [self._targets[index] for index in indices]
        x, u = np.array([t.x for t in targets]), np.array([t.u for t in targets])
        design, problem = self._designs[indices[-1]]
        parts = (torch.from_numpy(part) for part in (x, u, self._dynamics.network(x, u)))
        stages = packed.pack(problem, self._dynamics)
        stages.reference[:] = problem.reference(*parts).numpy()
        axes, anchor = np.eye(problem.layout.width), None
        correcting = axes[:, problem.layout.u]
        if design.K is not None:
            correcting = correcting - axes[:, problem.layout.x] @ design.K.T
            anchor = stages.reference[:-1] @ correcting
        return Window(targets[0], design, problem, stages, correcting, anchor)

    def _follow(self, index: int, near: Target) -> Target:
        if self.goal.stated:
            return Target.at(self._dynamics, self._rows[index])
        # An estimate that strays for a moment must not stop the loop.
        found = self._finder.follow(self._rows[index], near)
        return found or Target.at(self._dynamics, np.r_[near.x, near.u])

    def _compromise(self) -> str | None:
        for reference, target in zip(self._rows, self._targets, strict=True):
            if not self.goal.stated and self._finder.misses(target, reference):
                return f"The loop tracks {show(target.y)} in place of {show(reference)}."
        return None
