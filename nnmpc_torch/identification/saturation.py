"""Outputs that saturate: find the level in the data, and build it into the network exactly."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.support.checks import Array


def find_levels(outputs: list[Array]) -> tuple[Array, Array]:
    """Return the lower and upper levels (p,), which are infinite where there is no saturation."""
    columns = [[entry[:, i] for entry in outputs] for i in range(outputs[0].shape[1])]
    lower = [-_ceiling([-part for part in column]) for column in columns]
    return np.array(lower), np.array([_ceiling(column) for column in columns])


def _ceiling(parts: list[Array]) -> float:
    """Return the maximum if the signal runs into it and sticks there, and else infinity."""
    top = max(part.max() for part in parts)
    moved = np.concatenate(
        [part[np.argmax(part != top) :] for part in parts if (part != top).any()]
    )
    values, counts = np.unique(moved, return_counts=True)
    sticks = counts[-1] >= max(10, 0.01 * len(moved), 5 * counts[-6:-1].max(initial=0))
    return float(top) if values[-1] == top and sticks else np.inf


def saturated(chain: Chain, linear: Array, lower: Array, upper: Array) -> Chain:
    """Return the network that makes a model clip its first s states, where D is their identity.

    `linear` (s, inputs) is those states' rows of [A, B, E]. With g the unclipped state, the result
    is `f − relu(g − upper) + relu(lower − g)`.
    """
    *hidden, g = chain.plus_linear(linear)
    f, identity = chain.layers[-1], np.eye(len(lower))
    low, high = np.isfinite(lower), np.isfinite(upper)
    overshoots = Layer(
        np.vstack([g.weight[high], -g.weight[low], np.c_[f.weight, np.zeros_like(identity)]]),
        np.r_[(g.bias - upper)[high], (lower - g.bias)[low], f.bias],
        Activations(((Kind.RELU, int(high.sum() + low.sum())), (Kind.IDENTITY, len(lower)))),
    )
    total = np.c_[-identity[:, high], identity[:, low], identity]
    return Chain((*hidden, overshoots, Layer.uniform(total, np.zeros(len(lower)))))
