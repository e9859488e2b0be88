"""Train a network of your own in plain PyTorch, and control the true plant with it."""

import torch
from torch import Tensor, nn

import nnmpc_torch as nm

STEP = 0.1  # seconds


def cart(x: Tensor, u: Tensor) -> Tensor:
    """A cart on a stiffening spring. x is its position and speed, and u the force on it."""
    position, speed = torch.as_tensor(x).unbind(-1)
    acceleration = torch.as_tensor(u)[..., 0] - position - 2 * position**3 - 0.2 * speed
    return torch.stack([position + STEP * speed, speed + STEP * acceleration], dim=-1)


torch.manual_seed(0)
limits = torch.tensor([1.2, 1.0, 5.0])  # of position, speed and force
samples = limits * (2 * torch.rand(2000, 3) - 1)
x, u = samples.split([2, 1], dim=-1)
rates = (cart(x, u) - x) / STEP

network = nn.Sequential(nn.Linear(3, 24), nn.SiLU(), nn.Linear(24, 2))
optimiser = torch.optim.LBFGS(network.parameters(), max_iter=400, line_search_fn="strong_wolfe")


def loss() -> Tensor:
    optimiser.zero_grad()
    error = (network(samples) - rates).square().mean()
    error.backward()
    return error


optimiser.step(loss)

model = nm.Model.from_network(
    network,
    predicts="increment",
    step=STEP,
    C=[[1, 0]],
    x_bounds=nm.Box(-limits[:2], limits[:2]),
    u_bounds=nm.Box(-limits[2:], limits[2:]),
)
mpc = nm.MPC(model, Q=[100, 5], R=0.1, horizon=10, method="local")
mpc.set_reference([0.8])
run = nm.simulate(mpc, cart, x0=[0.5, 0], steps=50)
print(f"The cart ends at {run.outputs[-1, 0]:.3f} m, for a reference of 0.8 m.")
