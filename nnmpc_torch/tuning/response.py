"""The steady states of a model with lags, and its step responses there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from nnmpc_torch.estimation.first_estimate import usual_state
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array

_WINDOW = 400  # samples of each step response
_STEADY = 1e4  # the weight of being steady, against that of being at the wanted output
_CENTRAL = 0.3  # the weight of inputs near the middle of their range
_STAGES = 10  # of the walk to a steady state
_SIGNIFICANT = 0.1  # a response below this fraction of an output's largest is not timed
_BEGUN = 0.2  # dead time ends when the slope reaches this fraction of its largest
_RISEN = 0.9  # a response is over when it has covered this fraction of its path
_RUNAWAY = 1e3  # half ranges; an unstable response is followed no further


class NarxDynamics:
    """A model with lags, under one value (q,) of its exogenous signals.

    `size` is half the range of each state that records an output or an input. Those come first in
    the state, and the first `recorded` of them are outputs.
    """

    def __init__(self, model: Model, signals: Array | None = None) -> None:
        assert model.lags is not None
        dynamics = model.snapshot()
        self.dynamics = dynamics if signals is None else dynamics.at(signals)
        self.p, self.m = model.p, model.m
        self.a, self.b = model.lags[:2]
        self.recorded = self.a * self.p
        self.y_size, self.u_size = dynamics.output_scale, dynamics.scale[model.n :]
        self.y_middle = dynamics.C @ dynamics.centre[: model.n]
        self.u_middle = dynamics.centre[model.n :]
        self.size = np.r_[np.tile(self.y_size, self.a), np.tile(self.u_size, self.b)]
        self._past_signals = usual_state(self.dynamics)[len(self.size) :]

    def state(self, y: Array, u: Array) -> Array:
        """Return the state (n,) after `y` and `u` have stood still."""
        return np.r_[np.tile(y, self.a), np.tile(u, self.b), self._past_signals]

    def steady(self, fraction: float) -> tuple[Array, Array]:
        """Return a steady (y, u) near this fraction of the outputs' range, with room for u."""
        p, level = self.p, 2 * fraction - 1

        def point(scaled: Array) -> tuple[Array, Array]:
            y, u = scaled[:p], scaled[p:]
            return self.y_middle + self.y_size * y, self.u_middle + self.u_size * u

        def residual(scaled: Array, wanted: Array) -> Array:
            y, u = point(scaled)
            motion = (self.dynamics.step(self.state(y, u), u)[:p] - y) / self.y_size
            return np.r_[_STEADY * motion, scaled[:p] - wanted, _CENTRAL * scaled[p:]]

        # Far from its data a network has false steady states, so this walks from a true one.
        scaled = np.r_[self._settled, np.zeros(self.m)]
        for wanted in np.linspace(self._settled, np.full(p, level), _STAGES + 1)[1:]:
            scaled = least_squares(residual, scaled, method="lm", args=(wanted,)).x
        return point(scaled.clip(-1, 1))

    @cached_property
    def _settled(self) -> Array:
        """The outputs that the middle inputs lead to, in half ranges, or 0 if out of range."""
        x = self.state(self.y_middle, self.u_middle)
        for _ in range(_WINDOW):
            x = self.dynamics.step(x, self.u_middle)
            if not np.abs(scaled := (x[: self.p] - self.y_middle) / self.y_size).max() < 1:
                return np.zeros(self.p)
        return scaled

    def response(self, fraction: float) -> StepResponse:
        """Return the linearisation at the steady state near this fraction of the range."""
        y, u = self.steady(fraction)
        A, B = self.dynamics.linearise(self.state(y, u), u)
        n, size = len(self.size), self.size
        A = A[:n, :n] * size / size[:, None]
        B = B[:n] * self.u_size / size[:, None]
        return StepResponse(A, B, self)


@dataclass(frozen=True, eq=False)
class StepResponse:
    """A linearisation, in half ranges, without the past exogenous signals. Times are in samples."""

    A: Array
    B: Array
    narx: NarxDynamics

    @cached_property
    def steps(self) -> Array:
        """The outputs (samples, p, m). Row k is k + 1 samples after a unit step of each input."""
        return self.driven(self.B)

    def driven(self, push: Array) -> Array:
        """Return the outputs (samples, p, columns) when `push` (n, columns) acts at each step."""
        x, rows = np.zeros_like(push), []
        for _ in range(_WINDOW):
            if np.abs(x).max() < _RUNAWAY:
                x = self.A @ x + push
            rows.append(x[: self.narx.p])
        return np.array(rows)

    @cached_property
    def spectral_radius(self) -> float:
        recorded = self.narx.recorded
        return float(np.abs(np.linalg.eigvals(self.A[:recorded, :recorded])).max())

    @property
    def dead_time(self) -> int:
        slopes = self._slopes[: self.narx.b + 1]
        return int((slopes >= _BEGUN * slopes.max(axis=0)).argmax(axis=0).max())

    @property
    def turning_time(self) -> int:
        """The time by which every response has turned its final way, after dead time or a dip."""
        onward = self._significant * np.sign(self._significant[-1])
        wrong = np.minimum.accumulate(onward, axis=0)
        return max(self.dead_time, int(((onward + wrong) > 0).argmax(axis=0).max()))

    @property
    def duration(self) -> int:
        """The time by which every response is mostly over."""
        path = self._slopes.cumsum(axis=0)
        return int((path >= _RISEN * path[-1]).argmax(axis=0).max()) + 1

    @cached_property
    def _significant(self) -> Array:
        """The step responses (samples, pairs) that matter."""
        peaks = np.abs(self.steps).max(axis=0)
        return self.steps[:, peaks >= _SIGNIFICANT * peaks.max(axis=1, keepdims=True)]

    @cached_property
    def _slopes(self) -> Array:
        return np.abs(np.diff(self._significant, axis=0, prepend=0.0))
