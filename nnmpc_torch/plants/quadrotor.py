"""A quadrotor as a rigid body with air drag."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.plants.base import Plant
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import check_positive
from nnmpc_torch.support.sets import Box

_GRAVITY = 9.81  # m/s²
_ARM = 0.2  # m from the centre to each rotor
_TWIST = 0.02  # N·m about a rotor's axis for each N of its thrust
_INERTIA = np.array([0.02, 0.02, 0.04])  # kg·m² about the body's axes
_POSE_LIMITS = 4.0, 4.0, 4.0, 0.7, 0.7, 1.0  # m and rad
_RATE_LIMITS = 4.0, 4.0, 4.0, 4.0, 4.0, 2.0  # m/s and rad/s

# From the thrusts of the front, left, rear and right rotors to the torques about the body's axes.
_TORQUES = np.array([[0, _ARM, 0, -_ARM], [-_ARM, 0, _ARM, 0], [_TWIST, -_TWIST, _TWIST, -_TWIST]])


@fixed_settings("Build a new plant.")
class Quadrotor(Plant):
    """A quadrotor, in SI units.

    The state is the position (z is up), the Z-Y-X Euler angles, and their rates.

    The inputs are the rotors' thrusts beyond `hover_thrust`, which does not follow `mass`. The
    drag force is `−drag · ‖v‖ v`. Accelerations are held over each step. A and B are the
    linearisation at hover, and the rest of the six accelerations is left to the network.
    """

    state_names = (
        *(f"{axis} (m)" for axis in "xyz"),
        *(f"{angle} (rad)" for angle in ("roll", "pitch", "yaw")),
        *(f"{axis} speed (m/s)" for axis in "xyz"),
        *(f"{angle} rate (rad/s)" for angle in ("roll", "pitch", "yaw")),
    )
    input_names = tuple(f"{rotor} rotor (N)" for rotor in ("front", "left", "rear", "right"))
    output_names = (*state_names[:3], state_names[5])

    def __init__(
        self,
        mass: float = 1.0,
        hover_thrust: float = _GRAVITY / 4,
        drag: float = 0.1,
        input_limit: float = 2.0,
        sample_time: float = 0.05,
    ) -> None:
        step = vars(self)["sample_time"] = check_positive(sample_time, "sample_time")
        self._mass = check_positive(mass, "mass")
        self._hover = check_positive(hover_thrust, "hover_thrust")
        self._drag = check_positive(drag, "drag", or_zero=True)
        if check_positive(input_limit, "input_limit") > hover_thrust:
            raise InvalidInputError(
                f"A rotor cannot pull, so input_limit must be at most hover_thrust, {hover_thrust} "
                f"N; got {input_limit}."
            )
        self._coasting = np.eye(12) + step * np.eye(12, k=6)
        self._pushing = np.kron([[step**2 / 2], [step]], np.eye(6))
        tilting = np.zeros((6, 12))
        tilting[[0, 1], [4, 3]] = np.array([4, -4]) * hover_thrust / mass
        thrusting = np.r_[np.zeros((2, 4)), np.full((1, 4), 1 / mass), _TORQUES / _INERTIA[:, None]]
        self.A, self.B = self._coasting + self._pushing @ tilting, self._pushing @ thrusting
        self.D, self.C = self._pushing.copy(), np.eye(12)[[0, 1, 2, 5]]
        limits = np.r_[_POSE_LIMITS, _RATE_LIMITS]
        self.x_bounds = Box(-limits, limits)
        self.u_bounds = Box([-input_limit] * 4, [input_limit] * 4)

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        accelerations = torch.cat([self._linear(x, u), _angular(x, u)], dim=-1)
        return x @ x.new_tensor(self._coasting).T + accelerations @ x.new_tensor(self._pushing).T

    def _linear(self, x: Tensor, u: Tensor) -> Tensor:
        (roll, pitch, yaw), velocity = x[..., 3:6].unbind(-1), x[..., 6:9]
        ahead, left = roll.cos() * pitch.sin(), -roll.sin()
        axis = [
            ahead * yaw.cos() - left * yaw.sin(),
            ahead * yaw.sin() + left * yaw.cos(),
            roll.cos() * pitch.cos(),
        ]
        thrust = (self._hover + u).sum(-1, keepdim=True) * torch.stack(axis, dim=-1)
        drag = self._drag * velocity.norm(dim=-1, keepdim=True) * velocity
        return (thrust - drag) / self._mass - x.new_tensor([0, 0, _GRAVITY])


def _angular(x: Tensor, u: Tensor) -> Tensor:
    """Return the Euler angles' second derivatives, from Euler's equations for the body's rates."""
    roll, pitch = x[..., 3], x[..., 4]
    roll_rate, pitch_rate, yaw_rate = x[..., 9:].unbind(-1)
    sin, cos, upright = roll.sin(), roll.cos(), yaw_rate * pitch.cos()
    spin = [
        roll_rate - yaw_rate * pitch.sin(),
        pitch_rate * cos + upright * sin,
        upright * cos - pitch_rate * sin,
    ]
    body, inertia = torch.stack(spin, dim=-1), x.new_tensor(_INERTIA)
    torque = u @ x.new_tensor(_TORQUES).T - torch.linalg.cross(body, inertia * body)
    about_x, about_y, about_z = (torque / inertia).unbind(-1)
    # The three lines of `spin`, differentiated and solved for the angles' accelerations.
    turning = about_y * sin + about_z * cos + pitch_rate * (roll_rate + yaw_rate * pitch.sin())
    of_yaw = turning / pitch.cos()
    of_pitch = about_y * cos - about_z * sin - roll_rate * upright
    of_roll = about_x + of_yaw * pitch.sin() + pitch_rate * upright
    return torch.stack([of_roll, of_pitch, of_yaw], dim=-1)
