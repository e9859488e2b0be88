"""Run the stages of `train`, `tighten`, `evaluate` and `run`."""

from __future__ import annotations

import warnings
from typing import cast

import torch
from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue

from nnmpc_torch.app.config.keys import Config, check_keys
from nnmpc_torch.app.config.limits import check_interpolations
from nnmpc_torch.app.config.option_checks import check_options
from nnmpc_torch.app.console import escape_unprintable
from nnmpc_torch.app.evaluation import evaluate
from nnmpc_torch.app.modelling import obtain_model
from nnmpc_torch.app.reports.identification import draw_step_responses
from nnmpc_torch.app.reports.report import Report, open_report
from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.support.checks import check_count


def execute(command: str, given: DictConfig) -> None:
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
        open_report(f"nnmpc {command}", config) as report,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", NNMPCWarning)
        try:
            _run_stages(command, config, report)
        finally:
            for warning in caught:
                if warning.category is NNMPCWarning:
                    report.warn(str(warning.message))


def _without_foreign_plant(config: DictConfig) -> DictConfig:
    """Drop the default plant for a stored model of a log, so that its tuning does not apply."""
    hydra, path = HydraConfig.get(), OmegaConf.select(config, "model.path")
    overrides = list(hydra.overrides.task)
    chosen = hydra.runtime.choices.get("plant") != "pendulum" or "plant=pendulum" in overrides
    if path is None or chosen or Model.load(str(path)).lags is None:
        return config
    return compose(hydra.job.config_name, [*overrides, "plant=none"])


def _run_stages(command: str, config: Config, report: Report) -> None:
    check_options(command, config)
    model, log = obtain_model(config, report)
    model.save(report.folder / "model.pt")
    report.artifact("model", report.folder / "model.pt")
    if model.lags and command != "tighten":
        draw_step_responses(report, model)
    stored = config["bounds"]["path"]
    bounds = None if stored is None else Bounds.load(str(stored))
    if command == "tighten" or (command == "run" and bounds is None and model.box.is_finite):
        bounds = _tighten(config, report, model, quiet=command == "run")
    if command in ("evaluate", "run"):
        logged = None
        if log is not None and model.q:
            logged = max(log.test + log.train, key=len).exogenous
        evaluate(config, report, model, bounds, logged)


@torch.no_grad()
def _tighten(config: Config, report: Report, model: Model, quiet: bool) -> Bounds:
    options = config["tighten"]
    bounds = model.network.bounds(model.box, **options, progress=True)
    bounds.save(report.folder / "bounds.pt")
    report.artifact("bounds", report.folder / "bounds.pt")
    names = [*(f"hidden {i + 1}" for i in range(len(bounds.layers))), "output"]
    layers = zip(
        names, (*bounds.layers, bounds.output), (*bounds.unstable, 0), bounds.seconds, strict=True
    )
    rows = [
        [name, box.size, unstable, float((box.upper - box.lower).mean()), seconds]
        for name, box, unstable, seconds in layers
    ]
    columns = ["layer", "neurons", "unstable", "mean width", "seconds"]
    report.table("bounds", f"Neuron bounds (method: {bounds.method})", columns, rows, quiet=quiet)
    report.metrics["unstable_neurons"] = sum(bounds.unstable)
    return bounds
