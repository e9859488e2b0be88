"""The problem that most benchmarks share, and how a controller is timed on it."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

import nnmpc_torch as nm
from nnmpc_torch.learning.fitting import Recipe
from nnmpc_torch.learning.sampling import plant_task
from nnmpc_torch.learning.training import train
from nnmpc_torch.plants import Pendulum
from nnmpc_torch.support.checks import Array

PLANT = Pendulum()
Q, R, PHI, REFERENCE = np.diag([1e5, 1e2]), np.eye(1), 100.0, math.pi / 5
STARTS = np.array([[0.0, 0.0], [0.3, 1.0], [0.9, -0.5], [0.2, -0.8]])
STEPS = 6  # from each start; the loop has not settled before then
BASELINES = (((50,), 1), ((50,), 5), ((64, 64), 10))


@cache
def trained(hidden: tuple[int, ...], **recipe: Any) -> nm.Model:
    task = plant_task(PLANT, 20_000, recipe.get("seed", 0))
    return train(task, Recipe(list(hidden), **recipe), Path("outputs/cache")).model


def controller(model: nm.Model, horizon: int, method: str, **options: Any) -> nm.MPC:
    mpc = nm.MPC(model, Q, R, horizon, method, phi=PHI, **options)
    mpc.set_reference(REFERENCE)
    return mpc


def size(hidden: Sequence[int], horizon: int) -> str:
    return f"{' × '.join(map(str, hidden))}, N = {horizon}"


class Policy(Protocol):
    def reset(self) -> None: ...

    def __call__(self, x: Array) -> Array: ...


class Ours:
    def __init__(self, model: nm.Model, horizon: int, method: str, **options: Any) -> None:
        self.mpc = controller(model, horizon, method, **options)
        self.reset = self.mpc.reset
        self.solutions: list[nm.Solution] = []

    def __call__(self, x: Array) -> Any:
        self.solutions.append(solution := self.mpc.solve(x))
        return solution.u


@dataclass(frozen=True)
class Timing:
    """Seconds for a whole call; and the closed loops' total cost and worst violation."""

    median: float
    worst: float
    cost: float
    violation: float


def run_transients(policy: Policy, target: Any, repeats: int = 5) -> Timing:
    """Each step's time is its median over the repeats, which removes the machine's own hiccups."""
    seconds = np.empty((repeats, len(STARTS), STEPS))
    lower, upper = np.hstack([PLANT.x_bounds.numpy(), PLANT.u_bounds.numpy()])
    gc.collect()
    for repeat in range(repeats):
        cost = violation = 0.0
        for index, x in enumerate(STARTS):
            policy.reset()
            for step in range(STEPS):
                started = time.perf_counter()
                u = policy(x)
                seconds[repeat, index, step] = time.perf_counter() - started
                x = PLANT(x, u)
                cost += (x - target.x) @ Q @ (x - target.x) + (u - target.u) @ R @ (u - target.u)
                violation = max(violation, *(np.r_[x, u] - upper), *(lower - np.r_[x, u]))
    steps = np.median(seconds, axis=0)
    return Timing(float(np.median(steps)), float(steps.max()), float(cost), float(violation))
