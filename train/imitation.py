"""Recover an expert MPC's cost weights from its actions."""

from __future__ import annotations

import torch
from omegaconf import DictConfig
from torch import Tensor

import nnmpc_torch as nm
from train.common import fit, launch


def imitate(config: DictConfig) -> None:
    model = nm.Model.load(config.model).requires_grad_(False)
    target = list(config.target.x), list(config.target.u)
    expert = nm.MPCLayer(model, list(config.expert.Q), config.expert.R, config.horizon)
    # Actions fix the weights only up to a common factor, so R stays at 1.
    Q = nm.PositiveDefinite([30.0, 30.0])
    student = nm.MPCLayer(model, Q, 1.0, config.horizon)

    def action_error(starts: Tensor) -> Tensor:
        with torch.no_grad():
            shown = expert(starts, *target).u
        return (student(starts, *target).u - shown).square().mean().sqrt()

    fit(config, student, action_error)
    print(
        "Q / R:", Q().diagonal().tolist(), "expert:", [q / config.expert.R for q in config.expert.Q]
    )


if __name__ == "__main__":
    launch("imitation", imitate)
