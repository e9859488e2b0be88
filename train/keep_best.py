"""End a training with the weights of its best epoch."""

from __future__ import annotations

import copy
import math
from typing import Any

import lightning
import torch
from torch import Tensor


class KeepBest(lightning.Callback):
    """Scores a `Learner` on `starts` that it does not train on. The first weights compete too.

    A gradient does not see a jump, such as one more swing, so a step may make things worse.
    """

    def __init__(self, starts: Tensor) -> None:
        self._starts = starts
        self._best: dict[str, Any] = {"loss": math.inf, "epoch": 0, "weights": None}

    @property
    def epoch(self) -> int:
        """How many epochs the best weights were trained for."""
        return self._best["epoch"]

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        if self._best["weights"] is None:  # else the run was resumed
            self._score(learner, 0)

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        self._score(learner, trainer.current_epoch + 1)

    def on_fit_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if self._best["weights"] is not None:
            learner.load_state_dict(self._best["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict

    @torch.no_grad()
    def _score(self, learner: Any, epoch: int) -> None:
        loss = learner.loss(self._starts).item()
        learner.logger.log_metrics({"validation_loss": loss}, learner.global_step)
        if loss < self._best["loss"]:
            weights = copy.deepcopy(learner.state_dict())
            self._best = {"loss": loss, "epoch": epoch, "weights": weights}
