"""The Lightning module that fits networks to a log, and keeps the best on held-out rows.

There is an entrant for each structure and penalty. Epochs lengthen the window, and the worse half
drops out at each change. The last epochs fit the winner to all rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader

from nnmpc_torch.identification.narx.order_selection import (
    LinearFit,
    Wishes,
    held_out_windows,
    typical,
)
from nnmpc_torch.identification.narx.predictor import FIRST_DAMPING, Predictor
from nnmpc_torch.identification.narx.series import Fold, Spans, windows
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array

_PENALTIES = (100.0, 30.0, 3.0, 0.05)  # times the linear model's loss, over the number of rows
_STEPS = 6  # of Levenberg–Marquardt, for each entrant in an epoch
_FRESH_STEPS, _FINAL_STEPS = 15, 12  # for a new start at each window, and in a final epoch
_FOR_A_LONGER_WINDOW = 1.3  # held-out losses are noisy, and a longer window is less biased
_FINAL_SHARE = 0.2  # of the epochs
_CONTEST_ROWS, _FINAL_ROWS = 6000, 24_000  # predictions in one pass, over all folds and outputs


class Contest(lightning.LightningModule):
    """`networks` has a predictor for each of `linears`. `build` makes a `Model` of one."""

    def __init__(
        self,
        linears: Sequence[LinearFit],
        networks: Sequence[Predictor],
        folds: Sequence[Fold],
        final: Spans,
        wishes: Wishes,
        penalty: float | None,
        epochs: int,
        seed: int,
        build: Callable[[Predictor, Array], Model],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.history: list[dict[str, float]] = []
        self._networks, self._folds, self._final, self._build = networks, folds, final, build
        self._linears, self._seed = linears, seed
        self._lengths, self._fixed_window = wishes.windows, wishes.window is not None
        self._contest_epochs = max(epochs - max(round(_FINAL_SHARE * epochs), 1), 1)
        linear = linears[0].predictor.loss(
            linears[0].thetas[0], windows(final, linears[0].window, _FINAL_ROWS)
        )
        unit = linear / final[:, 1].sum()
        penalties = [unit * share for share in _PENALTIES] if penalty is None else [penalty]
        # Plain values and tensors, so that a checkpoint holds them without pickles.
        self._entrants: list[dict[str, Any]] = [
            {
                "structure": structure,
                "penalty": float(own),
                "thetas": torch.tensor(np.array([network.around(t, seed) for t in fit.thetas])),
                "dampings": [FIRST_DAMPING] * len(folds),
                "loss": np.inf,
            }
            for structure, (fit, network) in enumerate(zip(linears, networks, strict=True))
            for own in penalties
        ]
        self._best: dict[str, Any] = {"loss": np.inf}

    def training_step(self, _: Any) -> None:
        epoch = self.current_epoch
        if epoch < self._contest_epochs:
            stages = len(self._lengths)
            stage, before = ((e * stages - 1) // self._contest_epochs for e in (epoch + 1, epoch))
            if epoch and stage > before:
                self._entrants.sort(key=lambda entrant: entrant["loss"])
                del self._entrants[-(-len(self._entrants) // 2) :]
            for entrant in self._entrants:
                self._advance(entrant, self._lengths[stage], stage > before)
        else:
            self._refit(epoch == self._contest_epochs)
        optimiser: Any = self.optimizers()
        optimiser.step()  # Lightning counts these to know when a checkpoint is due
        best = (
            self._best if "thetas" in self._best else min(self._entrants, key=lambda e: e["loss"])
        )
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
        """The steps are Levenberg–Marquardt's own."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.history, entrants=self._entrants, best=self._best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
        self._entrants, self._best = checkpoint["entrants"], checkpoint["best"]

    def _advance(self, entrant: dict[str, Any], length: int, afresh: bool) -> None:
        network, thetas, losses = self._networks[entrant["structure"]], [], []
        rows = _CONTEST_ROWS // (len(self._folds) * network.taps.outputs)
        for index, fold in enumerate(self._folds):
            fitted = windows(fold.fitted, length, max(rows, min(fold.fitted[:, 1].sum(), 2 * rows)))
            damping = FIRST_DAMPING if afresh else entrant["dampings"][index]
            theta, entrant["dampings"][index] = network.improve(
                entrant["thetas"][index].numpy(), fitted, _STEPS, entrant["penalty"], damping
            )
            thetas.append(theta)
            losses.append(network.loss(theta, held_out_windows(fold)))
        entrant.update(thetas=torch.tensor(np.array(thetas)), window=length, losses=losses)
        entrant.update(loss=typical(np.array(losses)), train_loss=network.loss(theta, fitted))
        counts = length == self._lengths[-1] or not self._fixed_window
        allowance = _FOR_A_LONGER_WINDOW if length > self._best.get("window", 0) else 1.0
        if counts and entrant["loss"] < allowance * self._best["loss"]:
            self._best = dict(entrant)

    def _refit(self, first: bool) -> None:
        """A short log has many local minima, so there the first epoch also starts afresh."""
        best = self._best
        network, penalty = self._networks[best["structure"]], best["penalty"]
        rows = _FINAL_ROWS // network.taps.outputs
        every, starts = windows(self._final, best["window"], rows), list(best["thetas"].numpy())
        if first and len(self._folds) > 1:
            for index, linear in enumerate(self._linears[best["structure"]].thetas):
                theta = network.around(linear, (self._seed, index))
                for length in self._lengths[: self._lengths.index(best["window"]) + 1][-2:]:
                    spans = windows(self._final, length, rows)
                    theta, _ = network.improve(theta, spans, _FRESH_STEPS, penalty)
                starts.append(theta)
        damping = FIRST_DAMPING if first else best["dampings"][0]
        theta, damping = min(
            (network.improve(start, every, _FINAL_STEPS, penalty, damping) for start in starts),
            key=lambda reached: network.objective(reached[0], every, penalty),
        )
        best.update(thetas=torch.tensor(theta[None]), dampings=[damping])
        best["train_loss"] = network.loss(theta, every)
