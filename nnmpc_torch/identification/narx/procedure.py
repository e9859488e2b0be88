"""From a log's experiments to a model: choose its structure, fit it, and only then test it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnmpc_torch.data import Experiment
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.identification import excitation
from nnmpc_torch.identification.error_bounds import errors_at, store_error_bounds
from nnmpc_torch.identification.identify import FreeRun, Identified
from nnmpc_torch.identification.narx.assembly import Frame, free_run
from nnmpc_torch.identification.narx.model_selection import Contest
from nnmpc_torch.identification.narx.order_selection import LinearFit, Wishes, choose, typical
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import Taps
from nnmpc_torch.identification.narx.series import Fold, Series, Spans, windows
from nnmpc_torch.identification.saturation import find_levels
from nnmpc_torch.identification.training.run import Trained, run_fit, train
from nnmpc_torch.identification.transitions.architecture import ACTIVATIONS
from nnmpc_torch.identification.transitions.fitting import Recipe
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box

_HISTORY = 4  # samples before a prediction, at least
_CLEARLY_BETTER = 0.7  # of the linear model's held-out loss, for the network to be shipped
_WORSE_ON_TEST = 1.1  # times the linear model's error, which earns a warning
_POOR = 0.5  # an error of this much of the outputs' own spread
_NOISE_ROWS, _NOISE_WINDOW = 20_000, 128
# For training by Adam.
_LONGEST_WINDOW, _DECAY, _HELD_OUT = 128, 1e-3, 0.1


@dataclass(frozen=True)
class Options:
    """`penalty` None is chosen. `validation_fraction` of the rows, if any, is never fitted."""

    wishes: Wishes
    penalty: float | None = None
    validation_fraction: float = 0.0
    saturation: bool = True
    output_bounds: Box | None = None
    input_bounds: Box | None = None


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`losses` are on each fold's held-out rows, in the outputs' variances."""

    model: Model
    taps: Taps
    window: int
    losses: Array


def identify_log(
    fitted: Sequence[Experiment],
    test: Sequence[Experiment],
    options: Options,
    recipe: Recipe,
    cache: Path,
    **reporting: Any,
) -> tuple[Identified, Trained]:
    """`reporting` is for `run_fit`. The test rows play no part in the fit or its choices."""
    history = max(options.wishes.output_lags or 0, _HISTORY)
    fitted = _long_enough(fitted, history, "training")
    _long_enough(test, history, "test")
    excitation.check_all_move(fitted)
    frame = Frame(fitted, options.output_bounds, options.input_bounds)
    sizes = len(fitted[0].output_names), len(fitted[0].input_names)
    fits = choose(Series.of(fitted), options.validation_fraction, sizes, options.wishes)
    series = fits[0].predictor.series
    folds = series.folds(options.validation_fraction)
    final = folds[0].fitted if options.validation_fraction else series.pieces
    fit, theta = fits[0], fits[0].on_all(final)
    linear = _Candidate(
        frame.model(fit.predictor, theta), fit.predictor.taps, fit.window, fit.losses
    )
    levels = _saturation(fitted) if options.saturation else None

    if recipe.residual or recipe.instability_penalty or recipe.width_penalty or recipe.devices > 1:
        # Only Adam trains these. They were asked for by name, so the network is always shipped.
        window = options.wishes.window or min(fit.window, _LONGEST_WINDOW)
        penalty = _DECAY if options.penalty is None else options.penalty
        held_out = options.validation_fraction or _HELD_OUT
        task = frame.task(fit.predictor, theta, window, levels, held_out)
        trained = train(task, replace(recipe, weight_decay=penalty), cache, **reporting)
        losses = np.array([trained.history[-1]["validation_loss"]])
        shipped = network = _Candidate(trained.model, linear.taps, window, losses)
    else:
        trained = _contest(frame, fits, folds, final, levels, options, recipe, cache, reporting)
        details, penalty = trained.details, trained.details["penalty"]
        taps = fits[details["structure"]].predictor.taps
        network = _Candidate(trained.model, taps, details["window"], np.array(details["losses"]))
        # A step or two cannot show how a plant is nonlinear, however well a network fits them.
        trusted = _clearly_better(network, linear) and not excitation.idle_inputs(fitted)
        shipped = network if trusted else linear

    share = 100 * np.sqrt(typical(network.losses) / typical(linear.losses))
    choices = [
        *_describe(fitted, shipped, None if shipped is linear else levels),
        f"With a penalty of {penalty:.2g}, the network's error on held-out training rows is "
        f"{share:.0f} % of the linear model's. "
        + ("The linear model is shipped." if shipped is linear else "The network is shipped."),
    ]
    run, error = _test(test, shipped, linear), np.sqrt(typical(shipped.losses))
    _bound_errors(test, shipped)
    rmse, linear_rmse = (_rms(own - run.measured) for own in (run.network, run.linear))
    spread = series.spread[: sizes[0]]
    found = Identified(
        model=shipped.model,
        test_rmse=rmse,
        linear_test_rmse=linear_rmse,
        is_linear=shipped is linear,
        dead_times=shipped.taps.dead_times[: sizes[1]],
        choices=choices,
        warnings=excitation.doubts(fitted, test) + _doubts_of_fit(rmse, linear_rmse, error),
        noise=spread * np.minimum(_noise(fit, theta, final), error),
        residual=spread * error,
        free_run=run,
    )
    return found, trained


def _saturation(fitted: Sequence[Experiment]) -> Array | None:
    levels = np.array(find_levels([entry.outputs for entry in fitted]))
    return levels if np.isfinite(levels).any() else None


def _clearly_better(network: _Candidate, linear: _Candidate) -> bool:
    """It must also win on the latest rows, which are most like what comes next."""
    overall = typical(network.losses) <= _CLEARLY_BETTER * typical(linear.losses)
    return bool(overall and network.losses[0] <= linear.losses[0])


def _doubts_of_fit(rmse: float, linear_rmse: float, held_out_error: float) -> list[str]:
    found = []
    if not rmse <= _WORSE_ON_TEST * linear_rmse:
        found.append(
            "On the test data the network is worse than the linear model. Log more of the "
            "conditions that the test has."
        )
    if held_out_error > _POOR:
        found.append(
            f"The model's error on held-out rows is {100 * held_out_error:.0f} % of the outputs' "
            "own spread, so it explains little. Look for a missing input, or a disturbance to log."
        )
    return found


def _contest(
    frame: Frame,
    linears: Sequence[LinearFit],
    folds: Sequence[Fold],
    final: Spans,
    levels: Array | None,
    options: Options,
    recipe: Recipe,
    cache: Path,
    reporting: dict[str, Any],
) -> Trained:
    series, chosen = linears[0].predictor.series, [fit.predictor.taps for fit in linears]
    kind = ACTIVATIONS[recipe.activation]
    networks = [Predictor(series, taps, recipe.hidden, kind, levels) for taps in chosen]
    build: Callable[[Predictor, Array], Model] = partial(frame.model, levels=levels)
    schedule = options.wishes, options.penalty, recipe.epochs, recipe.seed
    described = options, recipe, chosen, levels, frame.description(chosen[0])
    digest = hashlib.sha256(repr(described).encode())
    for part in (series.values, series.mean, series.spread, series.pieces):
        digest.update(part.tobytes())
    make = partial(Contest, linears, networks, folds, final, *schedule, build)
    return run_fit(make, None, digest.hexdigest()[:24], recipe, cache, **reporting)


def _long_enough(experiments: Sequence[Experiment], first: int, part: str) -> list[Experiment]:
    if not (usable := [entry for entry in experiments if len(entry) > first + 1]):
        raise InvalidInputError(
            f"The {part} data is too short for these lags: it needs over {first + 1} rows in one "
            "piece. Log more, use fewer lags, or change the fractions."
        )
    return usable


def _test(tests: Sequence[Experiment], shipped: _Candidate, linear: _Candidate) -> FreeRun:
    """Both start from the same sample."""
    first = max(shipped.taps.first, linear.taps.first)
    usable = _long_enough(tests, first, "test")
    runs = {own: free_run(own.model, own.taps, usable, first) for own in {shipped, linear}}
    measured = np.vstack([test.outputs[first + 1 :] for test in usable])
    return FreeRun(measured, runs[shipped], runs[linear])


def _bound_errors(tests: Sequence[Experiment], shipped: _Candidate) -> None:
    """The fit has seen every training row, so the test's first half gives the box."""
    model, taps = shipped.model, shipped.taps
    pieces = [taps.read(test) for test in _long_enough(tests, taps.first, "test")]
    errors = [errors_at(model, z[:-1], z[1:, : model.n]) for z in pieces]
    halves = zip(*(np.array_split(own, 2) for own in errors), strict=True)
    store_error_bounds(model, *map(np.vstack, halves))


def _noise(linear: LinearFit, theta: Array, spans: Spans) -> Array:
    """White noise is what is left of the error in its second differences."""
    chosen = windows(spans, _NOISE_WINDOW, _NOISE_ROWS)
    rough = np.diff(linear.predictor.errors(theta, chosen), 2, axis=0)
    return np.sqrt((np.minimum(rough**2, np.quantile(rough**2, 0.99, axis=0))).mean(axis=0) / 6)


def _describe(fitted: Sequence[Experiment], shipped: _Candidate, levels: Array | None) -> list[str]:
    log, taps = fitted[0], shipped.taps
    found = [f"States: {taps.states}. Lags of each output: {taps.output_lags}."]
    for name, lags in zip(log.input_names + log.exogenous_names, taps.lags, strict=True):
        seconds = f" ({lags[0] * log.sample_time:.4g} s)" if log.sample_time and lags[0] else ""
        delay = f"a dead time of {lags[0]} samples{seconds}" if lags[0] else "no dead time"
        found.append(f"{name} has {delay}. Lags of it in the model: {len(lags)}.")
    window = min(shipped.window, max(map(len, fitted)) - taps.first - 1)
    found.append(f"It was fitted to free runs of about {window} steps.")
    for name, *sides in zip(log.output_names, *([] if levels is None else levels), strict=False):
        for level in filter(np.isfinite, sides):
            found.append(f"{name} saturates at {level:g} in the log, and so does the model.")
    return found


def _rms(errors: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.mean(errors**2)))
