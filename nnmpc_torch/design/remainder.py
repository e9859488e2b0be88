"""The closed loop near a target, as a linear system with a bounded remainder."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.checks import Array
from nnmpc_torch.design.polyhedra import DisturbedSystem
from nnmpc_torch.design.target import Target
from nnmpc_torch.dynamics import Dynamics
from nnmpc_torch.network.bypass import plus_linear
from nnmpc_torch.network.propagation import array_bounds


def closed_loop_layers(dynamics: Dynamics, target: Target, K: Array) -> list[tuple[Array, Array]]:
    """The network as a function of the error e, at `x = x* + e` and `u = u* + K e`."""
    (weight, bias), *rest = dynamics.layers
    first = weight @ np.vstack([np.eye(dynamics.n), K]), weight @ np.r_[target.x, target.u] + bias
    return [first, *rest]


def disturbed_loop(
    dynamics: Dynamics, target: Target, K: Array, slope: Array, lower: Array, upper: Array
) -> DisturbedSystem:
    """The error dynamics, where `f − slope·e` lies between `lower` and `upper`."""
    drift = dynamics.A @ target.x + dynamics.B @ target.u + dynamics.state_offset - target.x
    return DisturbedSystem(
        dynamics.A + dynamics.B @ K + dynamics.D @ slope,
        drift + dynamics.D @ (lower + upper) / 2,
        dynamics.D * (upper - lower) / 2,
    )


def linearised_loop(
    dynamics: Dynamics, target: Target, K: Array, H: Array, h: Array, radius: Array
) -> DisturbedSystem:
    """A sound model of the error dynamics wherever `|e| ≤ radius` and `H e ≤ h`."""
    layers = closed_loop_layers(dynamics, target, K)
    centres, half = _cover(layers, H, h, radius)
    # The slope is fitted over the region. As that shrinks it becomes the Jacobian at the target,
    # and on a kink it is the mean of the two sides, which halves the remainder.
    rng = np.random.default_rng(0)
    points = centres[rng.integers(len(centres), size=512)]
    points = points + half * rng.uniform(-1, 1, points.shape)
    values = dynamics.network(target.x + points, target.u + points @ K.T)
    fit = np.linalg.lstsq(np.c_[points / radius, np.ones(len(points))], values, rcond=None)[0]
    slope = fit[:-1].T / radius
    remainder = plus_linear(layers, -slope, 2 * np.abs(slope) @ radius)
    lower, upper = array_bounds(remainder, centres - half, centres + half)[-1]
    return disturbed_loop(dynamics, target, K, slope, lower.min(axis=0), upper.max(axis=0))


def _cover(
    layers: list[tuple[Array, Array]], H: Array, h: Array, radius: Array
) -> tuple[Array, Array]:
    """Equal cells, as (centres, half-width), that cover the region. Bounds are tight on each."""
    widest = max(len(bias) for _, bias in layers)
    wanted = np.clip(2**19 // (widest if len(layers) <= 2 else widest**2), 16, 512)
    influence = np.abs(layers[0][0]).sum(axis=0) + 1e-12
    centres, half = np.zeros((1, len(radius))), radius.copy()
    for _ in range(30):
        axis = int(np.argmax(influence * half))
        half[axis] /= 2
        shift = np.eye(len(half))[axis] * half
        centres = np.vstack([centres - shift, centres + shift])
        centres = centres[(centres @ H.T - np.abs(H) @ half <= h + 1e-9 * np.abs(h)).all(axis=1)]
        if len(centres) >= wanted:
            break
    return centres, half
