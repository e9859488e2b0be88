"""A user's config folder, read where it is, and only as far as a run needs it.

Hydra itself ignores `.yml`, fails on UTF-16, misses a directive after a byte-order mark, and lets a
packaged file hide the user's.
"""

from __future__ import annotations

import io
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nnmpc_torch.app.config.keys import known_keys, packaged_folder
from nnmpc_torch.app.config.limits import check_override, check_yaml
from nnmpc_torch.errors import FileFormatError, MissingFileError
from nnmpc_torch.support.text import read_text

_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_SUFFIXES = (".yaml", ".yml")


@contextmanager
def user_configs(arguments: list[str]) -> Iterator[list[str]]:
    """Put the folders that `arguments` name on Hydra's search path, and yield the rest."""
    words, rest, folders = list[str](), [], []
    for argument in arguments:
        is_flag = argument.split("=")[0] in _FOLDER_FLAGS + _NAME_FLAGS
        words += argument.split("=", 1) if is_flag else [argument]
    while words:
        word = words.pop(0)
        if word in _FOLDER_FLAGS and words:
            folder = Path(words.pop(0)).expanduser()
            if not folder.is_dir():
                raise MissingFileError(f"There is no config folder at {folder}. Check the path.")
            folders.append(folder.absolute())
        elif word in _NAME_FLAGS and words:
            rest += [word, _stem(words.pop(0))]
        else:
            check_override(word)
            rest.append(word)
    Plugins.instance().register(UserFolder)
    Plugins.instance().register(_UserSearchPath)
    _UserSearchPath.folders = tuple(folders)
    try:
        yield rest
    except RecursionError as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        if not any(frame.f_code.co_name == "create_defaults_list" for frame in frames):
            raise
        raise FileFormatError(
            "Some configs include each other. Remove one of them from the other's `defaults`."
        ) from error
    finally:
        _UserSearchPath.folders = ()


class _UserSearchPath(SearchPathPlugin):
    folders: ClassVar[tuple[Path, ...]] = ()  # Hydra makes the instance, with no arguments

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        # Ahead of the packaged files, so that a clash of names comes to light.
        for folder in self.folders:
            path = f"{UserFolder.scheme()}://{folder}"
            search_path.prepend("command-line", path, SearchPathQuery(provider="main"))


class UserFolder(ConfigSource):
    """A source of configs. A launcher pickles it, so that its jobs read the same folder."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def available(self) -> bool:
        return Path(self.path).is_dir()

    def is_group(self, config_path: str) -> bool:
        return any(map(_is_yaml, self._entries(config_path)))

    def is_config(self, config_path: str) -> bool:
        if not self.available():  # a job must not fall back on the packaged files
            raise MissingFileError(
                f"There is no config folder at {self.path}. Keep it on a disk that every job sees."
            )
        return bool(self._files(config_path))

    def load_config(self, config_path: str) -> ConfigResult:
        file, *twins = self._files(config_path)
        packaged = packaged_folder() / f"{_stem(config_path)}.yaml"
        if twins or packaged.exists():
            raise FileFormatError(
                f"{file} has the name of another config, {twins[0] if twins else packaged}, which "
                "would hide it. Rename it, and choose it by its new name."
            )
        text = _text(file)
        try:
            check_yaml(file, text)
            config, header = OmegaConf.load(io.StringIO(text)), self._get_header_dict(text)
        except FileFormatError:
            raise
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
            raise FileFormatError(
                f"{file}{line}: {error.problem}. Indent with spaces, and put Windows paths in "
                "single quotes."
            ) from error
        except (yaml.YAMLError, OmegaConfBaseException, ValueError, OSError) as error:
            raise FileFormatError(f"{file} is not a config. Mend it: {error}") from error
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _entries(self, group: str) -> list[Path]:
        try:
            return sorted(Path(self.path, group).iterdir())
        except OSError:  # absent, or somebody else's
            return []

    def _files(self, config_path: str) -> list[Path]:
        name = Path(_stem(config_path))
        files = [f for f in self._entries(str(name.parent)) if f.stem == name.name and _is_yaml(f)]
        return [file for file in files if name != Path("config") or not _is_foreign(file)]

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        names = set()
        for entry in self._entries(config_path):
            if results_filter != ObjectType.GROUP and _is_yaml(entry):
                names.add(entry.stem)
            if results_filter != ObjectType.CONFIG and self.is_group(str(entry)):
                names.add(entry.name)
        return sorted(name for name in names if not name.startswith("."))


def _is_yaml(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and path.is_file()


def _stem(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(_SUFFIXES) else name


def _text(file: Path) -> str:
    return read_text(file).replace("\xa0", " ")


def _is_foreign(file: Path) -> bool:
    """Return whether a `config.yaml` sets none of our keys, and so belongs to another tool."""
    try:
        content = yaml.load(_text(file), yaml.BaseLoader)  # only strings, whatever its tags
    except (yaml.YAMLError, FileFormatError, RecursionError):
        return False
    ours = {"defaults", "hydra", *known_keys()}
    return not isinstance(content, dict) or ours.isdisjoint(content)
