"""A target, and the problem of finding one among the model's steady states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Target:
    """The state `x` (n,) and input `u` (m,) that the controller steers to, and its output `y`."""

    x: Array
    u: Array
    y: Array

    @classmethod
    def at(cls, dynamics: Dynamics, z: Array, output_offset: Array | None = None) -> Target:
        """`output_offset` takes the place of the model's own."""
        x, u = z[: dynamics.n].copy(), z[dynamics.n :].copy()
        offset = dynamics.output_offset if output_offset is None else output_offset
        parts = x, u, dynamics.C.dot(x) + offset
        for part in parts:
            part.setflags(write=False)
        return cls(*parts)


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    """Minimise `‖factor z − goal‖²` over steady states `z = [x, u]` within the limits.

    Where `reference` is given, the output must equal it. `solve_from` takes a guess to a local
    optimum, or to None if it reaches no steady state.
    """

    dynamics: Dynamics
    limits: Limits
    factor: Array
    goal: Array
    reference: Array | None
    solve_from: Callable[[Array], Array | None]

    def cost(self, z: Array) -> float:
        return float(np.sum((self.factor @ z - self.goal) ** 2))


def show(vector: Array) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in vector) + "]"
