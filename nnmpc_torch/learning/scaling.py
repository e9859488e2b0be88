"""The network as it is trained: on inputs and outputs of unit size."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from nnmpc_torch.learning.task import Task
from nnmpc_torch.network import ReLUNetwork
from nnmpc_torch.support.checks import Array

# Added to each principal variance, so that directions that hold only noise stay small.
_VARIANCE_FLOOR = 1e-3


class ScaledNetwork(nn.Module):
    """f in the user's units. `mixing` (n + m, n + m) takes standardised inputs to the core's."""

    input_mean: Tensor
    input_std: Tensor
    output_mean: Tensor
    output_std: Tensor

    def __init__(self, task: Task, hidden: Sequence[int], seed: int) -> None:
        super().__init__()
        z, following = task.train.transitions()
        f = (following - z @ np.hstack([task.A, task.B]).T) @ np.linalg.pinv(task.D).T
        mean, spread = z.mean(axis=0), np.where(z.std(axis=0) > 0, z.std(axis=0), 1)
        self.register_buffer("input_mean", torch.tensor(mean))
        self.register_buffer("input_std", torch.tensor(spread))
        self.register_buffer("output_mean", torch.tensor(task.offset))
        self.register_buffer("output_std", torch.tensor(f.std(axis=0) + 1e-12))
        mixing = _whitening((z - mean) / spread) if task.from_log else np.eye(len(mean))
        self.mixing = nn.Parameter(torch.tensor(mixing), requires_grad=False)
        rng = np.random.default_rng(seed)
        shapes = [(b, a) for a, b in pairwise([len(mean), *hidden, len(task.offset)])]
        weights = [rng.uniform(-1, 1, shape) / np.sqrt(shape[1]) for shape in shapes]
        biases = [rng.uniform(-1, 1, rows) / np.sqrt(columns) for rows, columns in shapes]
        weights[-1][:] = biases[-1][:] = 0.0  # training starts from the linear model
        self.core = ReLUNetwork.from_weights(weights, biases).source

    def forward(self, z: Tensor) -> Tensor:
        scaled = nn.functional.linear((z - self.input_mean) / self.input_std, self.mixing)
        return self.core(scaled) * self.output_std + self.output_mean


def _whitening(standardised: Array) -> Array:
    """Lags of one signal are nearly equal, and the dynamics hide in their small differences."""
    variances, axes = np.linalg.eigh(standardised.T @ standardised / len(standardised))
    # An axis has either sign, and rounding must not choose which.
    signs = np.where(0.7 ** np.arange(len(axes)) @ axes < 0, -1.0, 1.0)
    return (axes * signs / np.sqrt(variances + _VARIANCE_FLOOR)).T
