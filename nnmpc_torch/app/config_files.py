"""Where the configs are, and the care that users' own YAML files need."""

from __future__ import annotations

import difflib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from nnmpc_torch.errors import FileFormatError, InvalidInputError, MissingFileError
from nnmpc_torch.text import read_text

_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")


def packaged_folder() -> Path:
    """A checkout's own `conf/` if this is one, and else the copy inside the wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@contextmanager
def readable_configs(arguments: list[str]) -> Iterator[list[str]]:
    """The arguments, with a user's config folder swapped for a copy that Hydra reads rightly.

    Hydra itself ignores `.yml`, fails on UTF-16, and misses a directive after a byte-order mark.
    """
    flags, split = _FOLDER_FLAGS + _NAME_FLAGS, list[str]()
    for argument in arguments:
        split += argument.split("=", 1) if argument.split("=")[0] in flags else [argument]
    with tempfile.TemporaryDirectory() as scratch:
        for place, flag in enumerate(split[:-1]):
            if flag in _FOLDER_FLAGS:
                _copy_configs(Path(split[place + 1]).expanduser(), Path(scratch))
                split[place : place + 2] = "--config-dir", scratch
            elif flag in _NAME_FLAGS:
                split[place + 1] = split[place + 1].removesuffix(".yml")
        yield split


def _copy_configs(source: Path, into: Path) -> None:
    if not source.is_dir():
        raise MissingFileError(f"There is no config folder at {source}. Check the path.")
    groups = [entry.name for entry in packaged_folder().iterdir() if entry.is_dir()]
    # The folder may be a whole project, so only where a config can stand is searched.
    files = [
        *source.iterdir(),
        *(f for group in (*groups, "hydra") for f in (source / group).rglob("*")),
    ]
    files += [f for f in source.glob("*/*") if f.parent.name not in (*groups, "hydra")]
    for file in files:
        if file.suffix.lower() not in (".yaml", ".yml"):
            continue
        name = file.relative_to(source).with_suffix(".yaml")
        if (packaged_folder() / name).exists() or (into / name).exists():
            raise FileFormatError(
                f"{file} has the name of another config, {name}, which would hide it. Rename it, "
                "and choose it by its new name."
            )
        text = read_text(file).replace("\xa0", " ")
        try:
            OmegaConf.create(text)
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
            raise FileFormatError(
                f"{file}{line}: {error.problem}. Indent with spaces, and put Windows paths in "
                "single quotes."
            ) from error
        (into / name).parent.mkdir(parents=True, exist_ok=True)
        (into / name).write_text(text, encoding="utf-8")


def check_keys(config: dict[str, Any]) -> None:
    """Hydra refuses a misspelled override, but merges a misspelled key from a file silently."""
    folder = packaged_folder()

    def read(name: str) -> dict[str, Any]:
        return yaml.safe_load((folder / name).read_text(encoding="utf-8"))

    known = read("config.yaml") | {"plant": None}
    known |= {file.parent.name: read(str(file)) for file in folder.glob("*/default.yaml")}
    known["data"] = read("data/samples.yaml") | read("data/log.yaml")["data"]
    del known["defaults"], known["hydra"]
    _check_level(config, known, "")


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
