"""`python -m nnmpc_torch.precompile` fills the kernels' cache, so that no later run waits."""

from __future__ import annotations

import torch

from nnmpc_torch import MPC, Box, Model, MPCLayer, ReLUNetwork


def main() -> None:
    network = ReLUNetwork.from_weights([[[1.0, 1.0]], [[0.1]]], [[0.1], [0.0]])
    model = Model([[0.5]], [[1.0]], [[1.0]], network=network, u_bounds=Box(-1, 1))
    MPC(model, 1.0, 1.0, 1).set_target(0.0, 0.0)
    for method in ("local", "lr"):
        x0 = torch.ones(1, requires_grad=True)
        MPCLayer(model, Q=1.0, R=1.0, P=1.0, horizon=1, method=method)(
            x0, [0.0], [0.0]
        ).u.backward()


if __name__ == "__main__":
    main()
