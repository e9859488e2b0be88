"""Keep a pendulum under its speed limit while gusts push it, with a tube and without."""

import numpy as np
from torch import Tensor, nn

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum


class Gravity(nn.Module):
    """Stands in for a trained network. It knows nothing of the friction, or of the gusts."""

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return 9.8 * x[..., :1].sin()


pendulum, rng = Pendulum(), np.random.default_rng(0)
model = nm.Model(
    pendulum.A,
    pendulum.B,
    pendulum.D,
    pendulum.C,
    network=Gravity(),
    x_bounds=nm.Box([-1.5, -0.8], [1.5, 0.8]),  # rad, and rad/s
    u_bounds=pendulum.u_bounds,
)


def in_the_wind(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return pendulum(x, u) + np.array([0, rng.uniform(-0.04, 0.04)])


# The most that one step can differ from the model's: a gust, and a little friction.
errors = nm.Box([0, -0.041], [0, 0.041])
top_speeds = {}
for name, uncertainty in (("nominal", None), ("robust", errors)):
    mpc = nm.MPC(model, [1000, 1], 0.1, 15, "local", terminal="local", uncertainty=uncertainty)
    mpc.set_reference([0.5])
    run = nm.simulate(mpc, in_the_wind, x0=[-0.3, 0], steps=40)
    top_speeds[name] = run.states[:, 1].max()
    print(f"The {name} loop reaches {top_speeds[name]:.3f} rad/s, where the limit is 0.8.")
print(f"Steps whose error left the box: {run.steps_outside_box}.")
