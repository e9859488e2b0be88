"""The tubes of several candidate gains, ranked by how little of the limits' room they take.

The controller's own gain would be a poor choice: it depends on the target, need not exist, and with
high weights spends the whole input range on a small error.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from nnmpc_torch.design.lqr import lqr
from nnmpc_torch.design.terminal.robust_gains import linear_loop, other_regulators
from nnmpc_torch.design.tube.spread import Margins, Slopes, Spread
from nnmpc_torch.errors import UnstabilisableError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.network.bounds.slopes import jacobian_range
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

# The candidate gains weight the inputs by these, with everything counted in its room. Raising them
# gives gentler gains.
_INPUT_WEIGHTS = np.logspace(-2, 3, 11)
# Each gain is that of this finite horizon, since the model need not be stabilisable. Raising it
# comes nearer to the LQR.
_RICCATI_STEPS = 30
# With a terminal set, which has to take the rest, this many steps beyond the horizon count. Raising
# it favours gains that settle.
_LONG_RUN = 30
# The mean Jacobian is taken over this many points. Raising it is more exact, and slower.
_SAMPLES = 256
# A proved tube is kept if it takes at most this share of every limit's room. Raising it keeps wider
# proved tubes.
_COMFORTABLE = 0.5
# A wider one is also kept if it takes at most this times what the mean Jacobian's tube takes.
# Raising it gives up fewer proofs.
_LOOSE = 10.0
# Otherwise the proof covers as many steps as this times the mean tube's room allows. Raising it
# proves more steps, with a wider tube.
_AFFORDABLE = 1.5


@dataclass(frozen=True, eq=False)
class TubeGains:
    """The candidate tubes for one box of errors.

    The slopes `proved` hold everywhere within the model's limits, and `mean` is their average
    there.
    """

    dynamics: Dynamics
    errors: Array
    limits: Limits
    rows: Array
    horizon: int
    has_terminal_set: bool
    proved: Slopes
    mean: Slopes
    _last: dict[bytes, list[Spread]] = field(default_factory=dict)
    _needs: dict[Spread, tuple[bytes, Array]] = field(default_factory=dict)
    # Gains do not depend on the errors, so the `scaled` copies share these two.
    _known_gains: dict[bytes, list[Array]] = field(default_factory=dict)
    _terminal_gains: dict[bytes, list[Array]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        errors: Array,
        limits: Limits,
        constraints: Polytope | None,
        horizon: int,
        has_terminal_set: bool,
    ) -> TubeGains:
        """Bound the model's slopes, and widen the errors to cover a step without any."""
        size, D = len(dynamics.scale), dynamics.D
        lower = np.r_[dynamics.lower, dynamics.exogenous_lower]
        upper = np.r_[dynamics.upper, dynamics.exogenous_upper]
        least, most = (side[:, :size] for side in jacobian_range(dynamics.whole, lower, upper))
        centre = np.c_[dynamics.A, dynamics.B] + D @ (least + most) / 2
        proved = Slopes(centre, D, (most - least) / 2)
        offsets = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, size)) * dynamics.scale
        points = np.clip(dynamics.centre + offsets, dynamics.lower, dynamics.upper)
        mean = Slopes(dynamics.jacobian(points).mean(axis=0), D, np.zeros_like(least))
        rows = np.empty((0, size)) if constraints is None else constraints.H
        errors = np.array([np.minimum(errors[0], 0.0), np.maximum(errors[1], 0.0)])
        return cls(
            dynamics=dynamics,
            errors=errors,
            limits=limits,
            rows=rows,
            horizon=horizon,
            has_terminal_set=has_terminal_set,
            proved=proved,
            mean=mean,
        )

    def scaled(self, fraction: float) -> TubeGains:
        return replace(self, errors=fraction * self.errors, _last={}, _needs={})

    def ranked(self, rates: Array) -> list[Spread]:
        """Return the tubes, best first. `rates` (2, m) is how far each input may fall and rise."""
        if (key := rates.tobytes()) not in self._last:
            self._last.clear()
            self._needs.clear()
            self._last[key] = self._rank(rates)
        return self._last[key]

    def leave_room(self, limits: Limits, tube: Spread, Q: Array, R: Array) -> Limits:
        """Tighten the limits by about what a terminal set needs for the tube's residual."""
        key = b"".join(part.tobytes() for part in (limits.places, Q, R))
        if tube not in self._needs or self._needs[tube][0] != key:
            self._needs[tube] = key, self._least_need(limits, tube, Q, R)
        return replace(limits, h=limits.h - self._needs[tube][1])

    def is_loose(self, tube: Spread, rates: Array) -> bool:
        """Return whether the bounds on the slopes, more than the slopes, make this tube so wide."""
        estimate = self._sorted(self.mean, self._candidate_gains(rates), rates)[0]
        proved, mean = (self._usage(own.margins, rates).max() for own in (tube, estimate))
        return bool(proved > _LOOSE * mean)

    def _least_need(self, limits: Limits, tube: Spread, Q: Array, R: Array) -> Array:
        A, B = np.hsplit(self.mean.centre, [self.dynamics.n])
        if (key := Q.tobytes() + R.tobytes()) not in self._terminal_gains:
            try:
                own = lqr(A, B, Q, R, limits.scale, "The model")
            except UnstabilisableError:
                return np.zeros(len(limits.h))
            self._terminal_gains.clear()
            self._terminal_gains[key] = [K for K, _ in (own, *other_regulators(A, B, limits.scale))]
        needs = [
            linear_loop(A, B, K, tube.residual).reach(limits.H @ np.vstack([np.eye(len(A)), K]))
            for K in self._terminal_gains[key]
        ]
        return np.min(needs, axis=0)

    def _rank(self, rates: Array) -> list[Spread]:
        gains = self._candidate_gains(rates)
        tubes = self._sorted(self.proved, gains, rates)
        taken = self._usage(tubes[0].margins, rates).max()
        if self.has_terminal_set or self.horizon == 1 or taken <= _COMFORTABLE:
            return tubes
        if not self.is_loose(tubes[0], rates):
            return tubes
        return [self._partly_proved(own, rates) for own in self._sorted(self.mean, gains, rates)]

    def _sorted(self, slopes: Slopes, gains: list[Array], rates: Array) -> list[Spread]:
        def burden(tube: Spread) -> float:
            if self.has_terminal_set:
                tube = self._spread(slopes, tube.K, self.horizon + _LONG_RUN)
            with np.errstate(over="ignore"):
                return float((self._usage(tube.margins, rates) ** 4).sum())

        return sorted((self._spread(slopes, K, self.horizon) for K in gains), key=burden)

    def _partly_proved(self, estimate: Spread, rates: Array) -> Spread:
        """Return a tube with proved margins for the first steps, which then grow as the estimate's.

        That growth proves nothing, so it is slowed to leave each limit a comfortable room.
        """
        proved = self._spread(self.proved, estimate.K, self.horizon).margins

        def joined(steps: int, growth: float) -> Margins:
            pairs = zip(proved, estimate.margins, strict=True)
            return Margins(
                *(
                    np.concatenate([a[:steps], a[steps] + growth * (b[steps:] - b[steps])])
                    for a, b in pairs
                )
            )

        allowed = min(_AFFORDABLE * self._usage(estimate.margins, rates).max(), _COMFORTABLE)
        steps = 1  # no slope enters the first step's margins
        while (
            steps + 1 < self.horizon and self._usage(joined(steps + 1, 1), rates).max() <= allowed
        ):
            steps += 1
        least, most = (self._usage(joined(steps, growth), rates) for growth in (0, 1))
        with np.errstate(all="ignore"):
            growth = np.where(most > _COMFORTABLE, (_COMFORTABLE - least) / (most - least), 1.0)
        margins = joined(steps, float(np.nan_to_num(growth).clip(0, 1).min()))
        return replace(estimate, margins=margins, proved_steps=steps)

    def _spread(self, slopes: Slopes, K: Array, steps: int) -> Spread:
        return slopes.spread(K, self.errors, self.rows, self.dynamics.scale, steps)

    def _usage(self, margins: Margins, rates: Array) -> Array:
        """Return the share of its room that each limit loses. A terminal set limits every state."""
        needs = [margins.of_rows(self.limits), margins.rates[-1].ravel()]
        rooms = [np.abs(self.limits.H) @ self._room, rates.ravel()]
        if self.has_terminal_set:
            needs.append(margins.states[-1].max(axis=0))
            rooms.append(self.dynamics.scale[: self.dynamics.n])
        needed = np.concatenate(needs)
        with np.errstate(all="ignore"):
            return np.where(needed > 0, needed / np.concatenate(rooms), 0.0)

    @property
    def _room(self) -> Array:
        """The room of each entry of [x, u]: its typical size, or zero if its limits pin it."""
        return np.where(self.dynamics.upper > self.dynamics.lower, self.dynamics.scale, 0.0)

    def _candidate_gains(self, rates: Array) -> list[Array]:
        if (key := rates.tobytes()) not in self._known_gains:
            self._known_gains.clear()
            self._known_gains[key] = self._riccati_gains(rates)
        return self._known_gains[key]

    def _riccati_gains(self, rates: Array) -> list[Array]:
        """Return a zero gain, and Riccati gains of the mean Jacobian from brisk to gentle."""
        n, m = self.dynamics.n, self.dynamics.m
        x, u = self.dynamics.scale[:n], np.minimum(self._room[n:], rates.min(axis=0))
        A, B = np.hsplit(self.mean.centre * np.r_[x, u] / x[:, None], [n])
        gains = [np.zeros((m, n))]
        for weight in _INPUT_WEIGHTS:
            P = np.eye(n)
            try:
                with np.errstate(over="raise", invalid="raise"):
                    for _ in range(_RICCATI_STEPS):
                        K = -np.linalg.solve(weight * np.eye(m) + B.T @ P @ B, B.T @ P @ A)
                        P = np.eye(n) + weight * K.T @ K + (A + B @ K).T @ P @ (A + B @ K)
            except (FloatingPointError, np.linalg.LinAlgError):  # a wild mode that no input moves
                continue
            gains.append(K * u[:, None] / x)
        return gains
