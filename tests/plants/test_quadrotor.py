"""The quadrotor against mechanics that is stated without Euler's equations."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import nnmpc_torch as nm
from nnmpc_torch.plants import Quadrotor

INERTIA = np.diag([0.02, 0.02, 0.04])
ROTORS = 0.2 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])


def attitude(angles):
    return Rotation.from_euler("ZYX", angles[::-1]).as_matrix()


def angular_momentum(angles, rates, h=1e-4):
    """In the world's frame."""
    turn = attitude(angles)
    spin = turn.T @ (attitude(angles + h * rates) - attitude(angles - h * rates)) / (2 * h)
    return turn @ INERTIA @ [spin[2, 1], spin[0, 2], spin[1, 0]]


@pytest.mark.parametrize("seed", range(5))
def test_momenta_change_by_the_forces_and_torques(seed):
    plant, rng = Quadrotor(mass=1.3, drag=0.2), np.random.default_rng(seed)
    x, u = (rng.uniform(*box.numpy()) for box in (plant.x_bounds, plant.u_bounds))
    following = plant(x, u)
    acceleration = (following[6:] - x[6:]) / 0.05
    np.testing.assert_allclose(following[:6], x[:6] + 0.05 * (x[6:] + following[6:]) / 2)

    thrusts, turn, velocity = np.outer(9.81 / 4 + u, [0, 0, 1]), attitude(x[3:6]), x[6:9]
    force = turn @ thrusts.sum(0) - 0.2 * np.linalg.norm(velocity) * velocity - [0, 0, 1.3 * 9.81]
    np.testing.assert_allclose(1.3 * acceleration[:3], force)

    torque = np.cross(ROTORS, thrusts).sum(0) + 0.02 * np.array([1, -1, 1, -1]) @ thrusts
    after, before = (
        angular_momentum(x[3:6] + h * x[9:], x[9:] + h * acceleration[3:]) for h in (1e-4, -1e-4)
    )
    np.testing.assert_allclose((after - before) / 2e-4, turn @ torque, atol=1e-5)


def test_it_hovers_and_states_its_linearisation_there():
    plant, hover = Quadrotor(), (torch.zeros(12).double(), torch.zeros(4).double())
    np.testing.assert_allclose(plant(*hover), 0, atol=1e-14)
    A, B = torch.autograd.functional.jacobian(plant, hover)
    np.testing.assert_allclose(np.c_[plant.A, plant.B], np.c_[A, B], atol=1e-12)


def test_a_rotor_cannot_pull():
    with pytest.raises(nm.InvalidInputError, match="at most hover_thrust"):
        Quadrotor(input_limit=3)
