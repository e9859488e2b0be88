"""The task of fitting a simulated plant, one step at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnmpc_torch.identification.error_bounds import errors_at, store_error_bounds
from nnmpc_torch.identification.transitions.task import Task, Windows, affine_fit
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
_EXOGENOUS = ("exogenous_bounds", "exogenous_names")
_JUDGED = 2000  # transitions that validate a fit, and as many that test it
_HELD_OUT = 2000, 20_000  # the least and the most for the error bounds


def description(plant: Plant) -> dict[str, Any]:
    """Return the arguments of `Model` other than A, B, D, E and the network."""
    names = _DESCRIBED + (() if plant.exogenous_bounds is None else _EXOGENOUS)
    return {name: getattr(plant, name) for name in names}


def plant_task(plant: Plant, samples: int, seed: int) -> Task:
    """Return the task of fitting transitions that are drawn evenly from the plant's boxes."""
    rng = np.random.default_rng(seed)
    train = _draw(plant, check_count(samples, "data.samples", 100), rng)
    z, following = train.transitions()
    n = following.shape[1]
    A, B, E = _linear_part(plant, z, following)
    D = np.eye(n) if plant.D is None else to_numpy(plant.D, "D")
    check_shape(D, "The plant's D", (n, D.shape[-1]))
    unexplained = following - z @ np.hstack([A, B, E]).T
    spread = np.maximum(unexplained.std(axis=0), 1e-6 * following.std(axis=0) + 1e-300)
    offset = np.linalg.pinv(D) @ unexplained.mean(axis=0)
    scale = np.where(D.any(axis=1), spread, np.inf)
    return Task(
        A=A,
        B=B,
        D=D,
        E=E if E.size else None,
        offset=offset,
        error_scale=scale,
        train=train,
        validation=_draw(plant, _JUDGED, rng),
        description=description(plant),
    )


def one_step_errors(model: Model, plant: Plant, seed: int) -> Array:
    """Return the plant's next states minus the model's, (count, n), on fresh transitions."""
    fresh = _draw(plant, _JUDGED, np.random.default_rng([seed, 1]))
    return errors_at(model, *fresh.transitions())


def bound_errors(model: Model, plant: Plant, samples: int, seed: int) -> Array:
    """Store the model's error bounds, and return the `one_step_errors` that they were tried on.

    Their transitions are drawn more often near the limits, where a fit is worst and matters most.
    """
    count, rng = int(np.clip(samples, *_HELD_OUT)), np.random.default_rng([seed, 2])
    held_out = errors_at(model, *_draw(plant, count, rng, favour_limits=True).transitions())
    fresh = one_step_errors(model, plant, seed)
    store_error_bounds(model, held_out, fresh)
    return fresh


def _linear_part(plant: Plant, z: Array, following: Array) -> list[Array]:
    """Return [A, B, E]. Those that the plant does not state are fitted by least squares."""
    n, m = following.shape[1], plant.u_bounds.size
    q = z.shape[1] - n - m
    stated = {} if plant.A is None or plant.B is None else {"A": plant.A, "B": plant.B}
    if q and plant.E is not None:
        stated["E"] = plant.E
    columns = dict(zip("ABE", np.split(np.arange(n + m + q), [n, n + m]), strict=True))
    linear, unknown = np.zeros((n, n + m + q)), np.ones(n + m + q, bool)
    for name, given in stated.items():
        matrix = to_numpy(given, name)
        check_shape(matrix, f"The plant's {name}", (n, len(columns[name])))
        linear[:, columns[name]] = matrix
        unknown[columns[name]] = False
    if unknown.any():
        # Stated columns take part, so that what they leave over is not put down to the others.
        linear[:, unknown] = affine_fit(z, following)[0][:, unknown]
    return np.hsplit(linear, [n, n + m])


def _draw(
    plant: Plant, count: int, rng: np.random.Generator, favour_limits: bool = False
) -> Windows:
    boxes = {"x_bounds": plant.x_bounds, "u_bounds": plant.u_bounds}
    if plant.exogenous_bounds is not None:
        boxes["exogenous_bounds"] = plant.exogenous_bounds
    for name, box in boxes.items():
        check_box(box, f"The plant's {name}", getattr(box, "size", 0), finite=True)

    def points(lower: Array, upper: Array) -> Array:
        if favour_limits:
            return lower + (upper - lower) * rng.beta(0.5, 0.5, (count, len(lower)))
        return rng.uniform(lower, upper, (count, len(lower)))

    x, *driving = (points(*box.numpy()) for box in boxes.values())
    following = to_numpy(plant(x, *driving))
    check_shape(following, "The plant's next state", x.shape)
    check_finite(following, "The plant's next state")
    states = np.stack([x, following], axis=1).reshape(2 * count, -1)
    return Windows(states, np.hstack(driving).repeat(2, axis=0), 2 * np.arange(count), 1)
