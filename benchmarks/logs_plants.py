"""Random process plants, and noisy logs of them. They share no code with the package."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

KINDS = ("dead time", "valve", "inverse response", "integrating", "two by two", "weather")
_ROWS = 2000
_NOISE = (0.002, 0.01)  # of an output's range in the log


@dataclass
class Process:
    """Each path from an input (0 to 100 %) to an output is a valve curve, a delay and two lags.

    `gain`, `slow` and `fast` are (p, m), and `delay` is (m,). Times are in samples. `zero` is the
    time constant of a right-half-plane zero, and `weather` the gain of a measured signal.
    """

    kind: str
    gain: np.ndarray
    slow: np.ndarray
    fast: np.ndarray
    delay: np.ndarray
    level: np.ndarray
    curve: float = 0.0
    zero: float = 0.0
    weather: float = 0.0
    noise: np.ndarray = field(default_factory=lambda: np.zeros(1))
    span: np.ndarray = field(default_factory=lambda: np.ones(1))

    def start(self, gain: float = 1.0, u: float = 50.0) -> None:
        """Come to rest under the input `u`, with every gain multiplied by `gain`."""
        self._factor, inputs = gain, np.full(len(self.delay), u)
        depth = int(self.delay.max()) + 1
        self._past = deque([inputs] * depth, depth)
        self._first = self._second = self._push()
        self._outside, self.y = 0.0, self.level + self._second.sum(axis=1)

    def step(self, u: np.ndarray, outside: float = 0.0) -> None:
        self._past.appendleft(np.clip(u, 0, 100))
        self._first = self._first + (self._push() - self._first) * -np.expm1(-1 / self.fast)
        if self.kind == "integrating":
            change = self._first / self.slow
        else:
            change = (self._first - self._second) * -np.expm1(-1 / self.slow)
        self._second = self._second + change
        self._outside += (self.weather * outside - self._outside) / self.slow[0, 0]
        self.y = self.level + (self._second - self.zero * change).sum(axis=1) + self._outside

    def _push(self) -> np.ndarray:
        opening = np.array([self._past[lag][j] for j, lag in enumerate(self.delay)]) / 100
        middle = 0.5
        if self.curve:  # equal percentage if positive, quick opening if negative
            opening, middle = (
                np.expm1(self.curve * x) / np.expm1(self.curve) for x in (opening, 0.5)
            )
        return self._factor * self.gain * (opening - middle)


def random_process(seed: int) -> Process:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size = 2 if kind == "two by two" else 1
    unit = 10 ** rng.uniform(-1, 3, size)
    gain = np.diag(rng.choice([-1.0, 1.0], size)) + rng.uniform(-0.5, 0.5, (size, size)) * (
        1 - np.eye(size)
    )
    slow, fast = rng.uniform(6, 30, (size, size)), rng.uniform(0.5, 4, (size, size))
    delay = rng.integers(*((15, 31) if kind == "dead time" else (0, 9)), size)
    level = unit * rng.uniform(1, 3, size)
    process = Process(kind, gain * unit[:, None], slow, fast, delay, level)
    if kind == "valve":
        process.curve = rng.choice([-1, 1]) * rng.uniform(1.5, 3)
    if kind == "inverse response":
        process.zero = rng.uniform(0.3, 0.8) * slow[0, 0]
    if kind == "weather":
        process.weather = unit[0] * rng.uniform(0.01, 0.02)
    return process


def outside(rng: np.random.Generator, rows: int) -> np.ndarray:
    """A daily swing of 96 samples, and slower fronts."""
    time, phases = np.arange(rows), rng.uniform(0, 2 * np.pi, 3)
    return np.sin(2 * np.pi * time[:, None] / [96, 410, 173] + phases) @ [4, 3, 2]


def write_log(process: Process, seed: int, path: Path) -> list[str]:
    """Log random steps, set the process's `noise` and `span`, and return the columns' keys."""
    rng, m = np.random.default_rng([seed, 1]), len(process.delay)
    weather, u, until = outside(rng, _ROWS), np.full(m, 50.0), np.zeros(m)
    inputs, outputs = [], []
    process.start()
    for row in range(_ROWS):
        for j in np.flatnonzero(until <= row):
            u[j], until[j] = rng.uniform(0, 100), row + rng.uniform(0.3, 3) * process.slow.mean()
            if process.kind == "integrating":  # an operator steers the level back
                away = np.sign((process.y - process.level)[0] * process.gain[0, 0])
                u[j] = 50 - (away or 1) * abs(u[j] - 50)
        inputs.append(u.copy())
        outputs.append(process.y)
        process.step(u, weather[row])
    process.span = np.ptp(outputs, axis=0)
    process.noise = rng.uniform(*_NOISE, m) * process.span
    readings = outputs + process.noise * rng.standard_normal((_ROWS, m))
    names = {"inputs": ["u1", "u2"][:m], "outputs": ["y1", "y2"][:m]}
    columns = [10.0 * np.arange(_ROWS), np.array(inputs), readings]
    if process.weather:
        names["exogenous"] = ["outside"]
        columns.append(weather)
    header = ",".join(["time", *(name for group in names.values() for name in group)])
    np.savetxt(path, np.column_stack(columns), "%.7g", ",", header=header, comments="")
    return [f"data.{key}=[{','.join(group)}]" for key, group in names.items()]
