"""The typical size of each state and input, which every tolerance is relative to.

It is half the entry's range. Where a limit is absent, or so far away that it stands for an absent
one, the size comes from the model itself. Either way it follows the entry's unit, so a problem
restated in other units is solved alike.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable

import numpy as np

from nnmpc_torch.network import Layer
from nnmpc_torch.support.checks import Array

_ABSENT = 1e3  # a range this many times the model's own estimate is no real limit
_ABSENT_UNSEEN = 1e9  # the same in plain numbers, for an entry that the model says nothing about
_STEPS = 10  # a state's motion is counted over this many steps
_PROBES = 8  # points at which the Jacobian is sampled
_PASSES = 2  # the second samples as widely as the first found, and sees couplings that vanish at 0


def typical_sizes(
    lower: Array,
    upper: Array,
    n: int,
    first_layer: Layer,
    step: Callable[[Array, Array], Array],
    jacobian: Callable[[Array], Array],
) -> Array:
    """Return the typical sizes (n + m,) of [x, u], which are all finite and above zero.

    `lower` and `upper` limit [x, u], and `first_layer` is the network's. `step` maps (x, u) to x⁺,
    and `jacobian` maps points [x, u] to its slopes.
    """
    half = upper / 2 - lower / 2
    half[half == 0] = np.inf  # a pinned entry's range says nothing
    origin = np.clip(0.0, lower, upper)
    directions = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(origin)))
    sizes = np.zeros(len(origin))
    with np.errstate(all="ignore"):  # a zero slope is no evidence, and comes out as infinity
        felt = _felt_by_network(first_layer)
        drift = np.abs(step(origin[:n], origin[n:]) - origin[:n])
        for _ in range(_PASSES):
            points = np.clip(origin + directions * sizes, lower, upper)
            slopes = np.abs(jacobian(points)).mean(axis=0)
            by_limits = (half[:n, None] / slopes[:, n:]).min(axis=0)
            # An input's limits are never infinite, so users write huge ones on states and inputs.
            by_limits[by_limits > _ABSENT**2 * felt[n:]] = np.inf
            sizes[n:] = _choose(half[n:], [felt[n:], by_limits / _STEPS])
            motion = _motion(slopes, slopes[:, n:] @ sizes[n:] + drift, half[:n])
            on_others = slopes[:, :n] * (1 - np.eye(n))
            moved = np.where(motion > 0, motion, np.inf)
            by_others = (moved[:, None] / on_others).min(axis=0)
            sizes[:n] = _choose(half[:n], [felt[:n], motion, by_others / _STEPS])
    return sizes


def activated_sizes(layer: Layer, sizes: Array) -> Array:
    """Return the typical sizes of a layer's outputs, from those of its pre-activations."""
    sizes, curved = sizes.copy(), layer.activations.curved
    if layer.activations.smooth_names:  # these may saturate, and need not vanish at 0
        ends = layer.activations(np.stack([sizes, -sizes]))
        sizes[curved] = np.maximum(np.abs(ends).max(axis=0), np.minimum(sizes, 1.0))[curved]
    return sizes


def _felt_by_network(first: Layer) -> Array:
    """Return each input's change that moves some neuron of the first layer by its bias, or by 1."""
    bending = slice(first.activations.curved.stop)
    changes = np.maximum(np.abs(first.bias), 1.0)[:, None] / np.abs(first.weight)
    return changes[bending].min(axis=0, initial=np.inf)


def _motion(slopes: Array, push: Array, half: Array) -> Array:
    """Return how far `push` at every step moves each state, leaving out unstable growth."""
    spreading = np.nan_to_num(slopes[:, : len(push)], posinf=0.0)
    spreading = spreading / max(1.0, np.abs(np.linalg.eigvals(spreading)).max())
    motion = np.zeros(len(push))
    for _ in range(_STEPS):
        motion = np.minimum(spreading @ motion + push, half)
    return motion


def _choose(half: Array, evidence: list[Array]) -> Array:
    """Return half the range if it is plausible, else the median of the estimates that exist."""
    sizes = np.empty(len(half))
    for i, estimates in enumerate(np.log(evidence).T):
        known = estimates[np.isfinite(estimates)].tolist()
        if known:
            estimate = math.exp(statistics.median(known))
            sizes[i] = half[i] if half[i] <= _ABSENT * estimate else estimate
        else:
            sizes[i] = half[i] if half[i] < _ABSENT_UNSEEN else 1.0
    return sizes
