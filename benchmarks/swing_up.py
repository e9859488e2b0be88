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
_RUNS = (20, 0), (20, 1), (20, 2), (10, 0)  # (horizon, seed)
_RETURNS = {
    "before": "Mean return before",
    "after": "After",
    "worst_before": "Worst episode before",
    "worst_after": "After",
}


def swing_up() -> str:
    if find_spec("gymnasium") is None:
        raise MissingDataError('It needs Gymnasium: pip install -e ".[gym]"')
    header = "Horizon", "Seed", "Transitions", *_RETURNS.values(), "Time, s"
    return markdown(header, [_row(horizon, seed) for horizon, seed in _RUNS])


def _row(horizon: int, seed: int) -> list[object]:
    with TemporaryDirectory() as folder:
        words = f"horizon={horizon}", f"seed={seed}", f"hydra.run.dir='{folder}'"
        command, start = [sys.executable, "-m", "train.swing_up", *words], perf_counter()
        done = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, text=True)
        seconds = perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"The pipeline failed.\n{done.stderr}")
        found = json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))
    returns = [f"{found[key]:,.1f}".replace("-", "−") for key in _RETURNS]
    return [horizon, seed, f"{found['transitions']:,}", *returns, round(seconds)]
