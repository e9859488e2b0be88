"""Get a run's model: from a file, from a trained network, from a plant or from a log."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.app.log_reading import Log, read_log
from nnmpc_torch.app.reports.identification import report_error_bounds, report_fit, report_training
from nnmpc_torch.app.reports.report import Report
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.identification.narx.order_selection import FixedOrders
from nnmpc_torch.identification.result import rms
from nnmpc_torch.identification.training.recipe import ACTIVATIONS, Recipe
from nnmpc_torch.identification.transitions import sampling
from nnmpc_torch.identification.transitions.task import Task
from nnmpc_torch.model import Model
from nnmpc_torch.network import Network
from nnmpc_torch.network.importers.file_formats import is_onnx
from nnmpc_torch.plants import Plant
from nnmpc_torch.support.checks import check_choice, check_count, check_positive
from nnmpc_torch.tuning.tuner import remember_errors

if TYPE_CHECKING:
    from nnmpc_torch.identification.narx.procedure import Options


def obtain_model(config: Config, report: Report) -> tuple[Model, Log | None]:
    """Return the model, and the log if the model was fitted to one in this run."""
    stored, network = config["model"]["path"], config["network"]["path"]
    if stored is not None and network is not None:
        raise InvalidInputError("Give model.path or network.path, not both.")
    if stored is not None:
        return Model.load(str(stored)), None
    source = check_choice(config["data"]["source"], "data.source", ("samples", "log"))
    if source == "log" and not network:
        return _from_log(config, report)
    plant = settings.make_plant(config)
    if network is None:
        task = sampling.plant_task(plant, config["data"]["samples"], config["seed"])
        model = _train(config, report, task)
    else:
        loaded = _load_network(config["network"], report)
        model = _model_around(loaded, plant, config["network"]["predicts"])
    samples = check_count(config["data"]["samples"], "data.samples")
    fresh = sampling.bound_errors(model, plant, samples, config["seed"])
    report.metrics["test_rmse"] = rms(fresh)
    report_error_bounds(report, model)
    return model, None


def _load_network(options: Config, report: Report) -> Network:
    path, activation = Path(str(options["path"])), options["activation"]
    if not is_onnx(path):
        network = Network.load(path, activation=activation)
        if activation is not None:  # it may come from the plant's config, and not from the user
            report.note(f"{path} was read with network.activation={activation}.")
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


def _model_around(network: Network, plant: Plant, predicts: str) -> Model:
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
    """Return the recipe of the training, and the folder of its cache."""
    options, network = dict(config["train"]), config["network"]
    cache = Path(str(options.pop("cache"))).expanduser()
    options["residual"] = settings.flag(network["residual"], "network.residual")
    if options["weight_decay"] == "auto" and config["data"]["source"] == "log":
        del options["weight_decay"]
    hidden, seed = network["hidden"], config["seed"]
    activation = "relu" if network["activation"] is None else network["activation"]
    return Recipe(hidden, seed, activation=activation, **options), cache


def _train(config: Config, report: Report, task: Task) -> Model:
    from nnmpc_torch.identification.transitions.fitting import train  # Lightning is slow to import

    recipe, cache = _recipe(config)
    trained = train(task, recipe, cache, progress=True, on_epoch=report.log)
    report_training(report, trained, cache)
    model = trained.model
    if settings.flag(config["network"]["prune"], "network.prune"):
        model.network = model.network.pruned(model.network.bounds(model.box))
    return model


def _from_log(config: Config, report: Report) -> tuple[Model, Log]:
    from nnmpc_torch.identification.narx.procedure import identify_log

    recipe, cache = _recipe(config)
    log = read_log(config["data"])
    for note in log.notes:
        report.note(note)
    options = _log_options(config, len(log.train[0].input_names))
    found, trained = identify_log(
        log.train, log.test, options, recipe, cache, progress=True, on_epoch=report.log
    )
    remember_errors(found.model, found.noise, found.residual)
    report.tell("What was read", log.summary)
    report_training(report, trained, cache)
    report_fit(report, found)
    return found.model, log


def _log_options(config: Config, inputs: int) -> Options:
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
        fixed=FixedOrders(
            output_lags=count("output_lags", 1),
            input_lags=count("input_lags", 0),
            dead_times=delays,
            window=count("window", 1),
        ),
        penalty=None if decay == "auto" else decay,
        validation_fraction=fraction,
        saturation=settings.flag(data["saturation"], "data.saturation"),
        output_bounds=settings.box(data["output_bounds"], "data.output_bounds"),
        input_bounds=settings.box(data["input_bounds"], "data.input_bounds"),
    )
