"""Example plants, and closed-loop simulation."""

from nnmpc_torch.plants.base import Plant
from nnmpc_torch.plants.building import Building
from nnmpc_torch.plants.mechanical import Pendulum, Unicycle
from nnmpc_torch.plants.outlook import Outlook
from nnmpc_torch.plants.process import CSTR, QuadrupleTank
from nnmpc_torch.plants.quadrotor import Quadrotor
from nnmpc_torch.plants.simulation import Run, simulate

__all__ = [
    "CSTR",
    "Building",
    "Outlook",
    "Pendulum",
    "Plant",
    "Quadrotor",
    "QuadrupleTank",
    "Run",
    "Unicycle",
    "simulate",
]
