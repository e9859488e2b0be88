"""Terminal sets: invariant under `u = u* + K (x − x*)`, and within the limits.

The model comes normalised, with each state and input counted in its typical size.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nnmpc_torch.design.terminal.polyhedra import DisturbedSystem, Polyhedron
from nnmpc_torch.design.terminal.remainder import Linearisation, disturbed_loop
from nnmpc_torch.errors import EmptyTerminalSetError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope
from nnmpc_torch.targets.steady_state import Target

# A local set's disturbance may take this share of a row's room. Raising it finds sets that are
# nearer to empty, and have more rows.
_FILLED = 0.98
# A box with more than this times the least usage does not explain a failure. Raising it names a
# limit more often.
_NEARLY = 2.0
# A limit with this share of the fullest row's usage is what confines the box. Raising it names a
# limit less often.
_AS_TIGHT = 0.9


class NoTerminalSetError(EmptyTerminalSetError):
    """An empty terminal set, with its cause.

    `limit` names the limit that lacks room, and is empty if none does. `usage` is the share of its
    room that the nearest miss needed, so the least of several failures came closest.
    """

    def __init__(self, message: str, limit: str = "", usage: float = np.inf) -> None:
        super().__init__(message)
        self.limit, self.usage = limit, usage


class Rows(NamedTuple):
    """The rows `H e ≤ h` that a set must keep, each in the units of the limit that it names.

    `room` is the distance to that limit. It exceeds `h` where a disturbance takes its share first.
    """

    H: Array
    h: Array
    room: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, limits: Limits, K: Array, x: Array, u: Array) -> Rows:
        H, h = limits.under_feedback(K, x, u)
        return cls(H, h, h, limits.names)

    def within(self, radius: Array) -> Rows:
        """Add the sides of the box `|e| ≤ radius`. They are no limits, so their names are empty."""
        axes, sides = np.eye(len(radius)), np.r_[radius, radius]
        H = np.vstack([self.H, axes, -axes])
        names = self.names + ("",) * len(sides)
        return Rows(H, np.r_[self.h, sides], np.r_[self.room, sides], names)

    def usage(self, reach: Array, filled: float = 1.0) -> Array:
        """Return the share of its room that each row needs: above 1 if `reach > filled · h`."""
        with np.errstate(over="ignore"):
            return 1 + (reach - filled * self.h) / (np.abs(self.room) + 1e-300)


@dataclass(frozen=True, eq=False)
class Demands:
    """What a robust set must also do.

    It withstands any of the `errors` (2, n), lower and upper, added to x⁺. From one step to the
    next, its feedback's input moves within `moves` (2, m), which stem from the limits `move_names`.
    The moves stay in the user's units, of which the feedback's input counts `input_unit`.
    """

    errors: Array | None = None
    moves: Array | None = None
    move_names: tuple[str, ...] = ()
    input_unit: Array | float = 1.0

    def normalised(self, x: Array, u: Array) -> Demands:
        errors = None if self.errors is None else self.errors / x
        return replace(self, errors=errors, input_unit=u[:, None])

    def disturb(self, system: DisturbedSystem) -> DisturbedSystem:
        return system if self.errors is None else system.widened(*self.errors)

    def rows(self, system: DisturbedSystem, K: Array, rows: Rows) -> Rows:
        """Add the rows that keep the moves."""
        if self.moves is None:
            return rows
        room = np.r_[-self.moves[0], self.moves[1]]
        gain = K * self.input_unit
        limited = np.flatnonzero(room < np.inf)
        gains, room = np.vstack([-gain, gain])[limited], room[limited]
        return Rows(
            np.vstack([rows.H, gains @ (system.A - np.eye(len(system.A)))]),
            np.r_[rows.h, room - system.push(gains)],
            np.r_[rows.room, room],
            rows.names + tuple(self.move_names[row] for row in limited),
        )


def global_set(
    dynamics: Dynamics,
    limits: Limits,
    target: Target,
    K: Array,
    output: tuple[Array, Array],
    demands: Demands,
) -> Polytope:
    """Return the maximal robust invariant set, with f's whole range `output` as disturbance."""
    system = disturbed_loop(dynamics, target, K, np.zeros((dynamics.s, dynamics.n)), *output)
    system = demands.disturb(system)
    rows = demands.rows(system, K, Rows.of(limits, K, target.x, target.u))
    reach = system.reach(rows.H)
    usage = rows.usage(reach)
    row = int(usage.argmax())
    if usage[row] > 1:
        needed = reach[row] + rows.room[row] - rows.h[row]
        raise NoTerminalSetError(
            "The global terminal set is empty: with the network's whole range as a disturbance, "
            f"the feedback needs {needed:.3g} of room between the target and {rows.names[row]}, "
            f'and has {rows.room[row]:.3g}. Use terminal="local", which bounds only '
            "the network's remainder near the target.",
            rows.names[row],
            usage[row],
        )
    region = system.invariant_subset(rows.H, rows.h, limits.scale[: dynamics.n])
    if region is None:
        raise NoTerminalSetError(
            "No global terminal set was found: the feedback contracts too slowly, or has next to "
            'no room to spare. Try a larger Q for a stronger feedback, or terminal="local".',
            rows.names[row] if usage[row] > _FILLED else "",
            1.0,
        )
    return _absolute(region, target)


def local_set(
    dynamics: Dynamics,
    limits: Limits,
    target: Target,
    K: Array,
    P: Array,
    demands: Demands,
    any_size: bool = False,
) -> Polytope:
    """Return the largest set that is found invariant with only the remainder as disturbance.

    With `any_size` it returns the first, which is quicker, and shows that the full search succeeds.
    """
    n = dynamics.n
    room = -limits.scaled_violation(np.r_[target.x, target.u])
    if room.min() <= 1e-9:
        limit = limits.names[int(room.argmin())]
        raise NoTerminalSetError(
            f"The target lies on or beyond {limit}, which leaves no room for a terminal set. "
            'Move the reference inwards, or use terminal="none".',
            limit,
        )
    search = _BoxSearch(dynamics, target, K, Rows.of(limits, K, target.x, target.u), demands)
    A, B = dynamics.linearise(target.x, target.u)
    nominal = DisturbedSystem(A + B @ K, np.zeros(n), np.zeros((n, 1)))
    lower, upper = limits.finite_box(np.r_[target.x, target.u])
    widest = np.maximum(target.x - lower[:n], upper[:n] - target.x)
    boxed = search.limits.within(widest)
    ideal = nominal.invariant_subset(boxed.H, boxed.h, limits.scale[:n])
    extent = widest if ideal is None else np.abs(ideal.box()).max(axis=0)

    ellipse = np.sqrt(np.diag(np.linalg.inv(P + 1e-9 * np.trace(P) * np.eye(n) + 1e-300)))

    def shapes() -> Iterator[Array]:
        yield from (extent, ellipse)
        yield search.settled_shape(extent)

    regions: list[Polyhedron] = []
    for shape in shapes():
        found, complete = search.grow(shape * (extent / shape).max(), extent, any_size)
        regions += found
        if complete or (any_size and regions):
            break
    if not regions:
        raise search.failure()
    return _absolute(max(regions, key=_box_volume), target)


class _Trial(NamedTuple):
    """The usage of one box's fullest side, and the usage and name of its fullest limit."""

    of_box: float
    of_limit: float
    limit: str

    @property
    def usage(self) -> float:
        return max(self.of_box, self.of_limit)


@dataclass(frozen=True, eq=False)
class _BoxSearch:
    """Looks for a box of errors on which the remainder is small enough."""

    dynamics: Dynamics
    target: Target
    K: Array
    limits: Rows
    demands: Demands
    _misses: list[tuple[_Trial, Linearisation, Array]] = field(default_factory=list)

    def linearised(self, radius: Array) -> Linearisation:
        H, h = self.limits.H, self.limits.h
        return Linearisation.of(self.dynamics, self.target, self.K, H, h, radius)

    def trial(self, loop: DisturbedSystem, radius: Array) -> _Trial:
        system = self.demands.disturb(loop)
        rows = self.demands.rows(system, self.K, self.limits.within(radius))
        usage = rows.usage(system.reach(rows.H), _FILLED)
        is_side = np.array([not name for name in rows.names])
        of_limits = np.where(is_side, -np.inf, usage)
        return _Trial(usage[is_side].max(), of_limits.max(), rows.names[of_limits.argmax()])

    def holds(self, radius: Array) -> bool:
        """Return whether the remainder on this box is proved small enough for a set inside it."""
        linearised = self.linearised(radius)
        # Bounding the network takes most of the time, and samples refute most boxes without it.
        for loop in (linearised.sampled, linearised.proved):
            if not (trial := self.trial(loop(), radius)).usage < 1:
                self._misses.append((trial, linearised, radius))
                return False
        return True

    def invariant_set(self, radius: Array) -> Polyhedron | None:
        system = self.demands.disturb(self.linearised(radius).proved())
        rows = self.demands.rows(system, self.K, self.limits.within(radius))
        return system.invariant_subset(rows.H, rows.h, radius)

    def settled_shape(self, extent: Array) -> Array:
        """Return the proportions that the remainder itself gives the error. They suit a kink."""
        radius = extent / 100
        for _ in range(4):
            axes = np.eye(len(radius))
            system = self.demands.disturb(self.linearised(radius).proved())
            reach = system.reach(np.vstack([axes, -axes])).reshape(2, -1).max(axis=0)
            if not (np.isfinite(reach).all() and reach.max() > 0):
                break
            radius = np.maximum(reach / (reach / extent).max() / 100, extent / 1e5)
        return radius

    def grow(self, shape: Array, extent: Array, any_size: bool) -> tuple[list[Polyhedron], bool]:
        """Return sets in the largest boxes of this shape, and whether all of `extent` held."""

        def radius(size: float) -> Array:
            return np.minimum(size * shape, extent)

        def sets(*sizes: float) -> list[Polyhedron]:
            found = map(self.invariant_set, map(radius, sizes))
            return [region for region in found if region is not None]

        # No box holds that is narrower than one step's errors.
        errors = self.demands.errors
        least = 0.0 if errors is None else (errors[1] - errors[0]) / 2
        halved = [size for size in 0.5 ** np.arange(1, 22) if (radius(size) > least).all()]
        first = next((size for size in [1.0, *halved] if self.holds(radius(size))), None)
        if first is None:
            return [], False
        if first == 1 or any_size:
            regions = sets(first)
            return regions, bool(regions) and first == 1
        size = first
        for factor in (2**0.5, 2**0.25, 2**0.125):
            if self.holds(radius(size * factor)):
                size *= factor
        # At the very edge the disturbance eats most of the box, so a smaller one may win.
        return sets(size, 0.8 * size) or sets(first), False

    def failure(self) -> NoTerminalSetError:
        """Say why no box held: a limit is at fault only if a box would hold but for it."""
        misses = sorted(self._misses, key=lambda miss: miss[0].usage)
        usage = misses[0][0].usage if misses else 1.0
        limit = ""
        for rank, (trial, linearised, radius) in enumerate(misses):
            if trial.usage > _NEARLY * usage:
                break
            # The limits also confine the box, so the nearest miss may overrun both together.
            confines = rank == 0 and _AS_TIGHT * trial.of_box <= trial.of_limit < np.inf
            if confines or (
                trial.of_box < 1 and self.trial(linearised.proved(), radius).of_box < 1
            ):
                limit = trial.limit
                break
        x, u = self.target.x, self.target.u
        if (drift := np.abs(self.dynamics.step(x, u) - x).max()) > 1e-7:
            cause = (
                f"the target is not an equilibrium (a step moves it by {drift:.3g} typical sizes)"
            )
        elif limit:
            cause = f"the feedback needs more room than {limit} leaves"
        else:
            cause = "at every size, the network's remainder outweighs the feedback's contraction"
        message = (
            f"No local terminal set was proved: {cause}. Try another reference, a larger Q for a "
            'stronger feedback, or terminal="none".'
        )
        return NoTerminalSetError(message, limit, usage)


def _box_volume(region: Polyhedron) -> float:
    lower, upper = region.box()
    return float(np.prod(upper - lower))


def _absolute(region: Polyhedron, target: Target) -> Polytope:
    """Restate a set of errors as one of states."""
    H, h = region.needed_rows()
    return Polytope(H, h + H @ target.x)
