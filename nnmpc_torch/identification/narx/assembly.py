"""From a fitted predictor to a `Model`, and that model's free run on other data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnmpc_torch.data import Experiment
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import Taps, signals
from nnmpc_torch.identification.saturation import saturated
from nnmpc_torch.identification.transitions.task import Task, Windows
from nnmpc_torch.model import Model
from nnmpc_torch.network import Network, ReLUNetwork
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box, check_box

_OUTPUT_MARGIN = 0.05  # of an output's range, beyond the data, so that its extremes can be held


@dataclass(frozen=True, eq=False)
class Frame:
    """What all models of one log share. The limits default to the data's range."""

    train: Sequence[Experiment]
    output_bounds: Box | None
    input_bounds: Box | None

    def description(self, taps: Taps) -> dict[str, Any]:
        """The arguments of `Model`, but for the matrices and the network."""
        first, (p, m, q) = self.train[0], taps.sizes
        seen = np.vstack([signals(entry) for entry in self.train])
        lower, upper = seen.min(axis=0), seen.max(axis=0)
        margin = _OUTPUT_MARGIN * (upper - lower)[:p]
        y = self.output_bounds or Box(lower[:p] - margin, upper[:p] + margin)
        u = self.input_bounds or Box(lower[p : p + m], upper[p : p + m])
        y_sides = check_box(y, "data.output_bounds", p).numpy()
        u_sides = check_box(u, "data.input_bounds", m, finite=True).numpy()
        # Past inputs are states, and must hold both what was logged and what may be applied.
        least = np.r_[y_sides[0], np.minimum(u_sides[0], lower[p : p + m]), [-np.inf] * q]
        most = np.r_[y_sides[1], np.maximum(u_sides[1], upper[p : p + m]), [np.inf] * q]
        names, state = (
            first.output_names + first.input_names + first.exogenous_names,
            taps.places[: taps.states],
        )
        columns = [column for column, _ in state]
        described = {
            "C": np.eye(p, taps.states),
            "x_bounds": Box(least[columns], most[columns]),
            "u_bounds": u,
            "sample_time": first.sample_time,
            "state_names": [f"{names[c]} [k−{lag}]" if lag else names[c] for c, lag in state],
            "input_names": first.input_names,
            "output_names": first.output_names,
            "lags": taps.depths if taps.depths[2] else taps.depths[:2],
        }
        if q:
            described["exogenous_bounds"] = Box(lower[p + m :], upper[p + m :])
            described["exogenous_names"] = first.exogenous_names
        return described

    def model(self, predictor: Predictor, theta: Array, levels: Array | None = None) -> Model:
        taps, series, p = predictor.taps, predictor.series, predictor.taps.outputs
        slopes, chain = predictor.in_own_units(theta)
        if levels is not None:
            chain = saturated(chain, slopes, *levels)
        A, B, E = _matrices(taps, slopes)
        columns = [column for column, _ in taps.places]
        scaling = {"input_mean": series.mean[columns], "input_std": series.spread[columns]}
        scaling |= {"output_mean": series.mean[:p], "output_std": series.spread[:p]}
        network = (ReLUNetwork if chain.is_piecewise_linear else Network).from_chain(chain)
        D = np.eye(taps.states, p)
        return Model(A, B, D, network=network, E=E, scaling=scaling, **self.description(taps))

    def task(
        self, predictor: Predictor, theta: Array, window: int, levels: Array | None, held_out: float
    ) -> Task:
        """For training by Adam, from a linear predictor. Its last rows are held out."""
        taps, p = predictor.taps, predictor.taps.outputs
        slopes, chain = predictor.in_own_units(theta)
        points = [taps.read(entry) for entry in self.train if len(entry) > taps.first + 1]
        window = min(window, max(max(map(len, points)) // 4, 1))
        ends, z = np.cumsum([len(own) for own in points]), np.vstack(points)
        starts = np.concatenate(
            [np.arange(e - len(own), e - window) for own, e in zip(points, ends, strict=True)]
        )
        cut = min(int((1 - held_out) * len(starts)), len(starts) - 1)
        fitted, judged = (
            Windows(z[:, : taps.states], z[:, taps.states :], own, window)
            for own in (starts[: max(cut, 1)], starts[cut:])
        )
        (A, B, E), scale = _matrices(taps, slopes), np.full(taps.states, np.inf)
        scale[:p] = predictor.series.spread[:p]
        clipped = None if levels is None else (levels[0], levels[1])
        known = A, B, np.eye(taps.states, p), chain.layers[-1].bias, scale
        return Task(*known, fitted, judged, self.description(taps), True, clipped, E)


def _matrices(taps: Taps, slopes: Array) -> tuple[Array, Array, Array | None]:
    linear = taps.shift()
    linear[: taps.outputs] = slopes
    A, B, E = np.split(linear, [taps.states, taps.states + taps.inputs], axis=1)
    return A, B, E if E.size else None


def free_run(model: Model, taps: Taps, tests: Sequence[Experiment], first: int) -> Array:
    """Each test starts from its measured state at sample `first`, and sees no later output."""
    dynamics, outputs = model.snapshot(), []
    linear = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    with np.errstate(all="ignore"):  # an unstable model overflows, and its error says so
        for test in tests:
            z = taps.read(test[first - taps.first : first + 1])[0]
            for drivers in signals(test)[first:-1, taps.outputs :]:
                z[taps.states :] = drivers
                z[: taps.states] = linear @ z + dynamics.D @ dynamics.whole(z)
                outputs.append(z[: taps.outputs].copy())
    return np.array(outputs)
