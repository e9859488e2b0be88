"""Fine-tune a poor network through the controller, for closed-loop cost on the true plant."""

from __future__ import annotations

from functools import partial

from omegaconf import DictConfig

import nnmpc_torch as nm
from train.common import closed_loop_cost, fit, launch


def fine_tune(config: DictConfig) -> None:
    model = nm.Model.load(config.model)
    layer = nm.MPCLayer(model, list(config.Q), config.R, config.horizon, "local", soft=1e4)
    fit(config, layer, partial(closed_loop_cost, config, layer))


if __name__ == "__main__":
    launch("decision_focused", fine_tune)
