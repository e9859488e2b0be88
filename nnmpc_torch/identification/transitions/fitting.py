"""The Lightning module and data module that fit a network to a task."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from nnmpc_torch.identification.saturation import saturated
from nnmpc_torch.identification.training.recipe import ACTIVATIONS, Recipe
from nnmpc_torch.identification.training.run import EpochListener, FitModule, Trained, run_fit
from nnmpc_torch.identification.transitions.architecture import (
    Perceptron,
    ResidualNetwork,
)
from nnmpc_torch.identification.transitions.scaling import ScaledNetwork
from nnmpc_torch.identification.transitions.task import Task, Windows
from nnmpc_torch.model import Model
from nnmpc_torch.network import Chain, Network, ReLUNetwork


def train(
    task: Task,
    recipe: Recipe,
    cache: Path,
    *,
    progress: bool = False,
    on_epoch: EpochListener | None = None,
) -> Trained:
    """Fit a network to the task by Adam, or find it in `cache`."""
    return run_fit(
        partial(Fit, task, recipe),
        TaskData(task, recipe),
        task.digest(recipe),
        recipe,
        cache,
        progress=progress,
        on_epoch=on_epoch,
    )


class Fit(FitModule):
    """A fit that minimises the scaled error of open-loop predictions over each window."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        widths = [task.linear.shape[1], *recipe.hidden, task.D.shape[1]]
        build = ResidualNetwork if recipe.residual else Perceptron
        core = build(widths, ACTIVATIONS[recipe.activation], recipe.seed)
        self.scaled = ScaledNetwork(task, core)
        self.model = Model(
            task.A, task.B, task.D, network=self.scaled, E=task.E, **task.description
        )
        self._importance = torch.tensor(1 / task.error_scale)
        self._losses: list[float] = []
        self._task = task
        # A least-squares fit is biased for long predictions, and this corrects it.
        shape = widths[-1], widths[0]
        self.correction = nn.Parameter(
            torch.zeros(shape, dtype=torch.float64), requires_grad=task.from_log
        )
        self._clip = None
        if task.saturation is not None:
            free = np.full(self.model.n - shape[0], np.inf)
            self._clip = torch.tensor(np.c_[task.saturation, [-free, free]])

    @torch.no_grad()
    def finished(self) -> Model:
        """Return the model, with the correction in A and B and any saturation in the network."""
        linear, chain = self._linear_and_chain()
        n, m, task = self.model.n, self.model.m, self._task
        chain = chain.numpy()
        if task.saturation is not None:
            chain = saturated(chain, linear[: task.D.shape[1]].numpy(), *task.saturation)
        return Model(
            linear[:, :n],
            linear[:, n : n + m],
            task.D,
            network=(ReLUNetwork if chain.is_piecewise_linear else Network).from_chain(chain),
            E=None if task.E is None else linear[:, n + m :],
            scaling=dict(self.scaled.named_buffers()),
            **task.description,
        )

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        loss, recipe = self._loss(*batch), self.recipe
        self._losses.append(loss.item())
        if recipe.weight_decay:
            squares = sum(p.square().sum() for p in self.scaled.core.parameters() if p.ndim == 2)
            loss = loss + recipe.weight_decay * (squares + 10 * self.correction.square().sum())
        if recipe.instability_penalty or recipe.width_penalty:
            instability, width = self.model.network.relaxation_penalty(self.model.box)
            penalty = recipe.instability_penalty * instability + recipe.width_penalty * width
            loss = loss + penalty / self.scaled.output_std.mean()
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        losses = {
            "train_loss": float(np.mean(self._losses)),
            "validation_loss": self._loss(*batch).item(),
        }
        self.history.append({"epoch": self.current_epoch, **losses})
        self._losses.clear()
        self.log_dict(losses, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        recipe = self.recipe
        optimiser = torch.optim.Adam(self.parameters(), recipe.learning_rate, fused=True)
        steps = int(self.trainer.estimated_stepping_batches)

        def rate(step: int) -> float:
            warm_up = min(1.0, (step + 1) / (0.05 * steps))
            return warm_up * float(1 + np.cos(np.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, rate)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _linear_and_chain(self) -> tuple[Tensor, Chain]:
        """Return [A, B, E] and the network, in the user's units."""
        model, scaled = self.model, self.scaled
        *hidden, last = scaled.folded()
        slope = scaled.output_std[:, None] * self.correction @ scaled.mixing / scaled.input_std
        linear = torch.cat([model.A, model.B, model.E], dim=1) + model.D @ slope
        return linear, Chain((*hidden, replace(last, bias=last.bias - slope @ scaled.input_mean)))

    def _loss(self, states: Tensor, inputs: Tensor) -> Tensor:
        linear, chain = self._linear_and_chain()
        first, bias = chain.layers[0].weight, chain.layers[0].bias
        n, x, predicted = self.model.n, states[0], []
        # All that depends on the inputs alone is done for the whole window at once.
        driven, pushed = inputs @ linear[:, n:].T, inputs @ first[:, n:].T + bias
        on_state, A, D = first[:, :n].T, linear[:, :n].T, self.model.D.T
        for drive, push in zip(driven, pushed, strict=True):
            f = torch.addmm(push, x, on_state)
            for before, layer in pairwise(chain):
                f = layer.affine(before.activations(f))
            x = torch.addmm(torch.addmm(drive, x, A), f, D)
            if self._clip is not None:
                x = x.clamp(self._clip[0], self._clip[1])
            predicted.append(x)
        errors = (torch.stack(predicted) - states[1:]) * self._importance
        # Beyond a few standard deviations the loss is linear, so a diverging window cannot rule.
        loss = nn.functional.huber_loss(
            errors, torch.zeros_like(errors), delta=3.0, reduction="sum"
        )
        return 2 * loss / (errors[..., 0].numel() * self._importance.count_nonzero())


class _Batches(Dataset[tuple[Tensor, Tensor]]):
    """Whole batches, each fixed by the seed and its number, so that a resumed run repeats."""

    def __init__(self, windows: Windows, count: int, size: int, key: tuple[int, ...]) -> None:
        self._windows, self._count, self._size, self._key = windows, count, size, key

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([*self._key, index])
        return self._windows.take(rng.integers(len(self._windows.starts), size=self._size))


class TaskData(lightning.LightningDataModule):
    def __init__(self, task: Task, recipe: Recipe) -> None:
        super().__init__()
        self._task, self._recipe = task, recipe

    def train_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        assert self.trainer is not None
        recipe = self._recipe
        key = recipe.seed, self.trainer.global_rank, self.trainer.current_epoch
        size = math.ceil(recipe.batch_size / recipe.devices)
        return _loader(_Batches(self._task.train, recipe.batches, size, key))

    def val_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return _loader(_Batches(self._task.validation, 1, 4 * self._recipe.batch_size, (0,)))


def _loader(batches: _Batches) -> DataLoader[tuple[Tensor, Tensor]]:
    # With a generator of its own, a loader leaves the global random stream alone.
    return DataLoader(batches, batch_size=None, generator=torch.Generator())
