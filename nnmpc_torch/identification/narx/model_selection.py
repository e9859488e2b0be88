"""Fit networks to a log, and select the best on held-out rows by successive halving.

There is a candidate for each structure and penalty. Epochs lengthen the window, and the worse half
drops out at each change. The last epochs fit the best candidate to all rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from torch.utils.data import DataLoader

from nnmpc_torch.identification.narx.order_selection import (
    FixedOrders,
    LinearFit,
    held_out_windows,
    mean_loss,
)
from nnmpc_torch.identification.narx.predictor import FIRST_DAMPING, Predictor
from nnmpc_torch.identification.narx.series import Fold, Spans, windows
from nnmpc_torch.identification.training.run import FitModule
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array

_PENALTIES = (100.0, 30.0, 3.0, 0.05)  # times the linear model's loss, over the number of rows
_STEPS = 6  # of Levenberg–Marquardt, for each candidate in an epoch
_FRESH_STEPS, _FINAL_STEPS = 15, 12  # for a new start at each window, and in a final epoch
_FOR_A_LONGER_WINDOW = 1.3  # held-out losses are noisy, and a longer window is less biased
_FINAL_SHARE = 0.2  # of the epochs
_SELECTION_ROWS, _FINAL_ROWS = 6000, 24_000  # predictions in one pass, over all folds and outputs


class _Candidate(TypedDict, total=False):
    """A network in training. It is a plain dict, so that a checkpoint holds it without pickles."""

    structure: int  # the index of its predictor
    penalty: float
    thetas: torch.Tensor  # the parameters, for each fold
    dampings: list[float]
    window: int
    losses: list[float]  # on each fold's held-out rows
    loss: float  # their mean
    train_loss: float


class ModelSelection(FitModule):
    """The selection among `networks`, which has a predictor for each of `linears`.

    The best one is at last fitted to the rows of `final`, and `build` makes a `Model` of it.
    """

    def __init__(
        self,
        linears: Sequence[LinearFit],
        networks: Sequence[Predictor],
        *,
        folds: Sequence[Fold],
        final: Spans,
        fixed: FixedOrders,
        penalty: float | None,
        epochs: int,
        seed: int,
        build: Callable[[Predictor, Array], Model],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._linears, self._networks = linears, networks
        self._folds, self._final = folds, final
        self._seed, self._build = seed, build
        self._lengths, self._fixed_window = fixed.windows, fixed.window is not None
        final_epochs = max(round(_FINAL_SHARE * epochs), 1)
        self._selection_epochs = max(epochs - final_epochs, 1)
        simplest = linears[0]
        every = windows(final, simplest.window, _FINAL_ROWS)
        unit = simplest.predictor.loss(simplest.thetas[0], every) / final[:, 1].sum()
        penalties = [unit * share for share in _PENALTIES] if penalty is None else [penalty]
        self._candidates: list[_Candidate] = [
            {
                "structure": structure,
                "penalty": float(own),
                "thetas": torch.tensor(
                    np.array([network.initial_parameters(theta, seed) for theta in fit.thetas])
                ),
                "dampings": [FIRST_DAMPING] * len(folds),
                "loss": np.inf,
            }
            for structure, (fit, network) in enumerate(zip(linears, networks, strict=True))
            for own in penalties
        ]
        self._best: _Candidate = {"loss": np.inf}

    def training_step(self, _: int) -> None:
        epoch = self.current_epoch
        if epoch < self._selection_epochs:
            stage, before = self._stage(epoch), self._stage(epoch - 1)
            if epoch and stage > before:
                self._candidates.sort(key=lambda candidate: candidate["loss"])
                del self._candidates[math.ceil(len(self._candidates) / 2) :]
            for candidate in self._candidates:
                self._advance(candidate, self._lengths[stage], stage > before)
        else:
            self._refit(epoch == self._selection_epochs)
        optimiser: Any = self.optimizers()
        optimiser.step()  # Lightning counts these to know when a checkpoint is due
        best = self._best
        if "thetas" not in best:
            best = min(self._candidates, key=lambda candidate: candidate["loss"])
        losses = {"train_loss": best["train_loss"], "validation_loss": best["loss"]}
        self.history.append({"epoch": epoch, **losses})

    def finished(self) -> Model:
        return self._build(self._networks[self._best["structure"]], self._best["thetas"][0].numpy())

    def details(self) -> dict[str, Any]:
        return {name: self._best[name] for name in ("structure", "penalty", "window", "losses")}

    def train_dataloader(self) -> DataLoader[Any]:
        step: Any = [0]
        return DataLoader(step, batch_size=None, generator=torch.Generator())

    def configure_optimizers(self) -> None:
        """Configure none, since each predictor takes its own Levenberg–Marquardt steps."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint.update(entrants=self._candidates, best=self._best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._candidates, self._best = checkpoint["entrants"], checkpoint["best"]

    def _stage(self, epoch: int) -> int:
        """Return the index of this epoch's window length."""
        return ((epoch + 1) * len(self._lengths) - 1) // self._selection_epochs

    def _advance(self, candidate: _Candidate, length: int, afresh: bool) -> None:
        network, thetas, losses = self._networks[candidate["structure"]], [], []
        rows = _SELECTION_ROWS // (len(self._folds) * network.regressors.outputs)
        for index, fold in enumerate(self._folds):
            fitted = windows(fold.fitted, length, max(rows, min(fold.fitted[:, 1].sum(), 2 * rows)))
            damping = FIRST_DAMPING if afresh else candidate["dampings"][index]
            theta, candidate["dampings"][index] = network.improve(
                candidate["thetas"][index].numpy(), fitted, _STEPS, candidate["penalty"], damping
            )
            thetas.append(theta)
            losses.append(network.loss(theta, held_out_windows(fold)))
        candidate["thetas"] = torch.tensor(np.array(thetas))
        candidate["window"] = length
        candidate["losses"] = losses
        candidate["loss"] = mean_loss(np.array(losses))
        candidate["train_loss"] = network.loss(theta, fitted)
        counts = length == self._lengths[-1] or not self._fixed_window
        allowance = _FOR_A_LONGER_WINDOW if length > self._best.get("window", 0) else 1.0
        if counts and candidate["loss"] < allowance * self._best["loss"]:
            self._best = candidate.copy()

    def _refit(self, first: bool) -> None:
        """Fit the best candidate to all rows.

        A short log has many local minima, so there the first epoch also starts afresh.
        """
        best = self._best
        network, penalty = self._networks[best["structure"]], best["penalty"]
        rows = _FINAL_ROWS // network.regressors.outputs
        every, starts = windows(self._final, best["window"], rows), list(best["thetas"].numpy())
        if first and len(self._folds) > 1:
            for index, linear in enumerate(self._linears[best["structure"]].thetas):
                theta = network.initial_parameters(linear, (self._seed, index))
                for length in self._lengths[: self._lengths.index(best["window"]) + 1][-2:]:
                    spans = windows(self._final, length, rows)
                    theta, _ = network.improve(theta, spans, _FRESH_STEPS, penalty)
                starts.append(theta)
        damping = FIRST_DAMPING if first else best["dampings"][0]
        theta, damping = min(
            (network.improve(start, every, _FINAL_STEPS, penalty, damping) for start in starts),
            key=lambda reached: network.objective(reached[0], every, penalty),
        )
        best["thetas"] = torch.tensor(theta[None])
        best["dampings"] = [damping]
        best["train_loss"] = network.loss(theta, every)
