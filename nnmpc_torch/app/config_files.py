"""Where the configs are, and which keys they have."""

from __future__ import annotations

import difflib
from pathlib import Path
from typing import Any

import yaml

from nnmpc_torch.errors import InvalidInputError

# A user's file that replaces a whole group may be older than these keys, so it may lack them.
_OPTIONAL = {
    "data": ("samples",),
    "network": ("activation", "residual"),
    "mpc": ("control_horizon", "x_cost", "u_cost", "max_iterations"),
    "evaluate": ("exogenous", "forecast", "margin", "least_violating"),
}


def packaged_folder() -> Path:
    """A checkout's own `conf/` if this is one, and else the copy inside the wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def check_keys(config: dict[str, Any]) -> None:
    """Hydra refuses a misspelled override, but merges a misspelled key from a file silently.

    Optional keys that are absent get their defaults.
    """
    known = known_keys()
    for group, keys in _OPTIONAL.items():
        if isinstance(config.get(group), dict):
            config[group] |= {key: known[group][key] for key in keys if key not in config[group]}
    _check_level(config, known, "")


def known_keys() -> dict[str, Any]:
    folder = packaged_folder()

    def read(name: str) -> dict[str, Any]:
        return yaml.safe_load((folder / name).read_text(encoding="utf-8"))

    known = read("config.yaml") | {"plant": None}
    known |= {file.parent.name: read(str(file)) for file in folder.glob("*/default.yaml")}
    known["data"] |= read("data/samples.yaml") | read("data/log.yaml")["data"]
    del known["defaults"], known["hydra"]
    return known


def _check_level(given: Any, known: dict[str, Any], prefix: str) -> None:
    if not isinstance(given, dict):
        raise InvalidInputError(f"{prefix[:-1]} must be a group of keys; got {given!r}.")
    for key, value in given.items():
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), list(known), n=1)
            hint = f"Did you mean {prefix}{close[0]}?" if close else f"There are {list(known)}."
            raise InvalidInputError(f"There is no config key {prefix}{key}. {hint}")
        if isinstance(known[key], dict):
            _check_level(value, known[key], f"{prefix}{key}.")
    if missing := [key for key in known if key not in given and prefix != "data."]:
        raise InvalidInputError(
            f"The config has no {prefix}{missing[0]}. Start your file with `defaults: "
            f"[{'default' if prefix else 'config'}, _self_]`."
        )
