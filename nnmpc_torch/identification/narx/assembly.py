"""Turn a fitted predictor into a `Model`, and run that model on other data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnmpc_torch.data import Experiment
from nnmpc_torch.identification.narx.predictor import Predictor
from nnmpc_torch.identification.narx.regressors import Regressors
from nnmpc_torch.identification.saturation import saturated
from nnmpc_torch.identification.transitions.task import Task, Windows
from nnmpc_torch.model import Model
from nnmpc_torch.network import Network, ReLUNetwork
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box, check_box

_OUTPUT_MARGIN = 0.05  # of an output's range, beyond the data, so that its extremes can be held


@dataclass(frozen=True, eq=False)
class ModelBuilder:
    """The names and limits that all models of one log share. Absent limits are the data's range."""

    train: Sequence[Experiment]
    output_bounds: Box | None
    input_bounds: Box | None

    def description(self, regressors: Regressors) -> dict[str, Any]:
        """Return the arguments of `Model` other than A, B, D, E and the network."""
        first = self.train[0]
        p, m, q = regressors.sizes
        seen = np.vstack([entry.signals for entry in self.train])
        lower, upper = seen.min(axis=0), seen.max(axis=0)
        margin = _OUTPUT_MARGIN * (upper - lower)[:p]
        y = self.output_bounds or Box(lower[:p] - margin, upper[:p] + margin)
        u = self.input_bounds or Box(lower[p : p + m], upper[p : p + m])
        y_sides = check_box(y, "data.output_bounds", p).numpy()
        u_sides = check_box(u, "data.input_bounds", m, finite=True).numpy()
        # Past inputs are states, and must hold both what was logged and what may be applied.
        least = np.r_[y_sides[0], np.minimum(u_sides[0], lower[p : p + m]), [-np.inf] * q]
        most = np.r_[y_sides[1], np.maximum(u_sides[1], upper[p : p + m]), [np.inf] * q]
        names, state = first.signal_names, regressors.places[: regressors.states]
        columns = [column for column, _ in state]
        described = {
            "C": np.eye(p, regressors.states),
            "x_bounds": Box(least[columns], most[columns]),
            "u_bounds": u,
            "sample_time": first.sample_time,
            "state_names": [f"{names[c]} [k−{lag}]" if lag else names[c] for c, lag in state],
            "input_names": first.input_names,
            "output_names": first.output_names,
            "lags": regressors.depths if regressors.depths[2] else regressors.depths[:2],
        }
        if q:
            described["exogenous_bounds"] = Box(lower[p + m :], upper[p + m :])
            described["exogenous_names"] = first.exogenous_names
        return described

    def model(self, predictor: Predictor, theta: Array, levels: Array | None = None) -> Model:
        regressors, series, p = predictor.regressors, predictor.series, predictor.regressors.outputs
        slopes, chain = predictor.in_own_units(theta)
        if levels is not None:
            chain = saturated(chain, slopes, *levels)
        A, B, E = _matrices(regressors, slopes)
        columns = [column for column, _ in regressors.places]
        scaling = {"input_mean": series.mean[columns], "input_std": series.spread[columns]}
        scaling |= {"output_mean": series.mean[:p], "output_std": series.spread[:p]}
        network = (ReLUNetwork if chain.is_piecewise_linear else Network).from_chain(chain)
        D = np.eye(regressors.states, p)
        description = self.description(regressors)
        return Model(A, B, D, network=network, E=E, scaling=scaling, **description)

    def task(
        self, predictor: Predictor, theta: Array, window: int, levels: Array | None, held_out: float
    ) -> Task:
        """Return a task for Adam that starts from a linear predictor. The last rows validate it."""
        regressors, p = predictor.regressors, predictor.regressors.outputs
        slopes, chain = predictor.in_own_units(theta)
        points = [
            regressors.read(entry) for entry in self.train if len(entry) > regressors.first + 1
        ]
        window = min(window, max(max(map(len, points)) // 4, 1))
        ends, z = np.cumsum([len(own) for own in points]), np.vstack(points)
        starts = np.concatenate(
            [np.arange(e - len(own), e - window) for own, e in zip(points, ends, strict=True)]
        )
        cut = min(int((1 - held_out) * len(starts)), len(starts) - 1)
        states, drivers = np.hsplit(z, [regressors.states])
        A, B, E = _matrices(regressors, slopes)
        scale = np.full(regressors.states, np.inf)
        scale[:p] = predictor.series.spread[:p]
        return Task(
            A=A,
            B=B,
            D=np.eye(regressors.states, p),
            E=E,
            offset=chain.layers[-1].bias,
            error_scale=scale,
            train=Windows(states, drivers, starts[: max(cut, 1)], window),
            validation=Windows(states, drivers, starts[cut:], window),
            description=self.description(regressors),
            from_log=True,
            saturation=None if levels is None else (levels[0], levels[1]),
        )


def _matrices(regressors: Regressors, slopes: Array) -> tuple[Array, Array, Array | None]:
    linear = regressors.shift()
    linear[: regressors.outputs] = slopes
    A, B, E = np.split(linear, [regressors.states, regressors.states + regressors.inputs], axis=1)
    return A, B, E if E.size else None


def free_run(
    model: Model, regressors: Regressors, tests: Sequence[Experiment], first: int
) -> Array:
    """Return the outputs (T, p) that the model predicts from each test's sample `first` on."""
    dynamics, outputs = model.snapshot(), []
    linear = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    with np.errstate(all="ignore"):  # an unstable model overflows, and its error says so
        for test in tests:
            z = regressors.read(test[first - regressors.first : first + 1])[0]
            for drivers in test.signals[first:-1, regressors.outputs :]:
                z[regressors.states :] = drivers
                z[: regressors.states] = linear @ z + dynamics.D @ dynamics.whole(z)
                outputs.append(z[: regressors.outputs].copy())
    return np.array(outputs)
