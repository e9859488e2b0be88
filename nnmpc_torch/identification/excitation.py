"""Find what a log cannot tell, whatever is fitted to it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from nnmpc_torch.data import Experiment
from nnmpc_torch.errors import InvalidInputError

_FLAT = 0.1  # a test output with less than this of the training rows' spread
_FEW_MOVES = 4  # an input that travels less than this many times its range
_HARDLY = 0.01  # or whose range is less than this of its level
_TOGETHER = 0.95  # a correlation
_OUTSIDE = 0.1  # of the training range, on one side


def check_all_move(train: Sequence[Experiment]) -> None:
    spreads = np.ptp(np.vstack([entry.signals for entry in train]), axis=0)
    for name, spread in zip(train[0].signal_names, spreads, strict=True):
        if spread == 0:
            raise InvalidInputError(
                f"{name} never changes in the training data, so nothing can be learned about it. "
                "Leave it out, or log an experiment that moves it."
            )


def idle_inputs(train: Sequence[Experiment]) -> list[str]:
    """Return the names of the inputs that make only a few moves."""
    inputs = np.vstack([entry.inputs for entry in train])
    travel = np.abs(np.vstack([np.diff(entry.inputs, axis=0) for entry in train])).sum(axis=0)
    idle = travel < _FEW_MOVES * np.ptp(inputs, axis=0)
    return [name for name, is_idle in zip(train[0].input_names, idle, strict=True) if is_idle]


def find_warnings(train: Sequence[Experiment], test: Sequence[Experiment]) -> list[str]:
    """Return a message for each weakness of the training and the test data."""
    names = train[0].signal_names
    p, m = len(train[0].output_names), len(train[0].input_names)
    fitted, tested = (np.vstack([entry.signals for entry in part]) for part in (train, test))
    lower, upper, found = fitted.min(axis=0), fitted.max(axis=0), []
    for i in np.flatnonzero(tested.std(axis=0)[:p] < _FLAT * fitted.std(axis=0)[:p]).tolist():
        found.append(
            f"{names[i]} is too flat in the test data to judge the model by. Test on a part in "
            "which it moves."
        )
    still = upper - lower < _HARDLY * np.abs(fitted.mean(axis=0))
    for name in (names[i] for i in range(p, p + m) if still[i] or names[i] in idle_inputs(train)):
        found.append(
            f"{name} hardly moves in the training data, so its effect is poorly known. Log more "
            "steps of it, both up and down."
        )
    correlation = np.atleast_2d(np.corrcoef(fitted.T))
    for i, j in combinations(range(p, len(names)), 2):
        if i < p + m and abs(correlation[i, j]) > _TOGETHER:
            found.append(
                f"{names[i]} and {names[j]} move together (correlation {correlation[i, j]:.2f}), "
                "so their effects cannot be told apart. Log them moving separately."
            )
    beyond = np.maximum(tested.max(axis=0) - upper, lower - tested.min(axis=0)) / (upper - lower)
    for i in np.flatnonzero(beyond > _OUTSIDE).tolist():
        found.append(
            f"In the test data {names[i]} runs from {tested[:, i].min():.4g} to "
            f"{tested[:, i].max():.4g}, outside the training range of {lower[i]:.4g} to "
            f"{upper[i]:.4g}. There the model only extrapolates."
        )
    return found
