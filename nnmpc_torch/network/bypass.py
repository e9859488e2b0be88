"""Add a linear term to a network, as a chain of ReLU layers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from nnmpc_torch.checks import Array


def plus_linear(
    layers: Sequence[tuple[Array, Array]], slope: Array, lift: Array
) -> list[tuple[Array, Array]]:
    """The layers of `f(z) + slope z`, wherever `slope z + lift ≥ 0`.

    The term rides beside f on neurons that are always on, so it loosens no bound.
    """
    if len(layers) == 1:
        return [(layers[0][0] + slope, layers[0][1])]
    (first, first_bias), *middle, (last, last_bias) = layers
    identity = np.eye(len(slope))
    return [
        (np.vstack([first, slope]), np.r_[first_bias, lift]),
        *((block_diag(weight, identity), np.r_[bias, 0 * lift]) for weight, bias in middle),
        (np.hstack([last, identity]), last_bias - lift),
    ]
