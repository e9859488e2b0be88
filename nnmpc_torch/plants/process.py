"""Two process-control benchmarks, integrated over each sample."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from nnmpc_torch.plants.base import Plant, runge_kutta
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import check_positive
from nnmpc_torch.support.sets import Box


@fixed_settings("Build a new plant.")
class QuadrupleTank(Plant):
    """Johansson's four tanks (2000). `leak` is the area, in cm², of a hole in the first."""

    state_names = tuple(f"level {tank} (cm)" for tank in range(1, 5))
    input_names = ("pump 1 (V)", "pump 2 (V)")
    output_names = state_names[:2]

    def __init__(
        self, minimum_phase: bool = True, leak: float = 0.0, sample_time: float = 5.0
    ) -> None:
        self._step = vars(self)["sample_time"] = check_positive(sample_time, "sample_time")
        # Each pump has a gain, and its valve sends the share a or b to the lower tank.
        if minimum_phase:
            gains, a, b = (3.33, 3.35), 0.7, 0.6
        else:
            gains, a, b = (3.14, 3.29), 0.43, 0.34
        areas = np.array([28.0, 32.0, 28.0, 32.0])[:, None]
        self._filling = np.array([[a, 0], [0, b], [0, 1 - b], [1 - a, 0]]) * gains / areas
        outlets = (np.eye(4, k=2) - np.eye(4)) * [0.071, 0.057, 0.071, 0.057]
        outlets[0, 0] -= check_positive(leak, "leak", or_zero=True)
        self._draining = outlets / areas
        self.C = np.eye(2, 4)
        self.x_bounds, self.u_bounds = Box([2, 2, 0.1, 0.1], [20, 20, 10, 10]), Box([0, 0], [6, 6])

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        inflow, draining = u @ u.new_tensor(self._filling).T, x.new_tensor(self._draining).T

        def rate(levels: Tensor) -> Tensor:
            return inflow + (2 * 981 * levels.clamp(min=1e-12)).sqrt() @ draining

        return runge_kutta(rate, x, self._step, 2)


@fixed_settings("Build a new plant.")
class CSTR(Plant):
    """Seborg's exothermic stirred tank, whose equilibrium at 350 K is unstable.

    `heat_transfer` is UA, in J/(min·K), and `feed_temperature` is in K.
    """

    state_names = ("concentration (mol/L)", "temperature (K)")
    input_names = ("coolant (K)",)
    output_names = state_names[1:]

    def __init__(
        self, heat_transfer: float = 5e4, feed_temperature: float = 350.0, sample_time: float = 2.0
    ) -> None:
        vars(self)["sample_time"] = check_positive(sample_time, "sample_time")
        self._minutes = sample_time / 60
        self._cooling = check_positive(heat_transfer, "heat_transfer") / (100 * 1000 * 0.239)
        self._feed = check_positive(feed_temperature, "feed_temperature")
        self.C = [[0, 1]]
        self.x_bounds, self.u_bounds = Box([0.35, 340], [0.65, 360]), Box(280, 320)

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        def rate(state: Tensor) -> Tensor:
            concentration, temperature = state.unbind(-1)
            reaction = 7.2e10 * torch.exp(-8750 / temperature) * concentration
            heating = 5e4 / (1000 * 0.239) * reaction + self._cooling * (u[..., 0] - temperature)
            # The flow replaces the volume once a minute.
            return torch.stack(
                [1 - concentration - reaction, self._feed - temperature + heating], -1
            )

        return runge_kutta(rate, x, self._minutes, 4)
