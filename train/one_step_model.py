"""Fit an `nm.Model` to transitions: a linear map plus a tanh network, for the state's change."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import nnmpc_torch as nm
from train.common import exit_on_sigterm

_ITERATIONS_PER_EPOCH = 100


class OneStepFit(lightning.LightningModule):
    """Least squares on the whole data, with each column divided by its spread."""

    def __init__(self, points: Tensor, changes: Tensor, neurons: int) -> None:
        super().__init__()
        self._point_scale, self._change_scale = points.std(0), changes.std(0)
        size, n = points.shape[1], changes.shape[1]
        self.linear = nn.Linear(size, n, bias=False)
        self.network = nn.Sequential(nn.Linear(size, neurons), nn.Tanh(), nn.Linear(neurons, n))
        self.to(points.dtype)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        points, changes = batch[0] / self._point_scale, batch[1] / self._change_scale
        loss = (self.linear(points) + self.network(points) - changes).square().mean()
        self.log("model_loss", loss)
        return loss.log()  # so that the tolerances of L-BFGS are relative

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Adam leaves errors several times larger, and a plan adds them up over its horizon.
        return torch.optim.LBFGS(
            self.parameters(),
            max_iter=_ITERATIONS_PER_EPOCH,
            history_size=50,
            line_search_fn="strong_wolfe",
        )

    @torch.no_grad()
    def as_model(self, u_bounds: nm.Box) -> nm.Model:
        """In the data's own units, and frozen."""
        network = copy.deepcopy(self.network)
        network.get_parameter("0.weight").div_(self._point_scale)
        D = self._change_scale.diag()
        slopes, n = D @ self.linear.weight / self._point_scale, len(D)
        A, B = torch.eye(n) + slopes[:, :n], slopes[:, n:]
        return nm.Model(A, B, D, network=network, u_bounds=u_bounds).requires_grad_(False)


def fit_model(
    states: Tensor,
    inputs: Tensor,
    following: Tensor,
    u_bounds: nm.Box,
    run: Any,
    *,
    neurons: int,
    epochs: int,
) -> nm.Model:
    """From `states` (T, n) and `inputs` (T, m) to `following` (T, n), logged to the W&B `run`."""
    points, changes = torch.cat([states, inputs], dim=1), following - states
    fit = OneStepFit(points, changes, neurons)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=WandbLogger(experiment=run),
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    with suppress(SIGTERMException):  # which would exit with status 0
        trainer.fit(fit, DataLoader(TensorDataset(points[None], changes[None]), batch_size=None))
    if trainer.received_sigterm:
        exit_on_sigterm(None)
    return fit.as_model(u_bounds)
