"""True plants with one input and one output, their noisy logs, and a saved controller on them."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

import nnmpc_torch as nm


@dataclass(frozen=True)
class Process:
    """An input of 0 to 100 % passes a delay and two lags, of which the slow one may integrate.

    Times are in samples. `gain` is for the input's whole range, and `weather` for a measured
    signal, which passes the slow lag alone. `noise` is in the output's units.
    """

    gain: float
    slow: float
    fast: float
    delay: int
    level: float
    noise: float
    weather: float = 0.0
    integrates: bool = False

    def output(self, inputs, outside, factor=1.0):
        """The output after these inputs and signals, from rest at 50 %."""
        slow, fast = np.exp(-1 / self.slow), np.exp(-1 / self.fast)
        push = np.r_[np.zeros(self.delay + 1), inputs / 100 - 0.5][: len(inputs) + 1]
        push = lfilter([factor * self.gain * (1 - fast)], [1, -fast], push)
        moved = lfilter([1 - slow], [1, -1 if self.integrates else -slow], push)
        blown = lfilter([self.weather * (1 - slow)], [1, -slow], np.r_[0, outside[: len(inputs)]])
        return self.level + moved[-1] + blown[-1]


def weather(rng, rows):
    """A daily swing of 96 samples, and slower fronts."""
    angles = 2 * np.pi * (np.arange(rows)[:, None] / [96, 410, 173] + rng.random(3))
    return np.sin(angles) @ [4, 3, 2]


def write_log(process, path, rows=2000):
    """Log random steps. Return the keys that read the file, and the output's range in it."""
    rng = np.random.default_rng(0)
    outside, u, y, until = weather(rng, rows), np.zeros(rows), np.zeros(rows), 0
    for row in range(rows):
        y[row] = process.output(u[:row], outside)
        if row >= until:
            step, until = rng.uniform(-50, 50), row + rng.uniform(0.3, 3) * process.slow
            if process.integrates:  # an operator steers the level back
                step = np.copysign(step, (process.level - y[row]) * process.gain)
            u[row:] = 50 + step
    table = np.c_[10 * np.arange(rows), u, y + process.noise * rng.normal(size=rows), outside]
    np.savetxt(path, table, "%.7g", ",", header="time,u,y,outside", comments="")
    keys = f"data=log data.path={path.name} data.inputs=[u] data.outputs=[y]"
    return keys + (" data.exogenous=[outside]" if process.weather else ""), np.ptp(y)


def settles(path, process, span, factor, steps=800):
    """Whether the saved controller comes to rest at a new reference, with the gain off by a factor.

    In the last quarter of the run, the offset is within 1 % of the output's range `span`, and its
    swing within 2 %. The input moves by at most 1 % a step, and without weather by 3 % in all.
    """
    rng, loop = np.random.default_rng(1), nm.OffsetFreeMPC.load(path)
    outside, u, y = weather(rng, steps), np.zeros(steps), np.zeros(steps)
    reference = process.level + 0.15 * span
    loop.mpc.set_reference(reference)
    loop.mpc.previous_input = 50.0
    for k in range(steps):
        y[k] = process.output(u[:k], outside, factor)
        signals = [outside[k]] if process.weather else None
        found = loop.solve(y[k] + process.noise * rng.normal(), exogenous=signals, throw=False)
        if found.u is None:
            return False
        u[k] = found.u.item()
    error, u = 100 * (y[-steps // 4 :] - reference) / span, u[-steps // 4 :]
    is_held = abs(error.mean()) <= 1 and error.std() <= 2
    return is_held and np.diff(u).std() <= 1 and (bool(process.weather) or u.std() <= 3)
