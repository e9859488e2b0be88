"""The true plants that only the benchmarks use: a robot arm, and a chain of masses."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch import Box
from nnmpc_torch.plants import Plant
from nnmpc_torch.support.checks import Array


class Mechanism(Plant):
    """A plant whose state is positions and then speeds, with semi-implicit Euler steps.

    Its linear part has the accelerations `on_state @ x + on_input @ u`. The network learns the
    rest of them. The outputs are the positions.
    """

    def __init__(self, step: float, on_state: Array, on_input: Array) -> None:
        self.sample_time = self._step = step
        identity = np.eye(len(on_input))
        self.D = np.kron([[step**2], [step]], identity)
        self.A = np.kron([[1, step], [0, 1]], identity) + self.D @ on_state
        self.B = self.D @ on_input
        self.C = np.kron([[1, 0]], identity)

    @abstractmethod
    def accelerations(self, positions: Tensor, speeds: Tensor, u: Tensor) -> Tensor:
        """Return the true accelerations, for any leading axes."""

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        positions, speeds = x.chunk(2, dim=-1)
        speeds = speeds + self._step * self.accelerations(positions, speeds, u)
        return torch.cat([positions + self._step * speeds, speeds], dim=-1)


class Arm(Mechanism):
    """A planar arm under gravity, in SI units. It hangs straight down when every angle is 0.

    Each link has its mass at its far end. Each joint has a geared motor, with inertia and friction.
    """

    LINKS, LENGTH, MASS, MOTOR_INERTIA, FRICTION, GRAVITY = 7, 0.2, 0.5, 0.5, 0.2, 9.81
    _ANGLE_LIMIT, _SPEED_LIMIT = 1.0, 0.8
    _TORQUE_LIMITS = np.array([30.0, 24.0, 18.0, 14.0, 10.0, 7.0, 5.0])

    def __init__(self) -> None:
        links = torch.arange(self.LINKS, dtype=torch.float64)
        self._carried = self.MASS * (self.LINKS - links)  # by each link, with its own mass
        self._coupling = self.LENGTH**2 * torch.minimum(self._carried[:, None], self._carried)
        self._summing = torch.ones(self.LINKS, self.LINKS, dtype=torch.float64).tril()
        hanging = self._inertia(self._coupling).numpy()
        super().__init__(0.04, np.zeros((self.LINKS, 2 * self.LINKS)), np.linalg.inv(hanging))
        limits = np.repeat([self._ANGLE_LIMIT, self._SPEED_LIMIT], self.LINKS)
        self.x_bounds = Box(-limits, limits)
        self.u_bounds = Box(-self._TORQUE_LIMITS, self._TORQUE_LIMITS)

    def accelerations(self, positions: Tensor, speeds: Tensor, u: Tensor) -> Tensor:
        # Lagrange's equations are simplest in each link's angle to the vertical.
        angles, rates = positions.cumsum(-1), speeds.cumsum(-1)
        between = angles[..., :, None] - angles[..., None, :]
        centrifugal = (self._coupling * between.sin() * rates[..., None, :] ** 2).sum(-1)
        weight = self.GRAVITY * self.LENGTH * self._carried * angles.sin()
        torques = u - self.FRICTION * speeds - (centrifugal + weight) @ self._summing
        return torch.linalg.solve(self._inertia(self._coupling * between.cos()), torques)

    def _inertia(self, of_links: Tensor) -> Tensor:
        motors = self.MOTOR_INERTIA * torch.eye(self.LINKS, dtype=torch.float64)
        return self._summing.T @ of_links @ self._summing + motors


class MassChain(Mechanism):
    """Unit masses between two walls, joined by springs. Every second one is pushed.

    Up to seven springs harden, spread evenly, so that one small network fits a chain of any length.
    """

    STIFFNESS, HARDENING, FRICTION = 2.0, 0.05, 0.02
    _HARDENING_SPRINGS = 7
    _POSITION_LIMIT, _SPEED_LIMIT, _FORCE_LIMIT = 2.0, 4.0, 20.0

    def __init__(self, masses: int) -> None:
        identity = np.eye(masses)
        springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * identity
        on_state = np.c_[self.STIFFNESS * springs, -self.FRICTION * identity]
        super().__init__(0.1, on_state, identity[:, ::2])
        self._pushed = torch.tensor(identity[::2])
        self._hardening = torch.zeros(masses + 1, dtype=torch.float64)
        self._hardening[torch.linspace(0, masses, self._HARDENING_SPRINGS).round().long()] = (
            self.HARDENING
        )
        limits = np.repeat([self._POSITION_LIMIT, self._SPEED_LIMIT], masses)
        forces = np.full(len(self._pushed), self._FORCE_LIMIT)
        self.x_bounds, self.u_bounds = Box(-limits, limits), Box(-forces, forces)

    def accelerations(self, positions: Tensor, speeds: Tensor, u: Tensor) -> Tensor:
        stretches = torch.nn.functional.pad(positions, (1, 1)).diff()
        tensions = self.STIFFNESS * stretches + self._hardening * stretches**3
        return tensions.diff() - self.FRICTION * speeds + u @ self._pushed
