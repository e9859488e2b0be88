"""The plant model, live in torch and as a snapshot in NumPy."""

from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.model import Model

__all__ = ["Dynamics", "Model"]
