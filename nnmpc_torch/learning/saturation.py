"""Outputs that saturate: find the level in the data, and build it into the network exactly."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.model import Model
from nnmpc_torch.network import ReLUNetwork
from nnmpc_torch.network.bypass import plus_linear
from nnmpc_torch.network.propagation import array_bounds
from nnmpc_torch.support.checks import Array


def find_levels(outputs: list[Array]) -> tuple[Array, Array]:
    """(lower, upper) for each output; infinite where it does not saturate."""
    columns = [[entry[:, i] for entry in outputs] for i in range(outputs[0].shape[1])]
    lower = [-_ceiling([-part for part in column]) for column in columns]
    return np.array(lower), np.array([_ceiling(column) for column in columns])


def _ceiling(parts: list[Array]) -> float:
    """The maximum, if the signal runs into it and sticks, and does not just start there."""
    top = max(part.max() for part in parts)
    moved = np.concatenate(
        [part[np.argmax(part != top) :] for part in parts if (part != top).any()]
    )
    values, counts = np.unique(moved, return_counts=True)
    sticks = counts[-1] >= max(10, 0.01 * len(moved), 5 * counts[-6:-1].max(initial=0))
    return float(top) if values[-1] == top and sticks else np.inf


def saturated(model: Model, lower: Array, upper: Array, box: tuple[Array, Array]) -> ReLUNetwork:
    """The network that makes the model clip its first states, where D is their identity.

    With g the unclipped state, it is `f − relu(g − upper) + relu(lower − g)`. The linear part and f
    cross the layers on neurons that are lifted to be on in ten times the box.
    """
    plant, s = model.snapshot(), len(lower)
    linear, identity = np.hstack([plant.A, plant.B])[:s], np.eye(s)
    reach = 5 * (box[1] - box[0])
    wide = box[0] - reach, box[1] + reach
    linear_lift = -array_bounds([(linear, np.zeros(s))], *wide)[-1][0]
    f_lift = -array_bounds(plant.layers, *wide)[-1][0]
    *hidden, (state, state_bias) = plus_linear(plant.layers, linear, linear_lift)
    last, last_bias = plant.layers[-1]
    low, high = np.isfinite(lower), np.isfinite(upper)
    layers = [
        *hidden,
        (
            np.vstack([np.hstack([last, 0 * identity]), state[high], -state[low]]),
            np.r_[last_bias + f_lift, (state_bias - upper)[high], (lower - state_bias)[low]],
        ),
        (np.hstack([identity, -identity[:, high], identity[:, low]]), -f_lift),
    ]
    return ReLUNetwork.from_weights(*zip(*layers, strict=True))
