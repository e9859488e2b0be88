"""Cost weights that can be learned."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from nnmpc_torch.errors import UnstabilisableError
from nnmpc_torch.support.checks import Numbers, as_tensor, as_weight
from nnmpc_torch.support.pickling import Pickled, State
from nnmpc_torch.support.precision import without_autocast


class PositiveDefinite(Pickled, nn.Module, name="PositiveDefinite", version=1):
    """A learned weight that is positive definite whatever the optimiser does.

    Pass it to `MPCLayer` in a weight's place, or call it for its value. It starts at
    `initial` and keeps its form: a scalar, a diagonal (returned as a matrix) or a full matrix.
    Its parameters are relative, so one learning rate suits weights of any size.
    """

    def __init__(self, initial: Numbers) -> None:
        super().__init__()
        given = as_tensor(initial, "initial").detach()
        size = len(given) if given.ndim else 1
        root = torch.linalg.cholesky(as_weight(given, "initial", size, definite=True))
        self.log_scale = nn.Parameter(root.diagonal().log().to(given))
        self.shear = None
        if given.ndim == 2:
            self.shear = nn.Parameter((root / root.diagonal()[:, None]).tril(-1).to(given))
        self._is_scalar = given.ndim == 0

    @without_autocast()
    def forward(self) -> Tensor:
        # The clamp keeps the square from overflowing, or rounding to zero, in float32.
        scale = self.log_scale.clamp(-30, 30).exp()
        if self.shear is None:
            return scale[0] ** 2 if self._is_scalar else torch.diag(scale**2)
        root = scale[:, None] * (self.shear.tril(-1) + torch.eye(len(scale)).to(scale))
        matrix = root @ root.T
        return matrix + torch.diag(matrix.diagonal()) * (8 * torch.finfo(matrix.dtype).eps)

    def _to_pickle(self, state: State) -> State:
        return {"is_scalar": state.pop("_is_scalar")}

    def _from_pickle(self, content: State, version: int) -> None:
        self._is_scalar = content["is_scalar"]


def riccati_cost(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
    """Return the LQR's P by the doubling algorithm, which is batched and differentiable."""
    identity = torch.eye(A.shape[-1], dtype=A.dtype)
    authority, cost = B @ torch.linalg.inv(R) @ B.mT, Q
    for _ in range(40):
        inverse, _ = torch.linalg.inv_ex(identity + authority @ cost)
        cost, authority, A = (
            cost + A.mT @ cost @ inverse @ A,
            authority + A @ inverse @ authority @ A.mT,
            A @ inverse @ A,
        )
        if A.abs().max() < 1e-12:  # A is the closed loop, raised to ever higher powers
            return (cost + cost.mT) / 2
    raise UnstabilisableError(
        "The model has no stabilising LQR at this target, for these weights. Give P as a matrix."
    )
