"""Make a model of a log's experiments: choose its structure, fit it, and only then test it."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from nnmpc_torch.data import Experiment
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.identification import excitation
from nnmpc_torch.identification.error_bounds import errors_at, store_error_bounds
from nnmpc_torch.identification.narx.assembly import ModelBuilder, free_run
from nnmpc_torch.identification.narx.model_selection import ModelSelection
from nnmpc_torch.identification.narx.order_selection import (
    FixedOrders,
    LinearFit,
    mean_loss,
    select_orders,
)
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import Regressors
from nnmpc_torch.identification.narx.series import Series, Spans, windows
from nnmpc_torch.identification.result import FreeRun, Identified, rms
from nnmpc_torch.identification.saturation import find_levels
from nnmpc_torch.identification.training.recipe import ACTIVATIONS, Recipe
from nnmpc_torch.identification.training.run import EpochListener, Trained, run_fit
from nnmpc_torch.identification.transitions.fitting import train
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box

_HISTORY = 4  # samples before a prediction, at least
_CLEARLY_BETTER = 0.7  # of the linear model's held-out loss, for the network to be shipped
_WORSE_ON_TEST = 1.1  # times the linear model's error, which earns a warning
_POOR = 0.5  # an error of this much of the outputs' own spread
_NOISE_ROWS, _NOISE_WINDOW = 20_000, 128
# For training by Adam.
_LONGEST_WINDOW = 128  # steps
_DECAY = 1e-3
_HELD_OUT = 0.1  # of the windows
# The keys of fits that are already in users' caches spell these names so.
_NAMES_IN_CACHE_KEYS = {"fixed=FixedOrders(": "wishes=Wishes(", "Regressors(": "Taps("}


@dataclass(frozen=True)
class Options:
    """The user's choices for a fit to a log.

    A `penalty` of None is chosen. A `validation_fraction` of the rows is never fitted.
    """

    fixed: FixedOrders
    penalty: float | None = None
    validation_fraction: float = 0.0
    saturation: bool = True
    output_bounds: Box | None = None
    input_bounds: Box | None = None


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A fitted model. Its `losses` are on each fold's held-out rows, in the outputs' variances."""

    model: Model
    regressors: Regressors
    window: int
    losses: Array


def identify_log(
    fitted: Sequence[Experiment],
    test: Sequence[Experiment],
    options: Options,
    recipe: Recipe,
    cache: Path,
    *,
    progress: bool = False,
    on_epoch: EpochListener | None = None,
) -> tuple[Identified, Trained]:
    """Fit a linear model and a network, and ship the better.

    The test rows play no part in the fit or in its choices. The last three arguments are those of
    `run_fit`.
    """
    history = max(options.fixed.output_lags or 0, _HISTORY)
    fitted = _long_enough(fitted, history, "training")
    _long_enough(test, history, "test")
    excitation.check_all_move(fitted)
    builder = ModelBuilder(fitted, options.output_bounds, options.input_bounds)
    sizes = len(fitted[0].output_names), len(fitted[0].input_names)
    fits = select_orders(Series.of(fitted), options.validation_fraction, sizes, options.fixed)
    series = fits[0].predictor.series
    folds = series.folds(options.validation_fraction)
    final = folds[0].fitted if options.validation_fraction else series.pieces
    fit, theta = fits[0], fits[0].on_all(final)
    linear = _Fitted(
        builder.model(fit.predictor, theta), fit.predictor.regressors, fit.window, fit.losses
    )
    levels = _saturation(fitted) if options.saturation else None

    if recipe.residual or recipe.instability_penalty or recipe.width_penalty or recipe.devices > 1:
        # Only Adam trains these. They were asked for by name, so the network is always shipped.
        window = options.fixed.window or min(fit.window, _LONGEST_WINDOW)
        penalty = _DECAY if options.penalty is None else options.penalty
        held_out = options.validation_fraction or _HELD_OUT
        task = builder.task(fit.predictor, theta, window, levels, held_out)
        with_decay = replace(recipe, weight_decay=penalty)
        trained = train(task, with_decay, cache, progress=progress, on_epoch=on_epoch)
        losses = np.array([trained.history[-1]["validation_loss"]])
        shipped = network = _Fitted(trained.model, linear.regressors, window, losses)
    else:
        structures = [own.predictor.regressors for own in fits]
        kind = ACTIVATIONS[recipe.activation]
        selection = partial(
            ModelSelection,
            fits,
            [Predictor(series, own, recipe.hidden, kind, levels) for own in structures],
            folds=folds,
            final=final,
            fixed=options.fixed,
            penalty=options.penalty,
            epochs=recipe.epochs,
            seed=recipe.seed,
            build=partial(builder.model, levels=levels),
        )
        description = builder.description(structures[0])
        digest = _digest(series, (options, recipe, structures, levels, description))
        trained = run_fit(
            selection, None, digest, recipe, cache, progress=progress, on_epoch=on_epoch
        )
        details, penalty = trained.details, trained.details["penalty"]
        regressors = structures[details["structure"]]
        network = _Fitted(trained.model, regressors, details["window"], np.array(details["losses"]))
        # A step or two cannot show how a plant is nonlinear, however well a network fits them.
        trusted = _clearly_better(network, linear) and not excitation.idle_inputs(fitted)
        shipped = network if trusted else linear

    share = 100 * np.sqrt(mean_loss(network.losses) / mean_loss(linear.losses))
    choices = [
        *_describe(fitted, shipped, None if shipped is linear else levels),
        f"With a penalty of {penalty:.2g}, the network's error on held-out training rows is "
        f"{share:.0f} % of the linear model's. "
        + ("The linear model is shipped." if shipped is linear else "The network is shipped."),
    ]
    run = _test(test, shipped, linear)
    error = np.sqrt(mean_loss(shipped.losses))
    _bound_errors(test, shipped)
    rmse, linear_rmse = rms(run.network - run.measured), rms(run.linear - run.measured)
    spread = series.spread[: sizes[0]]
    found = Identified(
        model=shipped.model,
        test_rmse=rmse,
        linear_test_rmse=linear_rmse,
        is_linear=shipped is linear,
        dead_times=shipped.regressors.dead_times[: sizes[1]],
        choices=choices,
        warnings=excitation.find_warnings(fitted, test)
        + _warnings_of_fit(rmse, linear_rmse, error),
        noise=spread * np.minimum(_noise(fit, theta, final), error),
        residual=spread * error,
        free_run=run,
    )
    return found, trained


def _saturation(fitted: Sequence[Experiment]) -> Array | None:
    levels = np.array(find_levels([entry.outputs for entry in fitted]))
    return levels if np.isfinite(levels).any() else None


def _clearly_better(network: _Fitted, linear: _Fitted) -> bool:
    """Return whether the network wins overall, and on the latest rows, which matter most."""
    overall = mean_loss(network.losses) <= _CLEARLY_BETTER * mean_loss(linear.losses)
    return bool(overall and network.losses[0] <= linear.losses[0])


def _warnings_of_fit(rmse: float, linear_rmse: float, held_out_error: float) -> list[str]:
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


def _digest(series: Series, settings: object) -> str:
    """Return the key under which a fit to this data with these settings is cached."""
    text = repr(settings)
    for name, stored in _NAMES_IN_CACHE_KEYS.items():
        text = text.replace(name, stored)
    digest = hashlib.sha256(text.encode())
    for part in (series.values, series.mean, series.spread, series.pieces):
        digest.update(part.tobytes())
    return digest.hexdigest()[:24]


def _long_enough(experiments: Sequence[Experiment], first: int, part: str) -> list[Experiment]:
    if not (usable := [entry for entry in experiments if len(entry) > first + 1]):
        raise InvalidInputError(
            f"The {part} data is too short for these lags: it needs over {first + 1} rows in one "
            "piece. Log more, use fewer lags, or change the fractions."
        )
    return usable


def _test(tests: Sequence[Experiment], shipped: _Fitted, linear: _Fitted) -> FreeRun:
    """Run both models on the test data, from the same first sample."""
    first = max(shipped.regressors.first, linear.regressors.first)
    usable = _long_enough(tests, first, "test")
    runs = {own: free_run(own.model, own.regressors, usable, first) for own in {shipped, linear}}
    measured = np.vstack([test.outputs[first + 1 :] for test in usable])
    return FreeRun(measured, runs[shipped], runs[linear])


def _bound_errors(tests: Sequence[Experiment], shipped: _Fitted) -> None:
    """Take the error bounds from the test's first half, since the fit saw every training row."""
    model, regressors = shipped.model, shipped.regressors
    pieces = [regressors.read(test) for test in _long_enough(tests, regressors.first, "test")]
    errors = [errors_at(model, z[:-1], z[1:, : model.n]) for z in pieces]
    halves = [np.array_split(own, 2) for own in errors]
    held_out = np.vstack([first for first, _ in halves])
    fresh = np.vstack([second for _, second in halves])
    store_error_bounds(model, held_out, fresh)


def _noise(linear: LinearFit, theta: Array, spans: Spans) -> Array:
    """Estimate the white noise (p,) from the second differences of the free-run error."""
    chosen = windows(spans, _NOISE_WINDOW, _NOISE_ROWS)
    rough = np.diff(linear.predictor.errors(theta, chosen), 2, axis=0)
    return np.sqrt((np.minimum(rough**2, np.quantile(rough**2, 0.99, axis=0))).mean(axis=0) / 6)


def _describe(fitted: Sequence[Experiment], shipped: _Fitted, levels: Array | None) -> list[str]:
    log, regressors = fitted[0], shipped.regressors
    found = [f"States: {regressors.states}. Lags of each output: {regressors.output_lags}."]
    for name, lags in zip(log.input_names + log.exogenous_names, regressors.lags, strict=True):
        seconds = f" ({lags[0] * log.sample_time:.4g} s)" if log.sample_time and lags[0] else ""
        delay = f"a dead time of {lags[0]} samples{seconds}" if lags[0] else "no dead time"
        found.append(f"{name} has {delay}. Lags of it in the model: {len(lags)}.")
    window = min(shipped.window, max(map(len, fitted)) - regressors.first - 1)
    found.append(f"It was fitted to free runs of about {window} steps.")
    if levels is not None:
        for name, sides in zip(log.output_names, levels.T, strict=True):
            for level in filter(np.isfinite, sides):
                found.append(f"{name} saturates at {level:g} in the log, and so does the model.")
    return found
