"""The closed loop near a target, as a linear system with a bounded remainder."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.design.terminal.polyhedra import DisturbedSystem
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import Chain
from nnmpc_torch.network.bounds.propagation import array_bounds
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.steady_state import Target


def closed_loop_network(dynamics: Dynamics, target: Target, K: Array) -> Chain:
    """Return the network as a function of the error e, at `x = x* + e` and `u = u* + K e`."""
    return dynamics.chain.after(np.vstack([np.eye(dynamics.n), K]), np.r_[target.x, target.u])


def disturbed_loop(
    dynamics: Dynamics, target: Target, K: Array, slope: Array, lower: Array, upper: Array
) -> DisturbedSystem:
    """Return the error dynamics, where `f − slope·e` lies between `lower` and `upper`."""
    drift = dynamics.A @ target.x + dynamics.B @ target.u + dynamics.state_offset - target.x
    return DisturbedSystem(
        dynamics.A + dynamics.B @ K + dynamics.D @ slope,
        drift + dynamics.D @ (lower + upper) / 2,
        dynamics.D * (upper - lower) / 2,
    )


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The error dynamics on a region, with the network as a slope plus a remainder.

    The region is covered by cells with these `centres` and the half-width `half`. `remainders`
    holds the remainder's value at some points of them.
    """

    dynamics: Dynamics
    target: Target
    K: Array
    slope: Array
    centres: Array
    half: Array
    remainders: Array

    @classmethod
    def of(
        cls, dynamics: Dynamics, target: Target, K: Array, H: Array, h: Array, radius: Array
    ) -> Linearisation:
        """Linearise on the errors with `|e| ≤ radius` and `H e ≤ h`."""
        centres, half = _cover(closed_loop_network(dynamics, target, K), H, h, radius)
        # The slope is fitted over the region. As that shrinks it becomes the Jacobian at the
        # target, and on a kink it is the mean of the two sides, which halves the remainder.
        rng = np.random.default_rng(0)
        points = centres[rng.integers(len(centres), size=512)]
        points = points + half * rng.uniform(-1, 1, points.shape)
        values = dynamics.network(target.x + points, target.u + points @ K.T)
        fit = np.linalg.lstsq(np.c_[points / radius, np.ones(len(points))], values, rcond=None)[0]
        slope = fit[:-1].T / radius
        return cls(dynamics, target, K, slope, centres, half, values - points @ slope.T)

    def proved(self) -> DisturbedSystem:
        """Return a loop whose disturbance contains every remainder on the region."""
        remainder = closed_loop_network(self.dynamics, self.target, self.K).plus_linear(-self.slope)
        cells = self.centres - self.half, self.centres + self.half
        return self._loop(*array_bounds(remainder, *cells)[-1])

    def sampled(self) -> DisturbedSystem:
        """Return a loop whose disturbance lies within the proved one: it can refute, not prove."""
        return self._loop(self.remainders, self.remainders)

    def _loop(self, lower: Array, upper: Array) -> DisturbedSystem:
        least, most = lower.min(axis=0), upper.max(axis=0)
        return disturbed_loop(self.dynamics, self.target, self.K, self.slope, least, most)


def _cover(chain: Chain, H: Array, h: Array, radius: Array) -> tuple[Array, Array]:
    """Return the centres and the half-width of equal cells that cover the region.

    Bounds on the network are much tighter on each cell than on the whole.
    """
    widest = max(chain.widths[1:])
    wanted = np.clip(2**19 // (widest if len(chain) <= 2 else widest**2), 16, 512)
    influence = np.abs(chain.layers[0].weight).sum(axis=0) + 1e-12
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
