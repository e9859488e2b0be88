"""ReLU networks: import, bounds, and export as constraints."""

from nnmpc_torch.network.bounds import Bounds
from nnmpc_torch.network.relu_network import ReLUNetwork

__all__ = ["Bounds", "ReLUNetwork"]
