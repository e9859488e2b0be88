"""One fit's files in the cache. They can all be made again, so a damaged one is dropped."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.model import Model
from nnmpc_torch.support.files import PathLike, atomic_path, load_tensors, save_tensors

History = list[dict[str, float]]
Content = TypeVar("Content")

_HISTORY_KEYS = {"epoch", "train_loss", "validation_loss"}
_CHECKPOINT_KEYS = {"pytorch-lightning_version", "loops", "optimizer_states", "lr_schedulers"}


class AtomicCheckpoints(TorchCheckpointIO):
    """Checkpoints that are written atomically, and verified when they are read.

    Lightning's own go by way of the temporary folder, which may be on another disk.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: PathLike, storage_options: object = None
    ) -> None:
        save_tensors(path, checkpoint)

    def load_checkpoint(self, path: PathLike, *_args: object, **_options: object) -> dict[str, Any]:
        return load_tensors(path)


class CachedFit:
    def __init__(self, folder: Path) -> None:
        self.checkpoint = folder / "last.ckpt"
        self._model, self._history = folder / "model.pt", folder / "history.json"
        self._details = folder / "details.json"

    def finished(self) -> tuple[Model, History, dict[str, Any]] | None:
        """Return the model, history and details of a finished fit, if they are all sound."""
        if not self._model.exists():
            return None
        model = _read_or_drop(self._model, Model.load)
        history = _read_or_drop(self._history, lambda file: _checked(_read_json(file)))
        details = _read_or_drop(self._details, lambda file: dict(_read_json(file)))
        if model is None or history is None or details is None:
            self._model.unlink(missing_ok=True)
            return None
        return model, history, details

    def resume_from(self, module: torch.nn.Module) -> Path | None:
        """Return the checkpoint, if there is a sound one for `module`."""

        def shapes(state: dict[str, object]) -> dict[str, torch.Size | None]:
            return {name: getattr(value, "shape", None) for name, value in state.items()}

        def check(file: Path) -> Path:
            content = load_tensors(file)
            _checked(content["history"])
            fits = shapes(content["state_dict"]) == shapes(module.state_dict())
            if not fits or not _CHECKPOINT_KEYS.issubset(content):
                raise ValueError("not a checkpoint of this fit")
            return file

        return _read_or_drop(self.checkpoint, check) if self.checkpoint.exists() else None

    def finish(
        self, model: Model, details: dict[str, Any]
    ) -> tuple[Model, History, dict[str, Any]]:
        """Replace the checkpoint by the model, and return what a later run would read."""
        history = load_tensors(self.checkpoint)["history"]
        _write_json(self._history, history)
        _write_json(self._details, details)
        model.save(self._model)
        self.checkpoint.unlink()
        return Model.load(self._model), history, details


def _read_or_drop(file: Path, read: Callable[[Path], Content]) -> Content | None:
    try:
        return read(file)
    except PermissionError:
        raise
    except Exception:  # damage shows as any of many unrelated types
        file.unlink(missing_ok=True)
        message = f"{file} was damaged or missing, so the network is trained afresh."
        warnings.warn(message, NNMPCWarning, stacklevel=2)
        return None


def _write_json(file: Path, content: object) -> None:
    with atomic_path(file) as scratch:
        scratch.write_text(json.dumps({"sha256": _checksum(content), "content": content}))


def _read_json(file: Path) -> Any:
    stored = json.loads(file.read_bytes())
    if "sha256" not in stored and "content" not in stored:  # the first format had no checksum
        return stored
    if stored["sha256"] != _checksum(stored["content"]):
        raise ValueError("the checksum differs")
    return stored["content"]


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _checked(history: Any) -> History:
    if not history or not all(
        set(losses) == _HISTORY_KEYS and all(isinstance(v, int | float) for v in losses.values())
        for losses in history
    ):
        raise ValueError("not a list of losses")
    return history
