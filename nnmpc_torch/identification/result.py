"""What a fit to a log returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The test's measured outputs (T, p), and what each model predicts from its inputs alone.

    `network` is the shipped model's prediction.
    """

    measured: Array
    network: Array
    linear: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Identified:
    """A model of a log, and how far to trust it. Errors are in the outputs' own units.

    Attributes:
        test_rmse, linear_test_rmse: the free-run errors on the test rows, of `model` and of the
            best linear model.
        is_linear: whether `model` is that linear one, since the network was no better.
        dead_times: in samples, for each input.
        choices, warnings: sentences on what was chosen, and on what the log cannot tell.
        noise: (p,), the standard deviation of each output's measurement noise, as estimated.
        residual: (p,), the free-run RMS error on held-out training rows.
    """

    model: Model
    test_rmse: float
    linear_test_rmse: float
    is_linear: bool
    dead_times: tuple[int, ...]
    choices: list[str]
    warnings: list[str]
    noise: Array
    residual: Array
    free_run: FreeRun


def rms(errors: Array) -> float:
    """Return the root mean square, which is infinite or NaN for a model that diverges."""
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.mean(errors**2)))
