"""The pipeline on Gymnasium's `Pendulum-v1`, each run in a process of its own."""

from __future__ import annotations

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from benchmarks.problems import MissingDataError
from benchmarks.tables import markdown

_CHECKOUT = Path(__file__).resolve().parents[1]
_SETTINGS = (20, 0.1), (15, 0.2)  # (horizon, learning rate); the first is the default
_SEEDS = range(3)
_RETURNS = {
    "before": "Mean return before",
    "after": "After",
    "worst_before": "Worst episode before",
    "worst_after": "After",
}


def swing_up() -> str:
    if find_spec("gymnasium") is None:
        raise MissingDataError('It needs Gymnasium: pip install -e ".[gym]"')
    header = "Horizon", "Learning rate", "Seed", "Transitions", *_RETURNS.values(), "Time, s"
    return markdown(header, [_row(*setting, seed) for setting in _SETTINGS for seed in _SEEDS])


def _row(horizon: int, rate: float, seed: int) -> list[object]:
    with TemporaryDirectory() as folder:
        words = [f"horizon={horizon}", f"learning_rate={rate}", f"seed={seed}"]
        words.append(f"hydra.run.dir='{folder}'")
        command, start = [sys.executable, "-m", "train.swing_up", *words], perf_counter()
        done = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, text=True)
        seconds = perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"The pipeline failed.\n{done.stderr}")
        found = json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))
    returns = [f"{found[key]:,.1f}".replace("-", "−") for key in _RETURNS]
    return [horizon, rate, seed, f"{found['transitions']:,}", *returns, round(seconds)]
