"""The four commands."""

from __future__ import annotations

import warnings
from typing import Any, cast

import torch
from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue

from nnmpc_torch.app.config.keys import check_keys
from nnmpc_torch.app.config.limits import check_interpolations
from nnmpc_torch.app.config.option_checks import check_options
from nnmpc_torch.app.config.settings import Config
from nnmpc_torch.app.console import escape_unprintable
from nnmpc_torch.app.evaluation import evaluate
from nnmpc_torch.app.modelling import obtain_model
from nnmpc_torch.app.reports.identification import describe_fit, draw_step_responses
from nnmpc_torch.app.reports.record import Record, recording
from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.support.checks import check_count
from nnmpc_torch.tuning.tuner import remember_errors


def execute(command: str, given: Any) -> None:
    escape_unprintable()  # a sweep's job may have a process of its own
    check_interpolations(OmegaConf.to_container(given))
    given = _without_foreign_plant(given)
    try:
        config = cast(Config, OmegaConf.to_container(given, resolve=True, throw_on_missing=True))
    except MissingMandatoryValue as error:
        raise InvalidInputError(f"Set {error.full_key}=… on the command line.") from error
    check_keys(config)
    check_count(config["seed"], "seed", 0)
    if command in ("tighten", "evaluate") and not (
        config["model"]["path"] or config["network"]["path"]
    ):
        raise InvalidInputError(
            f"`nnmpc {command}` needs model.path=FILE, from `nnmpc train`. `nnmpc run` does both."
        )
    with (
        recording(f"nnmpc {command}", config) as record,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", NNMPCWarning)
        try:
            _run_stages(command, config, record)
        finally:
            for message in dict.fromkeys(
                str(w.message) for w in caught if w.category is NNMPCWarning
            ):
                record.note(f"Warning: {message}")


def _without_foreign_plant(config: Any) -> Any:
    """A model made from a log has no plant, so the default one's tuning must not apply."""
    hydra, path = HydraConfig.get(), OmegaConf.select(config, "model.path")
    overrides = list(hydra.overrides.task)
    chosen = hydra.runtime.choices.get("plant") != "pendulum" or "plant=pendulum" in overrides
    if path is None or chosen or Model.load(str(path)).lags is None:
        return config
    return compose(hydra.job.config_name, [*overrides, "plant=none"])


def _run_stages(command: str, config: Config, record: Record) -> None:
    check_options(command, config)
    model, fit = obtain_model(config, record)
    if fit is not None:
        remember_errors(model, fit.found.noise, fit.found.residual)
        describe_fit(record, fit)
    model.save(record.folder / "model.pt")
    record.artifact("model", record.folder / "model.pt")
    if model.lags and command != "tighten":
        draw_step_responses(record, model)
    stored = config["bounds"]["path"]
    bounds = None if stored is None else Bounds.load(str(stored))
    if command == "tighten" or (command == "run" and bounds is None and model.box.is_finite):
        bounds = _tighten(config, record, model, quiet=command == "run")
    if command in ("evaluate", "run"):
        logged = None
        if fit is not None and model.q:
            logged = max((*fit.log.test, *fit.log.train), key=len).exogenous
        evaluate(config, record, model, bounds, logged)


@torch.no_grad()
def _tighten(config: Config, record: Record, model: Model, quiet: bool) -> Bounds:
    options = config["tighten"]
    bounds = model.network.bounds(model.box, **options, progress=True)
    bounds.save(record.folder / "bounds.pt")
    record.artifact("bounds", record.folder / "bounds.pt")
    names = [*(f"hidden {i + 1}" for i in range(len(bounds.layers))), "output"]
    layers = zip(
        names, (*bounds.layers, bounds.output), (*bounds.unstable, 0), bounds.seconds, strict=True
    )
    rows = [
        [name, box.size, unstable, float((box.upper - box.lower).mean()), seconds]
        for name, box, unstable, seconds in layers
    ]
    columns = ["layer", "neurons", "unstable", "mean width", "seconds"]
    record.table("bounds", f"Neuron bounds (method: {bounds.method})", columns, rows, quiet=quiet)
    record.metrics["unstable_neurons"] = sum(bounds.unstable)
    return bounds
