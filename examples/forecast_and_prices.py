"""Keep a cold store within its band at the lowest bill, from a weather forecast and a tariff."""

import numpy as np
import torch
from torch import Tensor, nn

import nnmpc_torch as nm

HOURS, HORIZON = 48, 12


class Chiller(nn.Module):
    """Stands in for a trained network: the cooling in K per hour, which is less on a hot day."""

    def forward(self, temperature: Tensor, power: Tensor, outside: Tensor) -> Tensor:
        return -0.5 * power + 0.4 * nn.functional.softplus(power + 0.2 * outside - 7)


model = nm.Model(
    A=[[0.97]],
    B=[[0]],
    D=[[1]],
    E=[[0.03]],
    network=Chiller(),
    x_bounds=nm.Box([1], [6]),  # °C
    u_bounds=nm.Box([0], [4]),  # kW
    exogenous_bounds=nm.Box([10], [35]),  # °C outside
)
clock = np.arange(HOURS + HORIZON) % 24
outside = 22 + 8 * np.cos(2 * np.pi * (clock - 15) / 24)
tariff = np.where((clock >= 8) & (clock < 20), 0.40, 0.15)  # € per kWh


def bill(mpc: nm.MPC, *, priced: bool) -> float:
    x, total = torch.tensor([4.0]), 0.0
    for hour in range(HOURS):
        ahead = slice(hour, hour + HORIZON)
        if priced:
            mpc.update(u_cost=tariff[ahead])
        u = mpc.solve(x, exogenous=outside[ahead]).u
        assert u is not None  # without a plan, `solve` has raised
        x = model(x, u, outside[hour : hour + 1])  # your plant
        total += tariff[hour] * u[0]
    return total


thermostat = nm.MPC(model, Q=1.0, R=1e-3, horizon=HORIZON, method="local")
thermostat.set_reference([5.9])
# Nothing is tracked here, and R only makes the cheapest plan unique.
economic = nm.MPC(model, Q=0.0, R=1e-3, horizon=HORIZON, method="local")
economic.set_target([4.0], [0.0])

held, cheapest = bill(thermostat, priced=False), bill(economic, priced=True)
print(f"Holding 5.9 °C costs {held:.2f} €, and cooling ahead of the tariff {cheapest:.2f} €.")
