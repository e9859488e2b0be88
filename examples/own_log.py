"""Fit a model to a log, and hold the plant at its reference from noisy readings alone."""

from collections import deque

import numpy as np

import nnmpc_torch as nm

rng = np.random.default_rng(0)


class Tank:
    """Stands in for your plant. Water takes three samples to get from the valve to the tank."""

    def __init__(self, gain: float) -> None:
        self.gain, self.level, self.pipe = gain, 1.5, deque([0.5] * 3)

    def read(self) -> float:
        return self.level + 0.005 * rng.normal()

    def apply(self, valve: float) -> None:
        self.pipe.append(valve)
        self.level += self.gain * self.pipe.popleft() - 0.1 * np.sqrt(self.level)


# The log: each valve setting is held from its reading until the next.
tank, valves, levels = Tank(gain=0.25), rng.uniform(0.2, 0.9, 60).repeat(15), []
for valve in valves:
    levels.append(tank.read())
    tank.apply(valve)

found = nm.identify(valves, levels, sample_time=2.0, hidden=[8], epochs=5)
print(*found.choices, f"Free-run error on the test rows: {found.test_rmse:.3f} m.", sep="\n")

model = found.model
mpc = nm.MPC(model, model.C.T @ model.C, 0.0, 20, "local", rate_weight=2.0, soft=100.0)
nm.OffsetFreeMPC(mpc, measurement_noise=found.noise, drift=0.003).save("tank_controller.pt")

# Your own loop, on a plant whose valve has since lost a fifth of its flow.
tank, controller = Tank(gain=0.2), nm.OffsetFreeMPC.load("tank_controller.pt")
controller.mpc.set_reference([2.0])
controller.mpc.previous_input = [0.5]
for _ in range(200):
    solution = controller.solve([tank.read()], throw=False)
    if solution.u is None:
        raise SystemExit(f"No plan ({solution.stop_reason}): hand over to your fallback.")
    tank.apply(solution.u[0])
print(f"The level ends at {tank.level:.3f} m, for a reference of 2 m.")
