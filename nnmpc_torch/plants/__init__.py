"""Example plants, and closed-loop simulation."""

from nnmpc_torch.plants.base import Plant
from nnmpc_torch.plants.mechanical import Pendulum, Unicycle
from nnmpc_torch.plants.process import CSTR, QuadrupleTank
from nnmpc_torch.plants.simulation import Run, simulate

__all__ = ["CSTR", "Pendulum", "Plant", "QuadrupleTank", "Run", "Unicycle", "simulate"]
