"""The inverted pendulum and the unicycle, by Euler steps."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.plants.base import Plant
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import check_positive
from nnmpc_torch.support.sets import Box


@fixed_settings("Build a new plant.")
class Pendulum(Plant):
    """A pendulum that is upright at angle 0, in SI units.

    Gravity and friction are left to the network.
    """

    state_names = ("angle (rad)", "speed (rad/s)")
    input_names = ("torque (N·m)",)
    output_names = state_names[:1]

    def __init__(
        self,
        mass: float = 1.0,
        length: float = 1.0,
        friction: float = 0.01,
        gravity: float = 9.8,
        input_limit: float = 10.0,
        sample_time: float = 0.1,
    ) -> None:
        self._step = vars(self)["sample_time"] = check_positive(sample_time, "sample_time")
        self._inertia = check_positive(mass, "mass") * check_positive(length, "length") ** 2
        self._pull = check_positive(gravity, "gravity", or_zero=True) / length
        self._friction = check_positive(friction, "friction", or_zero=True)
        self.A, self.B = [[1, sample_time], [0, 1]], [[0], [sample_time / self._inertia]]
        self.D, self.C = [[0], [sample_time / length]], [[1, 0]]
        self.x_bounds = Box([-math.pi / 2, -5], [math.pi / 2, 5])
        self.u_bounds = Box(-check_positive(input_limit, "input_limit"), input_limit)

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        angle, speed = x.unbind(-1)
        acceleration = (
            self._pull * angle.sin() + (u[..., 0] - self._friction * speed) / self._inertia
        )
        return x + self._step * torch.stack([speed, acceleration], dim=-1)


@fixed_settings("Build a new plant.")
class Unicycle(Plant):
    """A vehicle in the plane, in SI units. All of its dynamics are left to the network."""

    state_names = ("x (m)", "y (m)", "speed (m/s)", "heading (rad)")
    input_names = ("acceleration (m/s²)", "turn rate (rad/s)")
    output_names = state_names[:2]

    def __init__(self, sample_time: float = 0.1) -> None:
        self._step = vars(self)["sample_time"] = check_positive(sample_time, "sample_time")
        self.A, self.B = np.eye(4), np.zeros((4, 2))
        self.D, self.C = sample_time * np.eye(4), np.eye(2, 4)
        self.x_bounds = Box([-10, -10, -2, -math.pi], [10, 10, 2, math.pi])
        self.u_bounds = Box([-4, -math.pi], [4, math.pi])

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        speed, heading = x[..., 2:3], x[..., 3:]
        return x + self._step * torch.cat([speed * heading.cos(), speed * heading.sin(), u], dim=-1)
