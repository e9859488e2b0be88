"""Each example runs without a warning, and achieves what it says."""

import runpy

import pytest
import torch

from tests.helpers import ROOT

ACHIEVED = {
    "own_network": lambda found: abs(found["run"].outputs[-1, 0] - 0.8) < 0.01,
    "own_log": lambda found: abs(found["tank"].level - 2) < 0.02,
    "forecast_and_prices": lambda found: found["cheapest"] < 0.9 * found["held"],
    "learn_through_layer": lambda found: found["after"] < 0.8 * found["before"],
    "robust_loop": lambda found: (
        found["top_speeds"]["robust"] <= 0.8 < found["top_speeds"]["nominal"]
    ),
}


@pytest.mark.parametrize("name", [file.stem for file in sorted((ROOT / "examples").glob("*.py"))])
def test_the_example_achieves_its_aim(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert ACHIEVED[name](found)
