"""A fitting task: a model's known part, and windows of data for the network to explain."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Windows:
    """Window i starts in `states[starts[i]]` and runs `length` steps on the inputs from there.

    Any exogenous signals are the last columns of `inputs`.
    """

    states: Array
    inputs: Array
    starts: NDArray[np.int64]
    length: int

    def take(self, which: NDArray[np.int64]) -> tuple[Tensor, Tensor]:
        """Return the states (length + 1, windows, n) and the inputs (length, windows, m + q)."""
        rows = self.starts[which] + np.arange(self.length + 1)[:, None]
        return torch.from_numpy(self.states[rows]), torch.from_numpy(self.inputs[rows[:-1]])

    def transitions(self) -> tuple[Array, Array]:
        """Return the first step of each window, as ([x, u, d], x⁺)."""
        starts = self.starts
        return np.hstack([self.states[starts], self.inputs[starts]]), self.states[starts + 1]


@dataclass(frozen=True, eq=False)
class Task:
    """The known part of a model, and the data for its network to explain.

    Attributes:
        offset: (s,), the constant that goes with A and B, as an output of the network.
        error_scale: (n,), the size of each state's error in the loss. Infinity leaves it out.
        description: the other arguments of `Model`.
        from_log: whether A and B are only a first guess.
        saturation: the lower and upper levels (s,) at which the first states are clipped.
        E: (n, q), or None without exogenous signals.
    """

    A: Array
    B: Array
    D: Array
    offset: Array
    error_scale: Array
    train: Windows
    validation: Windows
    description: dict[str, Any]
    from_log: bool = False
    saturation: tuple[Array, Array] | None = None
    E: Array | None = None

    @property
    def linear(self) -> Array:
        """The matrix [A, B, E]."""
        return np.hstack([self.A, self.B] + ([] if self.E is None else [self.E]))

    def digest(self, options: object) -> str:
        """Return a key that is equal for equal data and options, under which a fit is cached."""
        digest = hashlib.sha256(
            repr((options, self.train.length, self.description, self.saturation)).encode()
        )
        train = self.train
        for part in (self.linear, self.D, train.states, train.inputs, train.starts):
            digest.update(np.ascontiguousarray(part).tobytes())
        return digest.hexdigest()[:24]


def affine_fit(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """Return the slopes and the constant, fitted by least squares on standardised columns."""
    mean, spread = regressors.mean(axis=0), regressors.std(axis=0)
    spread[spread == 0] = 1.0
    centred = targets - targets.mean(axis=0)
    slopes = np.linalg.lstsq((regressors - mean) / spread, centred, rcond=1e-8)[0].T / spread
    return slopes, targets.mean(axis=0) - slopes @ mean
