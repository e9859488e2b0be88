"""Gymnasium's `Pendulum-v1`, known only by its spaces and its documented reward.

An observation, which is also the model's state, is [cos θ, sin θ, ω], with θ = 0 upright.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nnmpc_torch as nm

UPRIGHT = [1.0, 0.0, 0.0], [0.0]
# Collection and training draw on seeds from these on, and leave the lower ones to evaluation.
_COLLECTION_SEEDS, _START_SEEDS = 1_000_000, 2_000_000
_EPISODE_STEPS = 25  # short, since only a reset brings random torques near the top at low speed
_HELD_STEPS = 5  # a torque that is held builds up speed


@dataclass(frozen=True)
class Transitions:
    """`states` (T, 3) and `inputs` (T, 1) led to `following` (T, 3)."""

    states: Tensor
    inputs: Tensor
    following: Tensor
    torque_limits: nm.Box
    top_speed: float


def make_environment() -> Any:
    try:
        import gymnasium
    except ImportError as error:
        raise nm.NNMPCError(
            'This pipeline needs Gymnasium. In the checkout, run: pip install -e ".[gym]"'
        ) from error
    return gymnasium.make("Pendulum-v1")


def collect(count: int, seed: int) -> Transitions:
    """Take exactly `count` steps under random torques."""
    environment = make_environment()
    torques = environment.action_space
    torques.seed(seed)
    rows = []
    for step in range(count):
        if step % _EPISODE_STEPS == 0:
            state, _ = environment.reset(seed=None if step else _COLLECTION_SEEDS + seed)
        if step % _HELD_STEPS == 0:
            torque = torques.sample()
        following, *_ = environment.step(torque)
        rows.append((state, torque, following))
        state = following
    states, inputs, results = map(_stacked, zip(*rows, strict=True))
    limits = nm.Box(torques.low.tolist(), torques.high.tolist())
    top_speed = float(environment.observation_space.high[2])
    return Transitions(states, inputs, results, limits, top_speed)


def draw_starts(count: int, seed: int) -> Tensor:
    """States (count, 3) that episodes begin in. Drawing them takes no step."""
    environment = make_environment()
    environment.reset(seed=_START_SEEDS + seed)
    return _stacked([environment.reset()[0] for _ in range(count)])


@torch.no_grad()
def returns(layer: nm.MPCLayer, seeds: range) -> list[float]:
    """The environment's own sum of rewards in one whole episode a seed, all solved as a batch."""
    environments = [make_environment() for _ in seeds]
    pairs = zip(environments, seeds, strict=True)
    states = tuple(one.reset(seed=seed)[0] for one, seed in pairs)
    totals, guess = np.zeros(len(seeds)), None
    for _ in range(environments[0].spec.max_episode_steps):
        plan = layer(_stacked(states), *UPRIGHT, guess=guess)
        if not plan.ok.all():
            raise nm.SolverError("An episode found no plan. Fit the model on more transitions.")
        steps = [one.step(u) for one, u in zip(environments, plan.u.numpy(), strict=True)]
        states, rewards, *_ = zip(*steps, strict=True)
        totals, guess = totals + rewards, plan.inputs
    return totals.tolist()


def stage_cost(states: Tensor, inputs: Tensor) -> Tensor:
    """Minus the reward (...), of states (..., 3) and inputs (..., 1)."""
    cos, sin, speed = states.unbind(-1)
    return torch.atan2(sin, cos) ** 2 + 0.1 * speed**2 + 0.001 * inputs[..., 0] ** 2


def nearest_observation(states: Tensor, top_speed: float) -> Tensor:
    """Put predicted states (..., 3) back on the unit circle, and within the speed limit."""
    direction = torch.nn.functional.normalize(states[..., :2], dim=-1)
    return torch.cat([direction, states[..., 2:].clamp(-top_speed, top_speed)], dim=-1)


def _stacked(rows: Any) -> Tensor:
    return torch.tensor(np.array(rows), dtype=torch.float64)
