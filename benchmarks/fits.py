"""`nnmpc train data=log` at its defaults: on public logs, and on very long ones."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.command import nnmpc
from benchmarks.problems import outside_file
from benchmarks.tables import markdown, rounded, times

_TANKS = "inputs=[uEst] outputs=[yEst] test_inputs=[uVal] test_outputs=[yVal]"
_SWING_UP = "inputs=[3] outputs=[1,2]"
# Each log's file, and its keys under `data`.
_LOGS = {
    "cascaded tanks (M. Schoukens et al.), V": ("cascaded_tanks.csv", _TANKS),
    "TCLab, two heaters (APMonitor), °C": ("tclab_mimo.txt", "inputs=[1,2] outputs=[3,4]"),
    "TCLab, one heater (APMonitor), K": ("tclab_siso_no_header.csv", "inputs=[1] outputs=[2]"),
    "ball and beam (P. Van Overschee, DaISy)": ("ballbeam.mat", "inputs=[0] outputs=[1]"),
    "stirred tank (DaISy), mol/l and K": ("daisy_cstr.dat", "inputs=[1] outputs=[2,3]"),
    "Armadillo test cell (via pySIP), °C": (
        "building.csv",
        "inputs=[P_hea] outputs=[T_int] exogenous=[T_ext,I_sol]",
    ),
    "hot rod (via drbitboy), one step": ("hotrod_step.txt", "inputs=[CO] outputs=[PV]"),
    "swing-up by dynamic programming (Wiebe et al.), rad and rad/s": (
        "pendulum_ddp.csv",
        _SWING_UP,
    ),
    "the same by energy shaping": ("pendulum_energy_shaping.csv", _SWING_UP),
}
_SILVERBOX = "Silverbox multisine (T. Wigren, J. Schoukens), V"
_MULTISINE = {"train.npz": slice(40650, 105712), "test.npz": slice(105712, 127400)}


def fits() -> str:
    with tempfile.TemporaryDirectory() as folder:
        samples = np.genfromtxt(outside_file("logs/silverbox.csv"), delimiter=",", skip_header=1)
        for name, part in _MULTISINE.items():
            np.savez(Path(folder) / name, u=samples[part, 0], y=samples[part, 1])
        keys = f"inputs=[u] outputs=[y] test_path='{folder}/test.npz'"
        rows = [_row(_SILVERBOX, Path(folder) / "train.npz", keys, 3)]
    for label, (name, keys) in _LOGS.items():
        rows.append(_row(label, outside_file(f"logs/{name}"), keys, 3 if keys == _TANKS else 1))
    return markdown(["Log (credit)", "Shipped", "Its error", "Linear", "CPU seconds"], rows)


def long_logs() -> str:
    seconds, rows = [], []
    for count in (100_000, 1_000_000):
        rng, level = np.random.default_rng(0), np.ones(count)
        valve = rng.uniform(0.2, 1, count // 10).repeat(10)
        for k in range(count - 1):
            level[k + 1] = level[k] + 0.5 * valve[k] - 0.2 * level[k] ** 0.5
        table = np.c_[np.arange(count), valve, level + rng.normal(0, 0.01, count)]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "tank.csv"
            np.savetxt(path, table, "%.7g", ",", header="time,valve,level", comments="")
            error, _, spent = _train(path, "inputs=[valve] outputs=[level]", 0)
        seconds.append(spent)
        rows.append([f"{count:,}", rounded(error), times(spent / seconds[0])])
    return markdown(["Rows", "Test RMSE, at a noise of 0.01", "Time"], rows)


def _row(label: str, path: Path, keys: str, seeds: int) -> list[str]:
    error, linear, spent = np.median([_train(path, keys, seed) for seed in range(seeds)], axis=0)
    shipped = "linear" if error == linear else "network"
    return [label, shipped, rounded(error), rounded(linear), f"{spent:.0f}"]


def _train(path: Path, keys: str, seed: int) -> tuple[float, float, float]:
    words = ["train", "data=log", f"data.path='{path}'", f"seed={seed}"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        metrics = nnmpc([*words, *(f"data.{key}" for key in keys.split())], Path(folder))
    return metrics["test_rmse"], metrics["linear_test_rmse"], time.process_time() - began
