"""Feedbacks for a robust terminal set, and how far errors push each towards the limits.

The controller's own LQR comes first. But one that holds the outputs tightly may throw the other
states about, and a gain that weighs everything by its range then fits where it does not.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from nnmpc_torch.design.lqr import lqr
from nnmpc_torch.design.terminal.polyhedra import DisturbedSystem
from nnmpc_torch.errors import UnstabilisableError
from nnmpc_torch.support.checks import Array

# The other regulators weight the inputs by these, in typical sizes. Raising them gives gentler
# gains.
_INPUT_WEIGHTS = (0.03, 1.0, 30.0)


def other_regulators(A: Array, B: Array, scale: Array) -> list[tuple[Array, Array]]:
    """Return pairs (K, P), from brisk to gentle. `scale` is the typical size of [x, u]."""
    Q, R = (np.diag(part**-2.0) for part in np.split(scale, [len(A)]))
    found = []
    for weight in _INPUT_WEIGHTS:
        with suppress(UnstabilisableError):
            found.append(lqr(A, B, Q, weight * R, scale, "The model"))
    return found


def linear_loop(A: Array, B: Array, K: Array, errors: Array) -> DisturbedSystem:
    """Return the linear closed loop under `errors` (2, n).

    A network's remainder only adds to what this loop reaches.
    """
    return DisturbedSystem(A + B @ K, np.zeros(len(A)), np.zeros((len(A), 0))).widened(*errors)
