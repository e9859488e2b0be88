"""Terminal sets: invariant under `u = u* + K (x − x*)`, and within the limits.

The model comes normalised, with each state and input counted in its typical size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.design.limits import Limits
from nnmpc_torch.design.polyhedra import DisturbedSystem, Polyhedron
from nnmpc_torch.design.remainder import disturbed_loop, linearised_loop
from nnmpc_torch.design.target import Target
from nnmpc_torch.errors import EmptyTerminalSetError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope


@dataclass(frozen=True, eq=False)
class Demands:
    """What a robust set must also do.

    It withstands any of the `errors` (2, n), lower and upper, added to x⁺. From one step to the
    next, its feedback's input moves within `moves` (2, m).
    """

    errors: Array | None = None
    moves: Array | None = None

    def normalised(self, x: Array, u: Array) -> Demands:
        return Demands(
            None if self.errors is None else self.errors / x,
            None if self.moves is None else self.moves / u,
        )

    def disturb(self, system: DisturbedSystem) -> DisturbedSystem:
        return system if self.errors is None else system.widened(*self.errors)

    def rows(self, system: DisturbedSystem, K: Array, H: Array, h: Array) -> tuple[Array, Array]:
        """`H e ≤ h`, and the rows that keep the moves."""
        if self.moves is None:
            return H, h
        room = np.r_[-self.moves[0], self.moves[1]]
        gains, room = np.vstack([-K, K])[room < np.inf], room[room < np.inf]
        change = gains @ (system.A - np.eye(len(system.A)))
        return np.vstack([H, change]), np.r_[h, room - system.push(gains)]


def global_set(
    dynamics: Dynamics,
    limits: Limits,
    target: Target,
    K: Array,
    output: tuple[Array, Array],
    demands: Demands,
) -> Polytope:
    """The maximal robust invariant set, with the network's whole range `output` as disturbance."""
    H, h = limits.under_feedback(K, target.x, target.u)
    system = disturbed_loop(dynamics, target, K, np.zeros((dynamics.s, dynamics.n)), *output)
    system = demands.disturb(system)
    needed = system.reach(H)
    region = None
    if (needed <= h).all():
        region = system.invariant_subset(*demands.rows(system, K, H, h), limits.scale[: dynamics.n])
    if region is None:
        row = int(np.argmax((needed - h) / (np.abs(limits.H) @ limits.scale)))
        raise EmptyTerminalSetError(
            "The global terminal set is empty: with the network's whole range as a disturbance, "
            f"the feedback needs {needed[row]:.3g} of room between the target and "
            f'{limits.names[row]}, and has {h[row]:.3g}. Use terminal="local", which bounds only '
            "the network's remainder near the target."
        )
    return _absolute(region, target)


def local_set(
    dynamics: Dynamics, limits: Limits, target: Target, K: Array, P: Array, demands: Demands
) -> Polytope:
    """The largest set that is found invariant with only the remainder as disturbance."""
    n = dynamics.n
    H, h = limits.under_feedback(K, target.x, target.u)
    room = -limits.excess(np.r_[target.x, target.u])
    if room.min() <= 1e-9:
        raise EmptyTerminalSetError(
            f"The target lies on or beyond {limits.names[int(room.argmin())]}, which leaves no "
            'room for a terminal set. Move the reference inwards, or use terminal="none".'
        )
    search = _Search(dynamics, target, K, H, h, demands)
    A, B = dynamics.linearise(target.x, target.u)
    nominal = DisturbedSystem(A + B @ K, np.zeros(n), np.zeros((n, 1)))
    lower, upper = limits.finite_box(np.r_[target.x, target.u])
    widest = np.maximum(target.x - lower[:n], upper[:n] - target.x)
    ideal = nominal.invariant_subset(*search.rows(widest), limits.scale[:n])
    extent = widest if ideal is None else np.abs(ideal.box()).max(axis=0)

    ellipse = np.sqrt(np.diag(np.linalg.inv(P + 1e-9 * np.trace(P) * np.eye(n) + 1e-300)))
    shapes = [extent, ellipse, search.settled_shape(extent)]
    regions: list[Polyhedron] = []
    for shape in shapes:
        found, complete = search.grow(shape * (extent / shape).max(), extent)
        regions += found
        if complete:
            break
    if not regions:
        drift = np.abs(dynamics.step(target.x, target.u) - target.x).max()
        cause = (
            f"the target is not an equilibrium (a step moves it by {drift:.3g} typical sizes)"
            if drift > 1e-7
            else "at every size, the network's remainder outweighs the feedback's contraction"
        )
        raise EmptyTerminalSetError(
            f"No local terminal set was proved: {cause}. Try another reference, a larger Q for a "
            'stronger feedback, or terminal="none".'
        )
    return _absolute(max(regions, key=lambda r: np.prod(np.subtract(*r.box()[::-1]))), target)


@dataclass(frozen=True, eq=False)
class _Search:
    """Looks for a box of errors on which the remainder is small enough."""

    dynamics: Dynamics
    target: Target
    K: Array
    H: Array
    h: Array
    demands: Demands

    def rows(self, radius: Array) -> tuple[Array, Array]:
        axes = np.eye(len(radius))
        return np.vstack([self.H, axes, -axes]), np.r_[self.h, radius, radius]

    def system(self, radius: Array) -> DisturbedSystem:
        loop = linearised_loop(self.dynamics, self.target, self.K, self.H, self.h, radius)
        return self.demands.disturb(loop)

    def holds(self, radius: Array) -> bool:
        system = self.system(radius)
        H, h = self.demands.rows(system, self.K, *self.rows(radius))
        return bool((system.reach(H) < 0.98 * h).all())

    def invariant_set(self, radius: Array) -> Polyhedron | None:
        system = self.system(radius)
        rows = self.demands.rows(system, self.K, *self.rows(radius))
        return system.invariant_subset(*rows, radius)

    def settled_shape(self, extent: Array) -> Array:
        """The proportions that the remainder itself gives the error: the best on a kink."""
        radius = extent / 100
        for _ in range(4):
            axes = np.eye(len(radius))
            reach = self.system(radius).reach(np.vstack([axes, -axes])).reshape(2, -1).max(axis=0)
            if not (np.isfinite(reach).all() and reach.max() > 0):
                break
            radius = np.maximum(reach / (reach / extent).max() / 100, extent / 1e5)
        return radius

    def grow(self, shape: Array, extent: Array) -> tuple[list[Polyhedron], bool]:
        """Invariant sets in the largest boxes of this shape, and whether all of `extent` held."""

        def radius(size: float) -> Array:
            return np.minimum(size * shape, extent)

        size = next((s for s in 0.5 ** np.arange(22) if self.holds(radius(s))), None)
        if size is None:
            return [], False
        sizes = [size]
        if size < 1:
            for factor in (2**0.5, 2**0.25, 2**0.125):
                size *= factor if self.holds(radius(size * factor)) else 1
            # At the very edge the disturbance eats most of the box, so a smaller one may win.
            sizes = [size, 0.8 * size]
        found = map(self.invariant_set, map(radius, sizes))
        regions = [region for region in found if region is not None]
        return regions, bool(regions) and size == 1


def _absolute(region: Polyhedron, target: Target) -> Polytope:
    H, h = region.needed_rows()
    return Polytope(H, h + H @ target.x)
