"""Large networks, long runs, hard searches, and training for tight bounds."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import psutil

import nnmpc_torch as nm
from benchmarks.pendulum import STARTS, Ours, controller, run_transients, size, trained
from benchmarks.tables import markdown, ms, rounded
from nnmpc_torch.learning.sampling import description
from nnmpc_torch.plants import Unicycle


def large() -> str:
    rows = []
    for hidden in ((50,), (64, 64), (256, 256, 256)):
        for horizon in (10, 50):
            row: list[object] = [size(hidden, horizon)]
            for method in ("local", "anytime"):
                policy = Ours(trained(hidden), horizon, method)
                timing = run_transients(policy, policy.mpc.target, 3)
                row += [ms(timing.median), ms(timing.worst)]
            rows.append([*row, f"{max(solution.gap or 0 for solution in policy.solutions):.1e}"])
    header = [
        "Network",
        "`local` median ms",
        "Worst ms",
        "`anytime` median ms",
        "Worst ms",
        "Worst gap",
    ]
    return markdown(header, rows)


def memory() -> str:
    model, rows = trained((50,)), []
    plant = model.snapshot()
    for method in ("anytime", "local", "elr", "lr"):
        mpc, used = controller(model, 5, method), []
        for step in range(101_000):
            if step % 10 == 0:  # a kick, so that the loop never settles
                x = STARTS[step // 10 % len(STARTS)]
            x = plant.step(x, np.asarray(mpc.solve(x).u))
            if step in (999, 100_999):
                used.append(psutil.Process().memory_info().rss)
        rows.append([f"`{method}`", (used[1] - used[0]) // 1024])
    return markdown(["Method", "Growth over 100,000 steps, KiB"], rows)


def unicycle() -> str | None:
    file = Path(os.environ.get("NNMPC_TEST_DATA", "")) / "networks" / "unicycle-FC2-50.pth"
    if not file.is_file():
        print("Set NNMPC_TEST_DATA to a folder with networks/unicycle-FC2-50.pth for this table.")
        return None
    plant, Q, rows = Unicycle(), np.array([1, 1, 0.1, 0.01]), []
    model = nm.Model(
        plant.A, plant.B, plant.D, network=nm.ReLUNetwork.load(file), **description(plant)
    )
    budgets = [
        (2, 3000, None),
        (3, 3000, None),
        (5, 3000, None),
        (10, None, None),
        (10, 10**6, 0.02),
    ]
    for horizon, nodes, seconds in budgets:
        mpc = nm.MPC(model, Q, 0.05, horizon, P=10 * Q, max_nodes=nodes, time_limit=seconds)
        mpc.set_target([3, 2, 0, 0.6], [0, 0])
        run = nm.simulate(mpc, plant, np.zeros(4), 60)
        gaps = [solution.gap or 0.0 for solution in run.solutions]
        budget = f"{seconds} s" if seconds else f"{nodes:,} nodes" if nodes else "default"
        error = np.linalg.norm(run.outputs[-1] - [3, 2])
        percent = (f"{100 * gap:.2g} %" for gap in (gaps[0], np.median(gaps)))
        rows.append([horizon, budget, *percent, ms(run.solve_times.max()), f"{error:.3f}"])
    return markdown(
        ["N", "Budget", "Gap at the origin", "Median gap", "Worst ms", "Final error, m"], rows
    )


def penalties() -> str:
    rows = []
    for hidden in ((50,), (20, 20)):
        for penalty in (0.0, 1e-4):
            found = [_tightness(hidden, penalty, seed) for seed in range(3)]
            rows.append(
                [
                    " × ".join(map(str, hidden)),
                    f"{penalty:g}",
                    *map(rounded, np.median(found, axis=0)),
                ]
            )
    header = [
        "Network",
        "`instability_penalty`",
        "RMSE of f",
        "Neurons after pruning",
        "Binaries per step",
        "LR gap, %",
    ]
    return markdown(header, rows)


def _tightness(hidden: tuple[int, ...], penalty: float, seed: int) -> list[float]:
    model = trained(hidden, seed=seed, instability_penalty=penalty, width_penalty=penalty / 10)
    z = np.random.default_rng(0).uniform(*model.box.numpy(), (5000, 3))
    error = (
        model.snapshot().network(z[:, :2], z[:, 2:])[:, 0] - 9.8 * np.sin(z[:, 0]) + 0.01 * z[:, 1]
    )
    bounds = model.network.bounds(model.box)
    neurons = sum(len(layer.bias) for layer in model.network.pruned(bounds).layers[:-1])
    low, exact = (controller(model, 3, m).solve([0, 0]).objective or 0.0 for m in ("lr", "anytime"))
    return [np.sqrt(np.mean(error**2)), neurons, sum(bounds.unstable), 100 * (1 - low / exact)]
