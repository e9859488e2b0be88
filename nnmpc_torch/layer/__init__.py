"""The MPC as a batched, differentiable module."""

from nnmpc_torch.layer.closed_loop import Rollout, rollout
from nnmpc_torch.layer.module import LayerOutput, MPCLayer
from nnmpc_torch.layer.weights import PositiveDefinite

__all__ = ["LayerOutput", "MPCLayer", "PositiveDefinite", "Rollout", "rollout"]
