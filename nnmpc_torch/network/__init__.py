"""Networks: import, bounds, and export as constraints."""

from nnmpc_torch.network.bounds.neurons import Bounds
from nnmpc_torch.network.chain import Chain, Layer
from nnmpc_torch.network.modules import Network, ReLUNetwork

__all__ = ["Bounds", "Chain", "Layer", "Network", "ReLUNetwork"]
