"""`python -m nnmpc_torch.precompile` fills the kernels' cache, so that no later run waits."""

from __future__ import annotations

import sys

import numpy as np
import torch

from nnmpc_torch import MPC, Box, Model, MPCLayer, Network, OffsetFreeMPC
from nnmpc_torch.compiled import cache
from nnmpc_torch.data import Experiment
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import spanning
from nnmpc_torch.identification.narx.series import Series
from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.network.scalar import Kind


def main() -> None:
    with cache.filling() as failures:
        _use_every_kernel()
    if failures:
        reasons = "; ".join(f"{folder}: {reason}" for folder, reason in failures.items())
        sys.exit(
            f"The kernels could not be stored ({reasons}). Set NUMBA_CACHE_DIR to a folder that "
            "has room, and that only you can write to."
        )


def _use_every_kernel() -> None:
    # A smooth network needs every kernel that a piecewise-linear one does, and some more.
    hidden = Layer.uniform(np.ones((1, 2)), np.zeros(1), Kind.TANH)
    network = Network.from_chain(Chain((hidden, Layer.uniform(np.full((1, 1), 0.1), np.zeros(1)))))
    limits = Box(-1, 1)
    model = Model([[0.5]], [[1.0]], [[1.0]], network=network, x_bounds=limits, u_bounds=limits)
    for method in ("local", "anytime"):
        mpc = MPC(model, 1.0, 1.0, 1, method, time_limit=1.0, uncertainty=Box(-0.01, 0.01))
        mpc.set_target(0.0, 0.0)
        OffsetFreeMPC(mpc, [0.0])
    MPC(model, 1.0, 1.0, 1).set_target(0.0, 0.0)  # without a tube, it takes new weights in place
    for method in ("local", "anytime", "lr"):
        layer = MPCLayer(model, Q=1.0, R=1.0, P=1.0, horizon=1, method=method)
        layer(torch.ones(1, requires_grad=True), [0.0], [0.0]).u.backward()
    ramp = np.arange(10.0)[:, None]
    series = Series.of([Experiment(ramp, ramp, ("u",), ("y",), 1.0)])
    predictor = Predictor(series, spanning(1, 1, 1, [[0]], 0))
    predictor.errors(predictor.least_squares(series.pieces), series.pieces)


if __name__ == "__main__":
    main()
