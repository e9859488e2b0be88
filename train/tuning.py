"""Learn Φ and P through closed loops, so that a short eLR nears a long-horizon controller."""

from __future__ import annotations

from functools import partial

from omegaconf import DictConfig

import nnmpc_torch as nm
from train.common import closed_loop_cost, fit, launch


def tune(config: DictConfig) -> None:
    model = nm.Model.load(config.model).requires_grad_(False)
    Q, R = list(config.Q), config.R
    paper = nm.MPC(model, Q, R, P="nominal").P
    P, phi = nm.PositiveDefinite(paper), nm.PositiveDefinite(100.0)
    short = nm.MPCLayer(model, Q, R, config.horizon, "elr", P=P, phi=phi, soft=1e4)
    long = nm.MPCLayer(model, Q, R, config.long_horizon, "local", soft=1e4)
    cost = partial(closed_loop_cost, config)
    fit(config, short, partial(cost, short), long_horizon=partial(cost, long))


if __name__ == "__main__":
    launch("tuning", tune)
