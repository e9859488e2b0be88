"""Run a fit: quietly, resumably, and only once for the same data and recipe."""

from __future__ import annotations

import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
from filelock import FileLock
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm import tqdm

from nnmpc_torch.errors import SolverError
from nnmpc_torch.identification.training.cache import AtomicCheckpoints, CachedFit, History
from nnmpc_torch.identification.training.recipe import Recipe
from nnmpc_torch.identification.training.stopping import MortalWorkers, stoppable
from nnmpc_torch.model import Model

EpochListener = Callable[[dict[str, float]], None]

# Raise it when a change to training makes cached networks out of date.
_CACHE_VERSION = 3


@dataclass(frozen=True, eq=False)
class Trained:
    """A finished fit. `reused` says that an earlier run did the work.

    `history` has the losses of each epoch, and `details` is that of the `FitModule`.
    """

    model: Model
    history: History
    reused: bool
    details: dict[str, Any]


class FitModule(lightning.LightningModule, ABC):
    """A fit that `run_fit` can run. It adds each epoch's losses to `history`."""

    def __init__(self) -> None:
        super().__init__()
        self.history: History = []

    @abstractmethod
    def finished(self) -> Model:
        """Return the trained model."""

    def details(self) -> dict[str, Any]:
        """Return what else the cache should keep, in values that JSON can hold."""
        return {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


class _EpochBar(lightning.Callback):
    """A progress bar on standard error. Lightning's own would bury the summary."""

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        done, hidden = trainer.current_epoch, not trainer.is_global_zero
        self._bar = tqdm(
            desc="Training", total=trainer.max_epochs, initial=done, unit="epoch", disable=hidden
        )

    def on_train_epoch_end(self, _: lightning.Trainer, fit: lightning.LightningModule) -> None:
        assert isinstance(fit, FitModule)
        self._bar.set_postfix(validation_loss=fit.history[-1]["validation_loss"], refresh=False)
        self._bar.update()

    def on_train_end(self, *_: object) -> None:
        self._bar.close()

    def on_exception(self, *_: object) -> None:
        if hasattr(self, "_bar"):  # so that the message gets a line of its own
            self._bar.close()


def run_fit(
    make: Callable[[], FitModule],
    data: lightning.LightningDataModule | None,
    digest: str,
    recipe: Recipe,
    cache: Path,
    *,
    progress: bool = False,
    on_epoch: EpochListener | None = None,
) -> Trained:
    """Run the fit that `make` returns, unless `cache` already holds it under `digest`.

    `on_epoch` gets each epoch's losses once: live if this process trains, and else afterwards.
    """
    folder = cache / f"{_CACHE_VERSION}-{digest}"
    folder.mkdir(parents=True, exist_ok=True)
    cached, reported = CachedFit(folder), 0

    def report(history: History) -> None:
        nonlocal reported
        if on_epoch is not None:
            for losses in history[reported:]:
                on_epoch(losses)
        reported = len(history)

    with FileLock(folder / "lock"):  # the jobs of a sweep may want the same network
        found = cached.finished()
        reused = found is not None
        if found is None:
            fit = make()
            resume = cached.resume_from(fit)
            callbacks: list[lightning.Callback] = [
                ModelCheckpoint(folder, cached.checkpoint.stem, enable_version_counter=False),
                MortalWorkers(),
            ]
            if progress:
                callbacks.append(_EpochBar())
            if recipe.devices == 1:
                callbacks.append(LambdaCallback(on_train_epoch_end=lambda *_: report(fit.history)))
            with quiet_lightning(), stoppable():
                trainer = cpu_trainer(
                    devices=recipe.devices,
                    strategy="ddp_spawn" if recipe.devices > 1 else "auto",
                    max_epochs=recipe.epochs,
                    callbacks=callbacks,
                    logger=False,
                    default_root_dir=folder,
                    gradient_clip_val=1.0 if fit.automatic_optimization else None,
                    reload_dataloaders_every_n_epochs=1,
                    use_distributed_sampler=False,
                )
                trainer.fit(fit, datamodule=data, ckpt_path=resume, weights_only=True)
            if not all(parameter.isfinite().all() for parameter in fit.parameters()):
                cached.checkpoint.unlink()
                raise SolverError(
                    "Training diverged. Lower train.learning_rate, or for a log data.window."
                )
            found = cached.finish(fit.finished(), fit.details())
    model, history, details = found
    report(history)
    return Trained(model, history, reused, details)


def cpu_trainer(**options: Any) -> lightning.Trainer:
    """Return a trainer that starts its own processes, also inside a Slurm job."""
    return lightning.Trainer(
        accelerator="cpu",
        plugins=[LightningEnvironment(), AtomicCheckpoints()],
        enable_model_summary=False,
        enable_progress_bar=False,
        num_sanity_val_steps=0,
        **options,
    )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the advice about workers, GPUs and folders, none of which applies here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
