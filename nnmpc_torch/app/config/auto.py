"""Replace each `auto` among the keys of `mpc` and `evaluate`."""

from __future__ import annotations

from dataclasses import dataclass

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.keys import Config, known_keys
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import check_positive
from nnmpc_torch.tuning.tuner import TunedController, is_auto, tune

_STEPS = 200  # what `evaluate.steps=auto` means for a model without lags


@dataclass(frozen=True, eq=False)
class TunedConfig:
    """A config with no `auto` left, and the controller's model. The tuner needs one with lags."""

    config: Config
    model: Model
    controller: TunedController | None


def resolve_auto(config: Config, model: Model) -> TunedConfig:
    """Let the tuner choose for a model with lags, and take the defaults for any other."""
    mpc, evaluation = dict(config["mpc"]), dict(config["evaluate"])
    config = config | {"mpc": mpc, "evaluate": evaluation}
    if model.lags is None:
        defaults = known_keys()
        _fill(mpc, defaults["mpc"])
        _fill(evaluation, defaults["evaluate"] | {"steps": _STEPS})
        return TunedConfig(config, model, None)

    _fill(mpc, {"method": "local"})
    _fill(
        evaluation,
        {
            "offset_free": mpc["terminal"] == "none",
            "noise": model.scaling.get("measurement_noise") or 0.0,
            "forecast": False,
        },
    )
    if not is_auto(evaluation["drift"]):
        check_positive(evaluation["drift"], "evaluate.drift")
    tuned = tune(
        model,
        method=mpc["method"],
        terminal=mpc["terminal"],
        horizon=mpc["horizon"],
        control_horizon=mpc["control_horizon"],
        Q=mpc["Q"],
        R=mpc["R"],
        P=mpc["P"],
        rate_weight=mpc["rate_weight"],
        soft=mpc["soft"],
        drift=evaluation["drift"],
        noise=settings.output_noise(evaluation["noise"], model),
    )
    mpc |= tuned.options
    _fill(evaluation, {"drift": tuned.estimator["drift"], "steps": tuned.steps})
    return TunedConfig(config, tuned.model, tuned)


def _fill(options: Config, chosen: Config) -> None:
    options |= {key: value for key, value in chosen.items() if is_auto(options.get(key))}
