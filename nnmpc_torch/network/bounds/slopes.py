"""Proved bounds on a network's Jacobian over a box."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.network.bounds.propagation import array_bounds
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.support.checks import Array

_EFFORT = 2**22  # limits the number of cells times the number of the network's weights
_MOST_CELLS = 4096
_ENDLESS = 1e100  # stands for an absent limit: every activation has its last slope long before
_ROUNDING = 1e-13  # outward padding, relative to the sizes of the terms


def jacobian_range(chain: Chain, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bound the Jacobian anywhere in a box, finite or not, by two arrays (outputs, inputs).

    So for any two points of the box, `f(a) − f(b) = J (a − b)` with some J between them.
    """
    cells = _cells(chain, np.maximum(lower, -_ENDLESS), np.minimum(upper, _ENDLESS))
    bounds = array_bounds(chain, *cells)[:-1]
    least = most = chain.layers[-1].weight[None]
    for layer, sides in reversed(list(zip(chain.hidden, bounds, strict=True))):
        slopes = layer.activations.slope_range(*sides)
        products = np.array([end * slope[:, None] for end in (least, most) for slope in slopes])
        least, most = products.min(axis=0), products.max(axis=0)
        centre, radius = (most + least) / 2, (most - least) / 2
        radius = (radius + _ROUNDING * (np.abs(centre) + radius)) @ np.abs(layer.weight)
        least, most = centre @ layer.weight - radius, centre @ layer.weight + radius
    return least.min(axis=0), most.max(axis=0)


def _cells(chain: Chain, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return a grid over the box, finest along the inputs that move the first layer most."""
    affordable = min(_EFFORT // sum(layer.weight.size for layer in chain), _MOST_CELLS)
    influence = np.abs(chain.layers[0].weight).sum(axis=0) * (upper - lower)
    influence[upper - lower >= _ENDLESS] = 0.0
    lows, highs = lower[None], upper[None]
    while 2 * len(lows) <= affordable and influence.any():
        axis = np.arange(len(lower)) == influence.argmax()
        influence[axis] /= 2
        middle = lows / 2 + highs / 2
        lows = np.vstack([lows, np.where(axis, middle, lows)])
        highs = np.vstack([np.where(axis, middle, highs), highs])
    return lows, highs
