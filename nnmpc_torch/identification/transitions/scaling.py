"""The network as it is trained: on inputs and outputs of unit size."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from nnmpc_torch.identification.transitions.architecture import Perceptron, ResidualNetwork
from nnmpc_torch.identification.transitions.task import Task
from nnmpc_torch.network import Chain, Layer, Network
from nnmpc_torch.support.checks import Array

# Added to each principal variance, so that directions that hold only noise stay small.
_VARIANCE_FLOOR = 1e-3


class ScaledNetwork(Network):
    """The network f in the user's units, around a `core` that works on unit sizes.

    The square matrix `mixing` takes the standardised inputs to the core's.
    """

    input_mean: Tensor
    input_std: Tensor
    output_mean: Tensor
    output_std: Tensor

    def __init__(self, task: Task, core: Perceptron | ResidualNetwork) -> None:
        nn.Module.__init__(self)  # there is no source to trace, since the core folds itself
        self.in_features, *_, self.out_features = core.folded().widths
        z, following = task.train.transitions()
        f = (following - z @ task.linear.T) @ np.linalg.pinv(task.D).T
        mean, spread = z.mean(axis=0), np.where(z.std(axis=0) > 0, z.std(axis=0), 1)
        self.register_buffer("input_mean", torch.tensor(mean))
        self.register_buffer("input_std", torch.tensor(spread))
        self.register_buffer("output_mean", torch.tensor(task.offset))
        self.register_buffer("output_std", torch.tensor(f.std(axis=0) + 1e-12))
        mixing = whitening((z - mean) / spread) if task.from_log else np.eye(len(mean))
        self.mixing = nn.Parameter(torch.tensor(mixing), requires_grad=False)
        self.core = core

    def folded(self, like: Tensor | None = None) -> Chain:
        factor = 1 / self.input_std
        weight, bias = self.mixing * factor, self.mixing @ (-factor * self.input_mean)
        *hidden, last = self.core.folded().after(weight, bias)
        spread = self.output_std
        output = Layer.uniform(spread[:, None] * last.weight, spread * last.bias + self.output_mean)
        chain = Chain((*hidden, output))
        return chain if like is None else chain.mapped(lambda part: part.to(like))


def whitening(standardised: Array) -> Array:
    """Return the matrix that decorrelates the columns.

    The lags of one signal are nearly equal, and the dynamics hide in their small differences.
    """
    variances, axes = np.linalg.eigh(standardised.T @ standardised / len(standardised))
    # An axis has either sign, and rounding must not choose which.
    signs = np.where(0.7 ** np.arange(len(axes)) @ axes < 0, -1.0, 1.0)
    return (axes * signs / np.sqrt(variances + _VARIANCE_FLOOR)).T
