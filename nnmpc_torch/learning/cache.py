"""One fit's files in the cache. They can all be made again, so a damaged one is dropped."""

from __future__ import annotations

import json
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.model import Model
from nnmpc_torch.support.files import atomic_path, load_tensors

History = list[dict[str, float]]
Content = TypeVar("Content")

_HISTORY_KEYS = {"epoch", "train_loss", "validation_loss"}
_CHECKPOINT_KEYS = {"pytorch-lightning_version", "loops", "optimizer_states", "lr_schedulers"}


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own goes by way of the temporary folder, which may be on another disk."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)


class CachedFit:
    def __init__(self, folder: Path) -> None:
        self.checkpoint = folder / "last.ckpt"
        self._model, self._history = folder / "model.pt", folder / "history.json"
        self._details = folder / "details.json"

    def finished(self) -> tuple[Model, History, dict[str, Any]] | None:
        if not self._model.exists():
            return None
        model = _read_or_drop(self._model, lambda file: Model.load(_verified(file)))
        history = _read_or_drop(self._history, lambda file: _checked(json.loads(file.read_bytes())))
        details = _read_or_drop(self._details, lambda file: dict(json.loads(file.read_bytes())))
        if model is None or history is None or details is None:
            self._model.unlink(missing_ok=True)
            return None
        return model, history, details

    def resume_from(self, module: torch.nn.Module) -> Path | None:
        """The checkpoint, if there is a sound one for `module`."""

        def shapes(state: dict[str, Any]) -> dict[str, Any]:
            return {name: getattr(value, "shape", None) for name, value in state.items()}

        def check(file: Path) -> Path:
            content = load_tensors(_verified(file))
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
        for file, content in ((self._history, history), (self._details, details)):
            with atomic_path(file) as scratch:
                scratch.write_text(json.dumps(content))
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


def _verified(file: Path) -> Path:
    """Torch writes checksums but does not read them, so it would load a changed weight."""
    with zipfile.ZipFile(file) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum differs")
    return file


def _checked(history: Any) -> History:
    if not history or not all(
        set(losses) == _HISTORY_KEYS and all(isinstance(v, int | float) for v in losses.values())
        for losses in history
    ):
        raise ValueError("not a list of losses")
    return history
