"""What a step costs after new cost weights or new network weights, beside a plain solve."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from benchmarks import problems
from benchmarks.problems import MissingDataError, Problem
from benchmarks.tables import markdown, ms, times
from benchmarks.timing import Ours, take_turns, time_steps
from nnmpc_torch.support.checks import Array

_ROUNDS = 3
_COST_CHANGE, _NETWORK_CHANGE = 0.05, 1e-4  # the standard deviations of the relative changes


def changes() -> str:
    rows = []
    for make in (problems.pendulum, problems.unicycle, problems.quadrotor, problems.log_controller):
        try:
            problem = make()
        except MissingDataError as error:
            print(f"The {make.__name__} is left out. {error}")
            continue
        rows += [_row(problem, method) for method in ("local", "anytime")]
    header = ["Problem", "Method", "Plain solve, ms", "`update(Q=…)` and solve"]
    return markdown([*header, "Solve after new network weights"], rows)


def _row(problem: Problem, method: str) -> list[str]:
    retuned, adapted = _NewCost(problem, method), _NewNetwork(problem, method)
    trials = {
        "plain": partial(time_steps, Ours(problem, method), problem),
        "cost": partial(time_steps, retuned, problem, retuned.draw),
        "network": partial(time_steps, adapted, problem, adapted.draw),
    }
    plain, *others = take_turns(trials, _ROUNDS).values()
    multiples = [times(timing.median / plain.median) for timing in others]
    return [problem.label, f"`{method}`", ms(plain.median), *multiples]


class _NewCost(Ours):
    """No weight is drawn twice, so no cache can serve."""

    def __init__(self, problem: Problem, method: str) -> None:
        super().__init__(problem, method)
        self._usual = self._Q = problem.Q
        self._rng = np.random.default_rng(0)

    def draw(self) -> None:
        roots = np.sqrt(self._rng.normal(1, _COST_CHANGE, len(self._usual)))
        self._Q = self._usual * np.outer(roots, roots)

    def __call__(self, x: Array) -> Array:
        self.mpc.update(Q=self._Q)
        return super().__call__(x)


class _NewNetwork(Ours):
    """Every weight and bias is changed in place, as an optimiser's step would change it."""

    def __init__(self, problem: Problem, method: str) -> None:
        model = copy.deepcopy(problem.model)
        super().__init__(replace(problem, model=model), method)
        self._usual = [(part, part.detach().clone()) for part in model.network.parameters()]
        self._generator = torch.Generator().manual_seed(0)

    @torch.no_grad()
    def draw(self) -> None:
        for part, usual in self._usual:
            part.normal_(1, _NETWORK_CHANGE, generator=self._generator).mul_(usual)
