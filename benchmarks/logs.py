"""From a noisy log to a controller on the true plant, whose gain is 20 % off."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nnmpc_torch as nm
from benchmarks.command import nnmpc
from benchmarks.logs_plants import KINDS, Process, outside, random_process, write_log
from benchmarks.tables import markdown

PLANTS = 24
_GAINS = (0.8, 1.2)
_STEPS, _JUDGED = 800, 200  # samples of a run, and of its end that is judged
_STEP = 0.15  # of the reference, as a fraction of the output's range in the log
# A loop has settled if all of these hold, in per cent of the output's or the input's range.
_MOST_OFFSET = 1.0  # the mean error
_MOST_SWING = 2.0  # the output's standard deviation
_MOST_MOVE = 1.0  # the RMS change of an input in one sample
_MOST_WANDER = 3.0  # the input's standard deviation, unless it has weather to answer


class Score(NamedTuple):
    offset: float
    swing: float
    move: float
    wander: float

    @property
    def settles(self) -> bool:
        return bool(np.all(np.array(self) <= (_MOST_OFFSET, _MOST_SWING, _MOST_MOVE, _MOST_WANDER)))


def logs() -> str:
    with tempfile.TemporaryDirectory() as folder:
        results = [trial(seed, Path(folder) / str(seed)) for seed in range(PLANTS)]
    groups = {kind: results[i :: len(KINDS)] for i, kind in enumerate(KINDS)} | {"all": results}
    rows = [
        [
            kind,
            f"{sum(score.settles for score, _ in group)} of {len(group)}",
            sum(warned and not score.settles for score, warned in group),
            sum(not warned and not score.settles for score, warned in group),
            sum(warned and score.settles for score, warned in group),
            *(f"{worst:.2f}" for worst in np.max([score[:3] for score, _ in group], axis=0)),
        ]
        for kind, group in groups.items()
    ]
    header = ["Plants", "Settle", "Fail, warned", "Fail, not warned", "Settle, but warned"]
    return markdown([*header, "Worst offset, %", "Worst swing, %", "Worst moves, %"], rows)


def trial(seed: int, folder: Path, overrides: Sequence[str] = ()) -> tuple[Score, bool]:
    """The worse of the two gains' scores, and whether the run warned of anything."""
    process, run = random_process(seed), folder / "run"
    folder.mkdir(exist_ok=True)
    columns = write_log(process, seed, folder / "log.csv")
    words = ["run", "data=log", f"data.path='{folder / 'log.csv'}'", *columns, *overrides]
    try:
        warned = "warnings" in nnmpc(words, folder)
    except SystemExit:  # the run said that it failed
        return Score(*[np.inf] * 4), True
    scores = [close_loop(run / "controller.pt", process, gain, seed) for gain in _GAINS]
    return Score(*np.max(scores, axis=0)), warned


def close_loop(path: Path, process: Process, gain: float, seed: int) -> Score:
    """From rest, to a reference that the plant can hold."""
    rng, loop = np.random.default_rng([seed, 2]), nm.OffsetFreeMPC.load(path)
    weather, m = outside(rng, _STEPS), len(process.delay)
    reference = process.level + _STEP * process.span
    if process.kind != "integrating":
        process.start(u=65.0)
        reference = process.y
    process.start(gain)
    loop.mpc.set_reference(reference)
    loop.mpc.previous_input = np.full(m, 50.0)
    errors, inputs = [], []
    for signal in weather:
        reading = process.y + process.noise * rng.standard_normal(m)
        u = loop.solve(reading, exogenous=[signal] if process.weather else None, throw=False).u
        if u is None:
            return Score(*[np.inf] * 4)
        errors.append(100 * (process.y - reference) / process.span)
        inputs.append(u)
        process.step(u, signal)
    late, applied = np.array(errors[-_JUDGED:]), np.array(inputs[-_JUDGED:])
    move = np.sqrt(np.mean(np.diff(applied, axis=0) ** 2, axis=0))
    wander = applied.std(axis=0) * (not process.weather)
    figures = np.abs(late.mean(axis=0)), late.std(axis=0), move, wander
    return Score(*(float(figure.max()) for figure in figures))
