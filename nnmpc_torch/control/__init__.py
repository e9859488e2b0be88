"""The controller, its goals, and its estimator."""

from nnmpc_torch.control.mpc import MPC
from nnmpc_torch.control.offset_free import OffsetFreeMPC

__all__ = ["MPC", "OffsetFreeMPC"]
