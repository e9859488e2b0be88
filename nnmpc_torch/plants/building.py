"""A house with a heat pump and underfloor heating, in late winter."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.plants.base import Plant
from nnmpc_torch.plants.outlook import Outlook
from nnmpc_torch.support.assignment import fixed_settings
from nnmpc_torch.support.checks import Array, check_count, check_positive
from nnmpc_torch.support.sets import Box

_AIR_CAPACITY = 2.0  # kWh/K, with the furnishings
_AIR_TO_MASS = 1.0  # kW/K
_LOSSES = np.array([0.12, 0.08])  # kW/K to the outside, from the air and from the mass
_WINDOWS = np.array([2.4, 3.6])  # m² of sunshine that end in the air and in the mass

_SUPPLY = 40.0  # °C of the heating water
_EXCHANGER_DROP = 5.0  # K that the heat pump must lift beyond that
_CARNOT_SHARE = 0.45  # of the ideal coefficient of performance

_DAILY_MEAN = 3.0, 3.0  # °C: the mean and the spread of a day's mean temperature
_DAILY_SWING = 2.0, 5.0  # K above that in the afternoon, when overcast and when clear
_NOON_SUN = 60.0, 600.0  # W/m², when overcast and when clear
_DAYLIGHT = 7.0, 17.0  # hours
_WARMEST_HOUR = 15.0

_OCCUPIED = 7.0, 22.0  # hours
_SET_BACK, _COMFORT, _TOO_WARM = 17.0, 20.0, 24.0  # °C
_TARIFF = {0: 0.18, 6: 0.28, 16: 0.40, 20: 0.28, 22: 0.18}  # €/kWh from each hour on


@fixed_settings("Build a new plant.")
class Building(Plant):
    """One room's air, and the walls and floors that store its heat. Step 0 is at midnight.

    The heat pump gives more heat for each kW when it is warmer outside. `power_limit` is its
    electric power in kW, `mass_capacity` is in kWh/K, and `heat_loss` multiplies the losses to the
    outside. `floor_share` of the heat goes into the mass, and the rest straight into the air.
    `seed` draws the weather.
    """

    state_names = ("air (°C)", "thermal mass (°C)")
    input_names = ("heat pump (kW)",)
    output_names = state_names[:1]
    exogenous_names = ("outside (°C)", "sun (W/m²)")

    def __init__(
        self,
        power_limit: float = 3.0,
        mass_capacity: float = 15.0,
        heat_loss: float = 1.0,
        floor_share: float = 1.0,
        sample_time: float = 3600.0,
        seed: int = 0,
    ) -> None:
        vars(self)["sample_time"] = check_positive(sample_time, "sample_time")
        self._hours, self._seed = sample_time / 3600, check_count(seed, "seed", 0)
        losses = check_positive(heat_loss, "heat_loss") * _LOSSES
        capacities = np.array([[_AIR_CAPACITY], [check_positive(mass_capacity, "mass_capacity")]])
        exchange = _AIR_TO_MASS * np.array([[-1, 1], [1, -1]]) - np.diag(losses)
        if check_positive(floor_share, "floor_share", or_zero=True) > 1:
            raise InvalidInputError(f"floor_share must be at most 1; got {floor_share}.")
        # Over [x, heat, d] the house is linear, so a step is exact for values that are held.
        rates = (
            np.c_[exchange, [1 - floor_share, floor_share], losses, _WINDOWS / 1000] / capacities
        )
        self._transition = expm(self._hours * np.r_[rates, np.zeros((3, 5))])[:2]
        self.C = [[1, 0]]
        self.x_bounds = Box([10, 10], [30, 30])
        self.u_bounds = Box(0, check_positive(power_limit, "power_limit"))
        self.exogenous_bounds = Box([-15, 0], [20, 700])

    def step(self, x: Tensor, u: Tensor, d: Tensor) -> Tensor:  # type: ignore[override]
        lift = (_SUPPLY - d[..., :1]).clamp(min=0) + _EXCHANGER_DROP
        heat = _CARNOT_SHARE * (_SUPPLY + 273.15) / lift * u
        parts = torch.tensor(self._transition).to(x).split([2, 1, 2], dim=1)
        return x @ parts[0].T + heat @ parts[1].T + d @ parts[2].T

    def outlook(self, steps: int) -> Outlook:
        """Return the weather, the comfort band of the air, and the tariff in € per kW and step."""
        hours = self._hours * np.arange(check_count(steps, "steps"))
        clock = hours.round(9) % 24
        occupied = (_OCCUPIED[0] <= clock) & (clock <= _OCCUPIED[1])
        lower = np.c_[np.where(occupied, _COMFORT, _SET_BACK), np.full(steps, -np.inf)]
        period = np.searchsorted(list(_TARIFF), clock, side="right") - 1
        return Outlook(
            exogenous=self._weather(hours + self._hours / 2),
            x_bounds=Box(lower, np.tile([_TOO_WARM, np.inf], (steps, 1))),
            u_cost=self._hours * np.array(list(_TARIFF.values()))[period, None],
        )

    def _weather(self, hours: Array) -> Array:
        """Return the outside temperature and the sunshine at these hours.

        Each day has a random stream of its own, so a longer run starts with the same weather.
        """
        days = range(int(hours[-1] // 24) + 2)
        streams = [np.random.default_rng([self._seed, day]) for day in days]
        means, skies = np.array([(rng.normal(*_DAILY_MEAN), rng.uniform()) for rng in streams]).T
        noons = 24 * np.array(days) + 12
        mean, clearness = (np.interp(hours, noons, daily) for daily in (means, skies))
        swing, noon = (np.interp(clearness, [0, 1], ends) for ends in (_DAILY_SWING, _NOON_SUN))
        outside = mean + swing * np.cos(2 * np.pi * (hours - _WARMEST_HOUR) / 24)
        sun = noon * np.sin(np.interp(hours % 24, _DAYLIGHT, [0, np.pi]))
        return np.c_[outside, sun.round(9)]
