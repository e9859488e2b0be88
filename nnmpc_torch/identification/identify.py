"""Fit a model to arrays. Importing this module does not load Lightning or pandas."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.identification.result import Identified
from nnmpc_torch.identification.training.recipe import Recipe
from nnmpc_torch.support import checks
from nnmpc_torch.support.checks import Numbers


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
    are not given are chosen, and so are the dead times. Warnings come as `NNMPCWarning`.

    `sample_time` is in seconds. `hidden` is the width of each hidden layer, and `activation` is
    "relu", "tanh" or another of `network.activation`. More `epochs` fit for longer, and `seed`
    draws the first weights.
    """
    from nnmpc_torch.data.in_memory import split_arrays
    from nnmpc_torch.identification.narx.order_selection import FixedOrders
    from nnmpc_torch.identification.narx.procedure import Options, identify_log

    if not 0 < checks.check_positive(test_fraction, "test_fraction") < 1:
        raise InvalidInputError(f"test_fraction must be below 1; got {test_fraction}.")
    step = None if sample_time is None else checks.check_positive(sample_time, "sample_time")
    train, test = split_arrays(inputs, outputs, exogenous, step, test_fraction)
    if output_lags is not None:
        output_lags = checks.check_count(output_lags, "output_lags")
    if input_lags is not None:
        input_lags = checks.check_count(input_lags, "input_lags", 0)
    options = Options(FixedOrders(output_lags, input_lags))
    recipe = Recipe(hidden, seed, epochs, activation=activation)
    with tempfile.TemporaryDirectory() as cache:
        found, _ = identify_log(train, test, options, recipe, Path(cache))
    for message in found.warnings:
        warnings.warn(message, NNMPCWarning, stacklevel=2)
    return found
