"""The task of fitting a simulated plant, one step at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.learning.task import Task, Windows, affine_fit
from nnmpc_torch.model import Model
from nnmpc_torch.plants import Plant
from nnmpc_torch.support.checks import Array, check_count, check_finite, check_shape, to_numpy
from nnmpc_torch.support.sets import check_box

_DESCRIBED = (
    "C",
    "x_bounds",
    "u_bounds",
    "sample_time",
    "state_names",
    "input_names",
    "output_names",
)


def description(plant: Plant) -> dict[str, Any]:
    return {name: getattr(plant, name) for name in _DESCRIBED}


def plant_task(plant: Plant, samples: int, seed: int) -> Task:
    """Transitions drawn evenly from the plant's boxes."""
    rng = np.random.default_rng(seed)
    train = _draw(plant, check_count(samples, "data.samples", 100), rng)
    z, following = train.transitions()
    n = following.shape[1]
    if plant.A is None or plant.B is None:
        slopes, _ = affine_fit(z, following)
        A, B = slopes[:, :n], slopes[:, n:]
    else:
        A, B = to_numpy(plant.A, "A"), to_numpy(plant.B, "B")
    D = np.eye(n) if plant.D is None else to_numpy(plant.D, "D")
    for name, matrix, columns in (("A", A, n), ("B", B, z.shape[1] - n), ("D", D, D.shape[-1])):
        check_shape(matrix, f"The plant's {name}", (n, columns))
    unexplained = following - z @ np.hstack([A, B]).T
    spread = np.maximum(unexplained.std(axis=0), 1e-6 * following.std(axis=0) + 1e-300)
    offset = np.linalg.pinv(D) @ unexplained.mean(axis=0)
    scale = np.where(D.any(axis=1), spread, np.inf)
    return Task(A, B, D, offset, scale, train, _draw(plant, 2000, rng), description(plant))


def one_step_errors(model: Model, plant: Plant, seed: int) -> Array:
    """The model's errors (count, n) on fresh transitions."""
    z, following = _draw(plant, 2000, np.random.default_rng([seed, 1])).transitions()
    return model(z[:, : model.n], z[:, model.n :]).numpy() - following


def _draw(plant: Plant, count: int, rng: np.random.Generator) -> Windows:
    x, u = (
        rng.uniform(
            *check_box(box, name, getattr(box, "size", 0), finite=True).numpy(), (count, box.size)
        )
        for name, box in (
            ("The plant's x_bounds", plant.x_bounds),
            ("The plant's u_bounds", plant.u_bounds),
        )
    )
    following = to_numpy(plant(x, u))
    check_shape(following, "The plant's next state", x.shape)
    check_finite(following, "The plant's next state")
    states = np.stack([x, following], axis=1).reshape(2 * count, -1)
    return Windows(states, u.repeat(2, axis=0), 2 * np.arange(count), 1)
