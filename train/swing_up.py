"""Swing up Gymnasium's pendulum: collect transitions, fit a model, and learn the MPC's weights.

Only the collection gives the environment's data to learning. The weights learn on the model.
"""

from __future__ import annotations

from functools import partial
from statistics import fmean

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import nnmpc_torch as nm
from train import common, gym_pendulum
from train.keep_best import KeepBest
from train.one_step_model import fit_model

_LEAST = {
    "seed": 0,
    "transitions": 50,
    "network.neurons": 1,
    "network.epochs": 1,
    "steps": 2,
    "epochs": 1,
    "starts": 1,
    "validation_starts": 1,
    "batch_size": 1,
    "evaluation.episodes": 1,
    "evaluation.first_seed": 0,
}


def swing_up(config: DictConfig) -> None:
    _check_counts(config)
    torch.manual_seed(config.seed)
    data = gym_pendulum.collect(config.transitions, config.seed)
    starts = gym_pendulum.draw_starts(config.starts + config.validation_starts, config.seed)
    first = config.evaluation.first_seed
    seeds = range(first, first + config.evaluation.episodes)
    with common.logged_run(config) as run:
        # A smooth network cannot follow the clip at the top speed, so those steps are left out.
        free = data.following[:, 2].abs() < data.top_speed
        rows = data.states[free], data.inputs[free], data.following[free]
        model = fit_model(*rows, data.torque_limits, run, **config.network)

        Q, R, P = (nm.PositiveDefinite(w) for w in (list(config.Q), config.R, list(config.P)))
        layer = nm.MPCLayer(model, Q, R, config.horizon, "local", P=P)
        loss = partial(_predicted_cost, layer, data.top_speed, config.steps)
        learner = common.Learner(layer, loss, config.learning_rate, config.seed)
        resume = common.checked_checkpoint(config.resume, learner)
        before = gym_pendulum.returns(layer, seeds)

        seen, best = starts[: config.starts], KeepBest(starts[config.starts :])
        trainer = common.train(config, run, learner, seen, resume, best, clip=config.gradient_clip)
        after = gym_pendulum.returns(layer, seeds)
        results = {
            "transitions": len(data.states),
            "best_epoch": best.epoch,
            "before": fmean(before),
            "after": fmean(after),
            "worst_before": min(before),
            "worst_after": min(after),
        }
        common.report(run, trainer, layer, results)
    print("Q:", Q().diagonal().tolist(), "R:", R().item(), "P:", P().diagonal().tolist())


def _predicted_cost(layer: nm.MPCLayer, top_speed: float, steps: int, starts: Tensor) -> Tensor:
    """Minus the mean return of closed loops on the layer's own model."""

    def plant(x: Tensor, u: Tensor) -> Tensor:
        return gym_pendulum.nearest_observation(layer.model(x, u), top_speed)

    loops = nm.rollout(layer, plant, starts, *gym_pendulum.UPRIGHT, steps)
    if not loops.ok.all():
        raise nm.SolverError("A closed loop found no plan. Fit the model on more transitions.")
    return gym_pendulum.stage_cost(loops.states[:, :-1], loops.inputs).sum(-1).mean()


def _check_counts(config: DictConfig) -> None:
    for key, least in _LEAST.items():
        value = OmegaConf.select(config, key)
        if type(value) is not int or value < least:
            raise nm.InvalidInputError(f"{key} must be a whole number from {least}; got {value!r}.")


if __name__ == "__main__":
    common.launch("swing_up", swing_up)
