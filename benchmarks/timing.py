"""The one rule by which every controller is timed and scored."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from time import perf_counter
from typing import Any, Protocol

import numpy as np

import nnmpc_torch as nm
from benchmarks.problems import Problem
from nnmpc_torch.support.checks import Array

ROUNDS = 5
CAPS = 1, 2, 3, 4, 6  # the values of `max_iterations` that are tried against a peer
SAME_COST = 1.01  # a cost within this factor of another is as good
_TURN = 0.1  # seconds for which a controller repeats its loops in one round


class Policy(Protocol):
    def reset(self) -> None:
        """Forget the warm start."""

    def __call__(self, x: Array) -> Array:
        """The input (m,) to apply in the state (n,). This is all that is timed."""

    def plan(self) -> Array | None:
        """The inputs (N, m) of the last call's plan; None if it said that it had none."""


class Ours:
    """Our controller, behind the same call as a peer."""

    def __init__(self, problem: Problem, method: str = "local", **options: Any) -> None:
        self.mpc = problem.controller(method, **options)
        self._previous_input = problem.previous_input

    def reset(self) -> None:
        self.mpc.reset()
        self.mpc.previous_input = self._previous_input

    def __call__(self, x: Array) -> Array:
        self._solution = solution = self.mpc.solve(x, throw=False)
        return applied(self.mpc, solution) if solution.u is None else solution.u

    def plan(self) -> Array | None:
        return self._solution.inputs


def applied(mpc: nm.MPC, solution: nm.Solution) -> Array:
    """The solution's input, or the least violating one if it has no plan."""
    if solution.u is not None:
        return solution.u
    if solution.least_violating is None:
        raise nm.SolverError(f"{mpc.method} gave no input: {solution.stop_reason}.")
    mpc.previous_input = solution.least_violating
    return solution.least_violating


def solutions(ours: Ours, problem: Problem) -> list[nm.Solution]:
    """Of every step from every start."""
    found: list[nm.Solution] = []
    for start in problem.starts:
        ours.reset()
        found += nm.simulate(ours.mpc, problem.plant, start, problem.steps).solutions
    return found


@dataclass(frozen=True)
class Score:
    """The loops' total cost on the true plant, the worst excess of a plan over a limit when it is
    rolled out on the network, and the number of steps that had no plan.
    """

    cost: float
    violation: float
    unplanned: int


@dataclass(frozen=True)
class Timing:
    """Seconds for the median step and for the slowest. Each step counts with its median repeat."""

    median: float
    worst: float

    @classmethod
    def of(cls, repeats: list[Array]) -> Timing:
        steps = np.median(repeats, axis=0)
        return cls(float(np.median(steps)), float(steps.max()))


def score(policy: Policy, problem: Problem) -> Score:
    """From loops of its own, which are not timed."""
    model, target = problem.model.snapshot(), problem.controller().target
    assert target is not None
    cost, origins, plans = 0.0, [], []
    for x in problem.starts:
        policy.reset()
        for _ in range(problem.steps):
            u = policy(x)
            if (plan := policy.plan()) is not None:
                origins.append(x)
                plans.append(plan.copy())
            x = problem.plant(x, u)
            cost += (x - target.x) @ problem.Q @ (x - target.x)
            cost += (u - target.u) @ problem.R @ (u - target.u)
    states, excesses = np.array(origins), [0.0]
    for inputs in np.swapaxes(plans, 0, 1) if plans else ():
        states = model.step(states, inputs)
        both = np.c_[states, inputs]
        excesses.append(np.maximum(both - model.upper, model.lower - both).max())
    unplanned = len(problem.starts) * problem.steps - len(plans)
    return Score(float(cost), float(np.max(excesses)), unplanned)


def time_steps(
    policy: Policy, problem: Problem, prepare: Callable[[], None] | None = None
) -> Array:
    """Seconds (starts, steps) for each call. Each loop starts cold.

    `prepare` runs before each call, and is not timed.
    """
    seconds = np.empty((len(problem.starts), problem.steps))
    for row, x in zip(seconds, problem.starts, strict=True):
        policy.reset()
        for step in range(problem.steps):
            if prepare is not None:
                prepare()
            started = perf_counter()
            u = policy(x)
            row[step] = perf_counter() - started
            x = problem.plant(x, u)
    return seconds


def race(
    policies: Mapping[str, Policy], problem: Problem, rounds: int = ROUNDS
) -> dict[str, Timing]:
    trials = {name: partial(time_steps, policy, problem) for name, policy in policies.items()}
    return take_turns(trials, rounds)


def take_turns(
    trials: Mapping[str, Callable[[], Array]], rounds: int = ROUNDS
) -> dict[str, Timing]:
    """Each trial gives its steps' seconds. In turns, a slow spell of the machine favours none."""
    repeats: dict[str, list[Array]] = {name: [] for name in trials}
    for _, (name, trial) in product(range(rounds), trials.items()):
        end = perf_counter() + _TURN
        repeats[name].append(trial())
        while perf_counter() < end:
            repeats[name].append(trial())
    return {name: Timing.of(found) for name, found in repeats.items()}
