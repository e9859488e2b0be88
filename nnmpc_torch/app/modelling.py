"""Get a run's model: from a file, from a trained network, from a plant or from a log."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmpc_torch.app import plots, settings
from nnmpc_torch.app.record import Record
from nnmpc_torch.app.settings import Config, as_list
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.learning import identification, sampling
from nnmpc_torch.learning.architecture import ACTIVATIONS
from nnmpc_torch.learning.logs import Experiment, Format, read_experiment
from nnmpc_torch.model import Model
from nnmpc_torch.network import Network
from nnmpc_torch.support.checks import Array, check_choice, check_positive

if TYPE_CHECKING:
    from nnmpc_torch.learning.task import Task


def obtain_model(config: Config, record: Record) -> Model:
    stored, network = config["model"]["path"], config["network"]["path"]
    if stored is not None and network is not None:
        raise InvalidInputError("Give model.path or network.path, not both.")
    if stored is not None:
        return Model.load(str(stored))
    if (
        check_choice(config["data"]["source"], "data.source", ("samples", "log")) == "log"
        and not network
    ):
        return _from_log(config, record)
    plant = settings.make_plant(config)
    if network is None:
        model = _train(
            config, record, sampling.plant_task(plant, config["data"]["samples"], config["seed"])
        )
    else:
        model = _around(_load_network(config["network"]), plant, config["network"]["predicts"])
    record.metrics["test_rmse"] = _rmse(sampling.one_step_errors(model, plant, config["seed"]))
    return model


def _load_network(options: Config) -> Network:
    network = Network.load(str(options["path"]))
    activation = check_choice(options["activation"], "network.activation", ACTIVATIONS)
    # A state dict names no activation, so a smooth network's would be misread without a word.
    if activation != "relu" and network.is_piecewise_linear:
        raise InvalidInputError(
            f"network.activation is {activation}, but {options['path']} reads as a ReLU network. "
            "Set network.activation=relu if it is one, and else export it to ONNX."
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


def _train(config: Config, record: Record, task: Task) -> Model:
    from nnmpc_torch.learning.fitting import Recipe  # Lightning is slow to import
    from nnmpc_torch.learning.training import train

    options = dict(config["train"])
    cache = Path(str(options.pop("cache"))).expanduser()
    network = config["network"]
    options["residual"] = settings.flag(network["residual"], "network.residual")
    recipe = Recipe(network["hidden"], config["seed"], activation=network["activation"], **options)
    trained = train(task, recipe, cache, progress=True, on_epoch=record.log)
    if trained.reused:
        record.note(f"This network was trained before, and is reused from {cache}.")
    curves = {
        name: [e[f"{name}_loss"] for e in trained.history] for name in ("train", "validation")
    }
    epochs = np.arange(1.0, len(trained.history) + 1)
    record.figure("losses", "Training", plots.logarithmic(epochs, "epoch", "scaled loss", curves))
    model = trained.model
    # A log's model also runs freely outside its box, where a neuron that is dead inside may live.
    if settings.flag(network["prune"], "network.prune") and model.lags is None:
        model.network = model.network.pruned(model.network.bounds(model.box))
    return model


def _from_log(config: Config, record: Record) -> Model:
    data = config["data"]
    train = _read(data, data["path"], data["inputs"], data["outputs"], data["sample_time"])
    if any(data[f"test_{key}"] is not None for key in ("path", "inputs", "outputs")):
        parts = (
            data[key] if data[f"test_{key}"] is None else data[f"test_{key}"]
            for key in ("path", "inputs", "outputs")
        )
        test = _read(data, *parts, train[0].sample_time)
        if (test[0].inputs.shape[1], test[0].outputs.shape[1]) != (
            train[0].inputs.shape[1],
            train[0].outputs.shape[1],
        ):
            raise InvalidInputError("The test needs as many input and output columns as training.")
        if any(np.array_equal(a.outputs, b.outputs) for a in train for b in test):
            raise InvalidInputError(
                "The test's outputs are training data. Change data.test_outputs or data.test_path."
            )
    else:
        train, test = identification.hold_out(train, _fraction(data, "test_fraction"))
    validation = train
    if fraction := _fraction(data, "validation_fraction"):
        train, validation = identification.hold_out(train, fraction)
    lags = identification.Lags(data["output_lags"], data["input_lags"])
    identification.check_long_enough(test, lags, "test")
    boxes = (settings.box(data[key], f"data.{key}") for key in ("output_bounds", "input_bounds"))
    task = identification.log_task(
        train,
        validation,
        lags,
        data["window"],
        *boxes,
        saturation=settings.flag(data["saturation"], "data.saturation"),
    )
    if task.saturation is not None:
        for name, *levels in zip(train[0].output_names, *task.saturation, strict=True):
            for level in filter(np.isfinite, levels):
                record.note(f"{name} saturates at {level:g} in the log, and so does the model.")
    model = _train(config, record, task)

    run = identification.free_run(model, task, lags, test)
    errors, linear = run.network - run.measured, run.linear - run.measured
    record.metrics |= {"test_rmse": _rmse(errors), "linear_test_rmse": _rmse(linear)}
    rows = [
        [name, _rmse(errors[:, i]), _rmse(linear[:, i])]
        for i, name in enumerate(model.output_names)
    ]
    record.table(
        "test_errors", "Free-run RMSE on the test data", ["output", "network", "linear"], rows
    )
    if not _rmse(errors) < _rmse(linear):
        record.note(
            "On the test data the network is no better than the linear model. Try other lags, a "
            "longer data.sample_time, more train.weight_decay, or data over the test's range."
        )
    span = np.ptp(run.measured, axis=0)  # a diverging model must not flatten the picture
    shown = run.measured.min(axis=0) - span, run.measured.max(axis=0) + span
    curves = {"network": run.network.clip(*shown), "linear": run.linear.clip(*shown)}
    axis = plots.time_axis(model, len(run.measured))
    figure = plots.signals(*axis, model.output_names, curves, wanted=("measured", run.measured))
    record.figure("free_run", "Free run on the test data", figure)
    return model


def _read(data: Config, *where: Any) -> list[Experiment]:
    """`where` is (paths, inputs, outputs, sample time). All files get the first's sample time."""
    (paths, inputs, outputs), step = map(as_list, where[:3]), where[3]
    given = Format(**{field.name: data[field.name] for field in fields(Format)})
    options = {"time": data["time"], "max_gap": data["max_gap"], "given": given}
    experiments = []
    for path in paths or [""]:
        experiments.append(read_experiment(str(path), inputs, outputs, sample_time=step, **options))
        step = experiments[0].sample_time
    return experiments


def _fraction(data: Config, key: str) -> float:
    if check_positive(data[key], f"data.{key}", or_zero=True) >= 1:
        raise InvalidInputError(f"data.{key} must be below 1; got {data[key]}.")
    return float(data[key])


def _rmse(errors: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.mean(errors**2)))
