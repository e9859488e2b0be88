"""Each step's limits as they were given, and whether a tube's margins fit between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.design.tube.spread import Margins
from nnmpc_torch.model import Dynamics
from nnmpc_torch.model.limits import rate_names
from nnmpc_torch.problem import Sides
from nnmpc_torch.problem.spec import Spec
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class StepLimits:
    """The (lower, upper) limits at each step, (N + 1, 2, size). Step N has the inputs of N − 1."""

    dynamics: Dynamics
    states: Array
    inputs: Array
    rates: Array

    @classmethod
    def of(cls, dynamics: Dynamics, spec: Spec) -> StepLimits:
        horizon = spec.horizon
        endless = np.full(dynamics.m, np.inf)
        states = _narrowed(dynamics.x_lower, dynamics.x_upper, spec.x_bounds, horizon)
        inputs = _narrowed(dynamics.u_lower, dynamics.u_upper, spec.u_bounds, horizon)
        rates = _narrowed(-endless, endless, spec.rate_bounds, horizon)
        held = inputs[(spec.control_horizon or horizon) - 1 :]
        held[:] = held[:, 0].max(axis=0), held[:, 1].min(axis=0)
        steps = np.arange(horizon + 1)
        predicted, applied = np.maximum(steps - 1, 0), np.minimum(steps, horizon - 1)
        return cls(dynamics, states[predicted], inputs[applied], rates[applied])

    @property
    def tightest_rates(self) -> Array:
        """The amounts (2, m) by which each input may fall and rise at every step."""
        return np.abs(self.rates).min(axis=0)

    def crowded_by(self, margins: Margins) -> str | None:
        """Name the limit that `margins` overrun most, or return None if they fit."""
        boxes = np.concatenate([self.states, self.inputs], axis=2)
        # An input must be able to stay as it is, so each side of a rate limit stands alone.
        needed = np.hstack(
            [margins.states.sum(axis=1), margins.inputs.sum(axis=1), *margins.rates.swapaxes(0, 1)]
        )
        room = np.hstack([boxes[:, 1] - boxes[:, 0], *np.abs(self.rates).swapaxes(0, 1)])
        if (needed <= room).all():
            return None
        with np.errstate(all="ignore"):
            overrun = np.where(needed > room, needed / room, 0.0)
        step, column = divmod(int(overrun.argmax()), overrun.shape[1])
        names = self.dynamics.state_names + self.dynamics.input_names
        if column < len(names):
            lower, upper = boxes[step, :, column]
            return f"the limits {lower:g} and {upper:g} of {names[column]}"
        return rate_names(self.dynamics, self.rates[step])[column - len(names)]


def _narrowed(lower: Array, upper: Array, given: Sides | None, horizon: int) -> Array:
    sides = np.tile([lower, upper], (horizon, 1, 1))
    if given is not None:
        sides[:, 0], sides[:, 1] = np.maximum(lower, given.lower), np.minimum(upper, given.upper)
    return sides
