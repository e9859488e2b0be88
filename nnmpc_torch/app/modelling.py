"""Get a run's model: from a file, from a trained network, from a plant or from a log."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.settings import Config
from nnmpc_torch.app.log_reading import Log, read_log
from nnmpc_torch.app.reports import plots
from nnmpc_torch.app.reports.record import Record
from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.identification.result import Identified
from nnmpc_torch.identification.training.recipe import ACTIVATIONS, Recipe
from nnmpc_torch.identification.transitions import sampling
from nnmpc_torch.model import Model
from nnmpc_torch.network import Network
from nnmpc_torch.network.importers.file_formats import is_onnx
from nnmpc_torch.support.checks import Array, check_choice, check_count, check_positive

if TYPE_CHECKING:
    from nnmpc_torch.identification.narx.procedure import Options
    from nnmpc_torch.identification.training.run import Trained
    from nnmpc_torch.identification.transitions.task import Task


@dataclass(frozen=True, eq=False)
class LogFit:
    log: Log
    found: Identified


def obtain_model(config: Config, record: Record) -> tuple[Model, LogFit | None]:
    stored, network = config["model"]["path"], config["network"]["path"]
    if stored is not None and network is not None:
        raise InvalidInputError("Give model.path or network.path, not both.")
    if stored is not None:
        return Model.load(str(stored)), None
    if (
        check_choice(config["data"]["source"], "data.source", ("samples", "log")) == "log"
        and not network
    ):
        fit = _from_log(config, record)
        return fit.found.model, fit
    plant = settings.make_plant(config)
    if network is None:
        model = _train(
            config, record, sampling.plant_task(plant, config["data"]["samples"], config["seed"])
        )
    else:
        loaded = _load_network(config["network"], record)
        model = _around(loaded, plant, config["network"]["predicts"])
    samples = check_count(config["data"]["samples"], "data.samples")
    fresh = sampling.bound_errors(model, plant, samples, config["seed"])
    record.metrics["test_rmse"] = _rmse(fresh)
    _record_error_bounds(record, model)
    return model, None


def _record_error_bounds(record: Record, model: Model) -> None:
    if model.error_bounds is None:
        return
    sides = zip(model.state_names, *(s.tolist() for s in model.error_bounds.numpy()), strict=True)
    rows = [[name, lower, upper] for name, lower, upper in sides if lower or upper]
    caption = "The model's error in one step: an estimate"
    record.table("error_bounds", caption, ["state", "least", "most"], rows, quiet=True)
    record.metrics["error_coverage"] = model.error_coverage


def _load_network(options: Config, record: Record) -> Network:
    path, activation = Path(str(options["path"])), options["activation"]
    if not is_onnx(path):
        network = Network.load(path, activation=activation)
        if activation is not None:  # it may come from the plant's config, and not from the user
            record.note(f"{path} was read with network.activation={activation}.")
        return network
    # An ONNX file records its activations, but a config that also serves training may name one.
    network = Network.load(path)
    named = check_choice(activation or "relu", "network.activation", ACTIVATIONS)
    if named != "relu" and network.is_piecewise_linear:
        raise InvalidInputError(
            f"network.activation is {named}, but {path} records a piecewise-linear network. "
            "Leave out network.activation."
        )
    return network


def _around(network: Network, plant: Any, predicts: str) -> Model:
    described = sampling.description(plant)
    if check_choice(predicts, "network.predicts", ("residual", "next", "increment")) != "residual":
        return Model.from_network(network, predicts=predicts, **described)
    if plant.A is None or plant.B is None:
        raise InvalidInputError(
            "This plant has no A and B for a residual network to add to. Set "
            "network.predicts=next or network.predicts=increment."
        )
    D = np.eye(len(plant.A)) if plant.D is None else plant.D
    E = None if plant.exogenous_bounds is None else plant.E
    return Model(plant.A, plant.B, D, network=network, E=E, **described)


def _recipe(config: Config) -> tuple[Recipe, Path]:
    """And the cache's folder."""
    options, network = dict(config["train"]), config["network"]
    cache = Path(str(options.pop("cache"))).expanduser()
    options["residual"] = settings.flag(network["residual"], "network.residual")
    if options["weight_decay"] == "auto" and config["data"]["source"] == "log":
        del options["weight_decay"]
    hidden, seed = network["hidden"], config["seed"]
    activation = "relu" if network["activation"] is None else network["activation"]
    return Recipe(hidden, seed, activation=activation, **options), cache


def _record_training(record: Record, trained: Trained, cache: Path) -> None:
    if trained.reused:
        record.note(f"This network was trained before, and is reused from {cache}.")
    curves = {
        name: [e[f"{name}_loss"] for e in trained.history] for name in ("train", "validation")
    }
    epochs = np.arange(1.0, len(trained.history) + 1)
    record.figure("losses", "Training", plots.logarithmic(epochs, "epoch", "scaled loss", curves))


def _train(config: Config, record: Record, task: Task) -> Model:
    from nnmpc_torch.identification.transitions.fitting import train  # Lightning is slow to import

    recipe, cache = _recipe(config)
    trained = train(task, recipe, cache, progress=True, on_epoch=record.log)
    _record_training(record, trained, cache)
    model = trained.model
    if settings.flag(config["network"]["prune"], "network.prune"):
        model.network = model.network.pruned(model.network.bounds(model.box))
    return model


def _from_log(config: Config, record: Record) -> LogFit:
    from nnmpc_torch.identification.narx.procedure import identify_log

    (recipe, cache), log = _recipe(config), read_log(config["data"], record)
    options = _log_options(config, len(log.train[0].input_names))
    found, trained = identify_log(
        log.train, log.test, options, recipe, cache, progress=True, on_epoch=record.log
    )
    _record_training(record, trained, cache)
    for sentence in found.choices:
        record.note(sentence)
    for sentence in found.warnings:
        warnings.warn(sentence, NNMPCWarning, stacklevel=1)
    model, run = found.model, found.free_run
    errors, linear = run.network - run.measured, run.linear - run.measured
    record.metrics |= {"test_rmse": found.test_rmse, "linear_test_rmse": found.linear_test_rmse}
    _record_error_bounds(record, model)
    rows = [
        [name, _rmse(errors[:, i]), _rmse(linear[:, i])]
        for i, name in enumerate(model.output_names)
    ]
    record.table(
        "test_errors", "Free-run RMSE on the test data", ["output", "model", "linear"], rows
    )
    span = np.ptp(run.measured, axis=0)  # a diverging model must not flatten the picture
    shown = run.measured.min(axis=0) - span, run.measured.max(axis=0) + span
    curves = {"network": run.network.clip(*shown), "linear": run.linear.clip(*shown)}
    if found.is_linear:
        del curves["network"]
    axis = plots.time_axis(model, len(run.measured))
    figure = plots.signals(*axis, model.output_names, curves, measured=run.measured)
    record.figure("free_run", "Free run on the test data", figure)
    return LogFit(log, found)


def _log_options(config: Config, inputs: int) -> Options:
    from nnmpc_torch.identification.narx.order_selection import FixedOrders
    from nnmpc_torch.identification.narx.procedure import Options

    data, decay = config["data"], config["train"]["weight_decay"]

    def count(key: str, least: int) -> int | None:
        return None if data[key] == "auto" else check_count(data[key], f"data.{key}", least)

    delays = None
    if (given := data.get("dead_time", "auto")) != "auto":
        given = given if isinstance(given, list) else [given] * inputs
        if len(given) != inputs:
            raise InvalidInputError(f"data.dead_time needs {inputs} numbers, one for each input.")
        delays = tuple(check_count(delay, "data.dead_time", 0) for delay in given)
    fraction = check_positive(data["validation_fraction"], "data.validation_fraction", or_zero=True)
    if fraction >= 1:
        raise InvalidInputError(f"data.validation_fraction must be below 1; got {fraction}.")
    return Options(
        FixedOrders(count("output_lags", 1), count("input_lags", 0), delays, count("window", 1)),
        None if decay == "auto" else decay,
        fraction,
        settings.flag(data["saturation"], "data.saturation"),
        *(settings.box(data[key], f"data.{key}") for key in ("output_bounds", "input_bounds")),
    )


def _rmse(errors: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.mean(errors**2)))
