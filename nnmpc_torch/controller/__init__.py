"""The controller: its build step, its compiled step, and the classes that users call."""

from nnmpc_torch.controller.mpc import MPC
from nnmpc_torch.controller.offset_free import OffsetFreeMPC

__all__ = ["MPC", "OffsetFreeMPC"]
