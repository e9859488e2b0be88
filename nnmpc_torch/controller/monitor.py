"""Notice when a running loop's error leaves the box that its tube is for."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.controller.data import Basis
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array

_ROUNDING = 3e-7  # of a state's magnitude: a plant in float32 differs from its own model by this


class ErrorMonitor:
    """Holds one solve's prediction until the next."""

    _x: Array
    _disturbance: Array
    _forecast: Array | None

    def __init__(self, model: Model) -> None:
        # With lags, the other states only record the past, which an estimator keeps revising.
        self._watched = model.p if model.lags else model.n
        self._basis: Basis | None = None
        self._u: Array | None = None
        self._predicted: Array | None = None
        self._allowed: list[tuple[float, float]] = []

    def forget(self) -> None:
        self._basis = None

    def expect(
        self,
        basis: Basis,
        disturbance: Array,
        forecast: Array | None,
        x: Array,
        u: Array | None,
        following: Array | None,
    ) -> None:
        """`following` is the prediction under the input `u`, if there was a plan."""
        if basis is not self._basis:
            assert basis.tube is not None
            (lower, upper), dynamics = basis.tube.errors, basis.dynamics
            rounding = _ROUNDING * (np.abs(dynamics.centre) + dynamics.scale)[: len(x)]
            sides = (lower - rounding).tolist(), (upper + rounding).tolist()
            self._basis, self._allowed = basis, list(zip(*sides, strict=True))
        self._x, self._u, self._forecast = x.copy(), u, forecast
        self._disturbance = disturbance.copy()
        self._predicted = None if following is None else following.copy()

    def check(self, x: Array, applied: Array | None) -> tuple[Array | None, str | None]:
        """The error of the step that the input `applied` took to `x`, and what to warn of."""
        if self._basis is None or applied is None:
            return None, None
        predicted = self._predicted
        if predicted is None or applied is not self._u:
            dynamics = self._basis.dynamics
            dynamics = dynamics.disturbed(*np.split(self._disturbance, [dynamics.n]))
            if self._forecast is not None:
                dynamics = dynamics.at(self._forecast[0])
            predicted = dynamics.step(self._x, applied)
        error = x - predicted
        for index, value in enumerate(error.tolist()[: self._watched]):
            lower, upper = self._allowed[index]
            if not lower <= value <= upper:
                # With no number in it, Python shows this once for each state, not at every step.
                return error, (
                    f"The error in {self._basis.dynamics.state_names[index]} left the uncertainty "
                    "box, which voids the guarantee for that step: see Solution.model_error. Widen "
                    "the box, or call reset() before a state that starts a new run."
                )
        return error, None
