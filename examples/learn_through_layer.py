"""Learn the weights of a short-sighted controller from the cost of its own closed loops."""

import torch
from torch import Tensor, nn

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum


class Gravity(nn.Module):
    """Stands in for a trained network."""

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return 9.8 * torch.sin(x[..., :1])


plant = Pendulum()
model = nm.Model(
    plant.A, plant.B, plant.D, network=Gravity(), x_bounds=plant.x_bounds, u_bounds=plant.u_bounds
)
terminal_weight = nm.PositiveDefinite([10.0, 1.0])
layer = nm.MPCLayer(model, Q=[10, 1], R=0.1, horizon=2, method="local", P=terminal_weight)


def cost(starts: Tensor) -> Tensor:
    """Of bringing the true pendulum upright. A loop that lost its plan would be NaN."""
    loops = nm.rollout(layer, plant, starts, torch.zeros(2), torch.zeros(1), steps=12)
    states = (loops.states.square() * torch.tensor([10, 1])).sum(dim=(1, 2))
    return (states + 0.1 * loops.inputs.square().sum(dim=(1, 2))).mean()


torch.manual_seed(0)
training, unseen = 0.2 * (2 * torch.rand(2, 32, 2) - 1)
optimiser = torch.optim.Adam(terminal_weight.parameters(), lr=0.1)
before = cost(unseen).item()
for _ in range(25):
    optimiser.zero_grad()
    cost(training).backward()
    optimiser.step()
after = cost(unseen).item()
print(f"From unseen starts, the cost falls from {before:.2f} to {after:.2f}.")
