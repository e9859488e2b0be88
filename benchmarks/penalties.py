"""What training for tight bounds buys."""

from __future__ import annotations

import numpy as np

from benchmarks import problems
from benchmarks.tables import markdown, rounded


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
    recipe = {"seed": seed, "instability_penalty": penalty, "width_penalty": penalty / 10}
    problem = problems.pendulum(hidden, 3, **recipe)
    model = problem.model
    z = np.random.default_rng(0).uniform(*model.box.numpy(), (5000, 3))
    error = (
        model.snapshot().network(z[:, :2], z[:, 2:])[:, 0] - 9.8 * np.sin(z[:, 0]) + 0.01 * z[:, 1]
    )
    bounds = model.network.bounds(model.box)
    neurons = sum(len(layer.bias) for layer in model.network.pruned(bounds).layers[:-1])
    low, exact = (problem.controller(m).solve([0, 0]).objective or 0.0 for m in ("lr", "anytime"))
    return [np.sqrt(np.mean(error**2)), neurons, sum(bounds.unstable), 100 * (1 - low / exact)]
