"""`identify`: a model from arrays. Importing it does not load Lightning."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.model import Model
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Array, Numbers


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


def identify(
    inputs: Numbers,
    outputs: Numbers,
    exogenous: Numbers = None,
    sample_time: float | None = None,
    *,
    test_fraction: float = 0.2,
    hidden: Sequence[int] = (24,),
    activation: str = "relu",
    output_lags: int | None = None,
    input_lags: int | None = None,
    epochs: int = 15,
    seed: int = 0,
) -> Identified:
    """Fit a model to evenly sampled data, as `nnmpc train data=log` does.

    Each of `inputs`, `outputs` and `exogenous` is an array (T, size) or (T,), or a list of them,
    one for each experiment. `inputs[k]` is held from `outputs[k]` until `outputs[k + 1]`. A row
    with NaN splits an experiment. The last `test_fraction` of each only tests the result. Lags that
    are not given are chosen, and so are the dead times. Doubts come as `NNMPCWarning`.

    `sample_time` is in seconds. `hidden` is the width of each hidden layer, and `activation` is
    "relu", "tanh" or another of `network.activation`. More `epochs` fit for longer, and `seed`
    draws the first weights.
    """
    from nnmpc_torch.identification.narx.order_selection import Wishes
    from nnmpc_torch.identification.narx.procedure import Options, identify_log
    from nnmpc_torch.identification.transitions.fitting import Recipe  # Lightning is slow to import

    if not 0 < checks.check_positive(test_fraction, "test_fraction") < 1:
        raise InvalidInputError(f"test_fraction must be below 1; got {test_fraction}.")
    step = None if sample_time is None else checks.check_positive(sample_time, "sample_time")
    train, test = _experiments(inputs, outputs, exogenous, step, test_fraction)
    wishes = Wishes(
        None if output_lags is None else checks.check_count(output_lags, "output_lags"),
        None if input_lags is None else checks.check_count(input_lags, "input_lags", 0),
    )
    recipe = Recipe(hidden, seed, epochs, activation=activation)
    with tempfile.TemporaryDirectory() as cache:
        found, _ = identify_log(train, test, Options(wishes), recipe, Path(cache))
    for message in found.warnings:
        warnings.warn(message, NNMPCWarning, stacklevel=2)
    return found


def _experiments(
    inputs: Numbers, outputs: Numbers, exogenous: Numbers, step: float | None, fraction: float
) -> tuple[list[Any], list[Any]]:
    from nnmpc_torch.data import Experiment

    us, ys = _tables(inputs, "inputs"), _tables(outputs, "outputs")
    ds = [u[:, :0] for u in us] if exogenous is None else _tables(exogenous, "exogenous")
    lengths = [[len(table) for table in part] for part in (us, ys, ds)]
    if lengths != lengths[:1] * 3:
        raise InvalidInputError(
            f"inputs, outputs and exogenous need the same rows, with time down the first axis; got "
            f"{lengths[0]}, {lengths[1]} and {lengths[2]}."
        )
    u_names, y_names, d_names = (
        tuple(f"{letter}[{i}]" for i in range(part[0].shape[1]))
        for letter, part in zip("uyd", (us, ys, ds), strict=True)
    )
    parts: tuple[list[Any], list[Any]] = [], []
    for u, y, d in zip(us, ys, ds, strict=True):
        whole = Experiment(u, y, u_names, y_names, step, exogenous=d, exogenous_names=d_names)
        cut, present = len(u) - round(fraction * len(u)), ~np.isnan(np.c_[u, y, d]).any(axis=1)
        for begin, end in np.flatnonzero(np.diff(np.r_[False, present, False])).reshape(-1, 2):
            for part, rows in zip(
                parts, (slice(begin, min(end, cut)), slice(max(begin, cut), end)), strict=True
            ):
                part += [whole[rows]] if rows.start < rows.stop else []
    return parts


def _tables(given: Numbers, name: str) -> list[Array]:
    """A list is of experiments if its entries are arrays, or tables themselves."""
    several = isinstance(given, list | tuple) and len(given) > 0
    several = several and all(
        np.ndim(one) == 2 or (hasattr(one, "shape") and np.ndim(one) == 1 and len(one) > len(given))
        for one in given
    )
    tables = [checks.to_numpy(one, name) for one in (given if several else [given])]
    tables = [table[:, None] if table.ndim == 1 else table for table in tables]
    if any(t.ndim != 2 or not t.size or t.shape[1] != tables[0].shape[1] for t in tables):
        raise InvalidInputError(
            f"{name} must have shape (T, size), or be a list of such arrays of one size; got "
            f"{[table.shape for table in tables]}."
        )
    if any(np.isinf(table).any() for table in tables):
        raise InvalidInputError(f"{name} holds infinity; write a missing sample as NaN.")
    return tables
