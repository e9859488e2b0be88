"""The benchmarks' plants obey Lagrange's equations for their energies."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.func import grad, jacrev

from benchmarks.mechanisms import Arm, MassChain, Mechanism


def _accelerations(
    lagrangian: Callable[..., Tensor], q: Tensor, v: Tensor, force: Tensor
) -> Tensor:
    coupling, inertia = jacrev(grad(lagrangian, 1), (0, 1))(q, v)
    return torch.linalg.solve(inertia, force + grad(lagrangian)(q, v) - coupling @ v)


def _draw(*sizes: int) -> list[Tensor]:
    rng = np.random.default_rng(0)
    return [torch.tensor(rng.uniform(-1, 1, size)) for size in sizes]


def test_the_arm_follows_from_the_positions_of_its_masses() -> None:
    def places(q: Tensor) -> Tensor:
        return Arm.LENGTH * torch.stack([q.cumsum(0).sin(), -q.cumsum(0).cos()]).cumsum(1)

    def lagrangian(q: Tensor, v: Tensor) -> Tensor:
        velocities = jacrev(places)(q) @ v
        kinetic = Arm.MASS * velocities.square().sum() + Arm.MOTOR_INERTIA * v @ v
        return kinetic / 2 - Arm.MASS * Arm.GRAVITY * places(q)[1].sum()

    q, v, u = _draw(7, 7, 7)
    expected = _accelerations(lagrangian, q, v, u - Arm.FRICTION * v)
    torch.testing.assert_close(Arm().accelerations(q, v, u), expected)


def test_the_chain_follows_from_the_energy_of_its_springs() -> None:
    def lagrangian(q: Tensor, v: Tensor) -> Tensor:
        s = torch.cat([q[:1], q[1:] - q[:-1], q[-1:]])
        return v @ v / 2 - (MassChain.STIFFNESS * s**2 / 2 + MassChain.HARDENING * s**4 / 4).sum()

    q, v, u = _draw(5, 5, 3)
    force = -MassChain.FRICTION * v
    force[::2] += u
    expected = _accelerations(lagrangian, q, v, force)
    torch.testing.assert_close(MassChain(5).accelerations(q, v, u), expected)


@pytest.mark.parametrize("plant", [Arm(), MassChain(5)], ids=["arm", "chain"])
def test_a_network_can_make_up_what_the_linear_part_misses(plant: Mechanism) -> None:
    x, u = (part.numpy() for part in _draw(*plant.B.shape))
    missed = plant(x, u) - plant.A @ x - plant.B @ u
    assert np.abs(missed).max() > 1e-3
    np.testing.assert_allclose(plant.D @ np.linalg.pinv(plant.D) @ missed, missed, atol=1e-12)
