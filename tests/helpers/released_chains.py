"""Plain chains whose folded weights stored bounds depend on, to the last bit.

No sum in their folding has two terms that are not zero, so every BLAS gives the same bits.
"""

import numpy as np
import torch
from torch import nn


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.tensor([0.0, -2.3, 0.0]))
        self.register_buffer("variance", torch.tensor([4.1, 0.3, 9.7]))
        self.first, self.last = nn.Linear(3, 6), nn.Linear(6, 2)

    def forward(self, z):
        z = self.first((z - self.mean) / self.variance.sqrt()).relu()
        return 0.7 - (self.last(z) * 1.3).clamp(min=-0.1) / 3


def released_chain(name):
    module = {
        "batch norm": nn.Sequential(nn.Linear(3, 6), nn.BatchNorm1d(6), nn.ReLU(), nn.Linear(6, 2)),
        "leaky": nn.Sequential(
            *(nn.Linear(3, 6), nn.LeakyReLU(0.13), nn.Linear(6, 5), nn.PReLU(5)),
            *(nn.Linear(5, 2), nn.Hardtanh(-0.3, 0.7)),
        ),
        "scaled": Scaled(),
    }[name]
    rng = np.random.default_rng(0)
    for key, tensor in module.state_dict().items():
        if "." in key and tensor.is_floating_point():
            tensor.copy_(torch.tensor(rng.uniform(0.1 if "var" in key else -1, 1, tensor.shape)))
    return module
