"""Atomic writes, and the versioned container that models and bounds are stored in."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import torch

from nnmpc_torch.errors import FileFormatError, MissingFileError

PathLike: TypeAlias = str | os.PathLike[str]
# Who reads each kind of file.
_READERS = {
    "model": "Model",
    "bounds": "Bounds",
    "controller": "MPC",
    "offset-free controller": "OffsetFreeMPC",
}


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has succeeded."""
    final = Path(path).expanduser()
    final.parent.mkdir(parents=True, exist_ok=True)
    scratch = final.with_name(f".{uuid.uuid4().hex}{final.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(final)
    finally:
        scratch.unlink(missing_ok=True)


def existing_file(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.is_file():
        raise MissingFileError(f"There is no file at {file}. Check the path.")
    return file


def load_tensors(path: PathLike) -> Any:
    """Read a PyTorch file without running any code that it holds."""
    file = existing_file(path)
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many unrelated types on damaged files
        raise FileFormatError(
            f"{file} is damaged, is not a PyTorch file, or holds pickled objects, which are never "
            "loaded. Save a network with torch.save(module.state_dict(), path)."
        ) from error


def save_versioned(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({"format": f"nnmpc_torch.{kind}", "version": version, **content}, file)


@contextmanager
def open_versioned(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Yield a stored file's content; an entry that the block finds missing is a clear error."""
    content = load_tensors(path)
    if not isinstance(content, dict) or content.get("format") != f"nnmpc_torch.{kind}":
        remedy = "Pass a file that its `save` wrote."
        for other, reader in _READERS.items():
            if isinstance(content, dict) and content.get("format") == f"nnmpc_torch.{other}":
                remedy = f"It was written by {reader}.save: read it with {reader}.load."
        raise FileFormatError(f"{path} is not an nnmpc_torch {kind} file. {remedy}")
    if content.get("version") not in range(1, version + 1):
        raise FileFormatError(
            f"{path} has format version {content.get('version')}, and this release reads up to "
            f"{version}. Upgrade nnmpc_torch."
        )
    try:
        yield content
    except (KeyError, TypeError, AttributeError) as error:
        raise FileFormatError(f"{path} is incomplete ({error!r}). Save it again.") from error
