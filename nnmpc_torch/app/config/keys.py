"""Where the configs are, and which keys they have."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from nnmpc_torch.errors import InvalidInputError

Config: TypeAlias = dict[str, Any]  # as YAML gives it, so its values are not yet checked

# A user's file that replaces a whole group may be older than these keys, so it may lack them.
_OPTIONAL = {
    "data": ("samples",),
    "network": ("activation", "residual"),
    "mpc": ("control_horizon", "x_cost", "u_cost", "max_iterations", "uncertainty"),
    "evaluate": ("exogenous", "forecast", "margin", "least_violating"),
}
_NEEDS_LOG = "{} is an option for logs. Add data=log to the command."


def packaged_folder() -> Path:
    """Return the `conf/` inside the wheel, or that of a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def check_keys(config: Config) -> None:
    """Refuse unknown keys, and give absent optional keys their defaults.

    Hydra refuses a misspelled override, but merges a misspelled key from a file silently.
    """
    known = known_keys()
    for group, keys in _OPTIONAL.items():
        if isinstance(config.get(group), dict):
            config[group] |= {key: known[group][key] for key in keys if key not in config[group]}
    _check_level(config, known, "")
    data = config["data"]
    # A config that was built on data=log has all its keys, and may switch the source on purpose.
    if data.get("source") != "log" and "path" in data and "test_fraction" not in data:
        raise InvalidInputError(_NEEDS_LOG.format("data.path"))


def explain_override(message: str) -> str:
    """Reword Hydra's advice to add `+` to a key that it lacks, which only hides a mistyped one."""
    if not (refused := re.match(r"Could not override '([^']+)'", message)):
        return message
    key, known = refused[1], known_keys()
    keys = list(_dotted(known, ""))
    if key in keys:
        return _NEEDS_LOG.format(key) if key.startswith("data.") else message
    if key.startswith("plant."):
        files = (packaged_folder() / "plant").glob("*.yaml")
        plants = (yaml.safe_load(file.read_text(encoding="utf-8")).get("plant") for file in files)
        hint = suggestion(key, {f"plant.{k}" for plant in plants for k in plant or ()} - {key})
        hint = hint or f"If its class takes it, write +{key}=…."
        return f"This plant has no key {key}. {hint}"
    if "/" in key or key.startswith(("hydra.", "target.")) or key.count(".") > 1:
        return message
    hint = suggestion(key, keys) or "`nnmpc run --help` lists them, and with data=log a log's."
    return f"There is no config key {key}. {hint}"


def suggestion(key: str, keys: Collection[str]) -> str:
    """Return "Did you mean …?" for a key that is mistyped or in the wrong group, or else ""."""
    group, _, name = key.lower().rpartition(".")
    lowered = {known.lower(): known for known in keys}
    names = {known: known.rpartition(".")[2] for known in lowered}
    # A shared group would make any two names look alike.
    alike = difflib.get_close_matches(name, set(names.values()), n=3)
    candidates = [known for known in lowered if names[known] in alike]
    close = [known for known in candidates if known.rpartition(".")[0] == group]
    close = close or [known for known in candidates if names[known] == alike[0]]
    best = difflib.get_close_matches(key.lower(), close, n=1, cutoff=0)
    return f"Did you mean {lowered[best[0]]}?" if best else ""


def _dotted(known: Config, prefix: str) -> Iterator[str]:
    for key, value in known.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")


def known_keys() -> Config:
    """Return every key of the packaged configs, with its default."""
    folder = packaged_folder()

    def read(name: str) -> Config:
        return yaml.safe_load((folder / name).read_text(encoding="utf-8"))

    known = read("config.yaml") | {"plant": None}
    known |= {file.parent.name: read(str(file)) for file in folder.glob("*/default.yaml")}
    known["data"] |= read("data/samples.yaml") | read("data/log.yaml")["data"]
    del known["defaults"], known["hydra"]
    return known


def _check_level(given: object, known: Config, prefix: str) -> None:
    if not isinstance(given, dict):
        raise InvalidInputError(f"{prefix[:-1]} must be a group of keys; got {given!r}.")
    for key, value in given.items():
        if key not in known:
            hint = suggestion(f"{prefix}{key}", list(_dotted(known_keys(), "")))
            hint = hint or f"There are {list(known)}."
            raise InvalidInputError(f"There is no config key {prefix}{key}. {hint}")
        if isinstance(known[key], dict):
            _check_level(value, known[key], f"{prefix}{key}.")
    if missing := [key for key in known if key not in given and prefix != "data."]:
        raise InvalidInputError(
            f"The config has no {prefix}{missing[0]}. Start your file with `defaults: "
            f"[{'default' if prefix else 'config'}, _self_]`."
        )
