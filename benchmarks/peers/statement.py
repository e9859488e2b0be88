"""The numbers that every peer is given, and the settings that they share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from benchmarks.problems import Problem
from nnmpc_torch.model import Dynamics
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem with the target and the terminal weight that our own controller found for it."""

    model: Dynamics
    Q: Array
    R: Array
    P: Array
    x_target: Array
    u_target: Array
    horizon: int

    @classmethod
    def of(cls, problem: Problem) -> Statement:
        mpc, model = problem.controller(), problem.model.snapshot()
        assert mpc.target is not None and mpc.P is not None
        if problem.options or problem.x_bounds is not None:
            raise ValueError("The peers know only the model's own limits, and Q, R and P.")
        return cls(model, problem.Q, problem.R, mpc.P, mpc.target.x, mpc.target.u, mpc.horizon)

    def on_relus(self) -> Statement:
        """Return this statement, for a peer that knows no other activation."""
        if not all(layer.relu for layer in self.model.chain.hidden):
            raise ValueError("This peer is written for plain ReLU networks.")
        return self

    @property
    def state_weights(self) -> Array:
        """(N, n, n), for the steps 1 … N."""
        return np.array([*[self.Q] * (self.horizon - 1), self.P])


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How a peer iterates. Its Hessian is the cost's own: a ReLU network adds no curvature.

    Attributes:
        iterations: Gauss–Newton steps, or the solver's cap on them.
        damping: the Levenberg–Marquardt weight on a step of the inputs.
        cold: without a last plan, every state is guessed to be the present one, or the target.
    """

    iterations: int = 1
    damping: float = 0.0
    cold: Literal["present", "target"] = "present"
