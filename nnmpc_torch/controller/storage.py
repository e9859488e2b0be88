"""A controller as the plain values and tensors that a file or a pickle holds."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from nnmpc_torch.controller.build import build
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.loop import Loop
from nnmpc_torch.controller.tracking import with_targets
from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.model import Model
from nnmpc_torch.model import storage as model_storage
from nnmpc_torch.support.checks import Array, to_numpy
from nnmpc_torch.targets.schedule import Schedule, ScheduleTargets

KIND = "controller"
FORMAT_VERSION = 2
OFFSET_FREE_KIND = "offset-free controller"
OFFSET_FREE_VERSION = 2


def model_content(model: Model) -> dict[str, Any]:
    return model_storage.to_content(model) | {"version": model_storage.FORMAT_VERSION}


def read_model(content: dict[str, Any]) -> Model:
    if content["version"] > model_storage.FORMAT_VERSION:
        raise FileFormatError("This controller's model has a newer format. Upgrade nnmpc_torch.")
    return Model(**model_storage.arguments(content))


def loop_content(loop: Loop) -> dict[str, Any]:
    """Return the options, the schedule and the state.

    The steady states are stored too, since a search for them may be slow, or end elsewhere. So are
    the typical sizes, which may be those of the model before a small change.
    """
    schedule = None
    if (targets := loop.data.targets) is not None:
        schedule = targets.schedule._asdict() | {
            name: getattr(targets, name) for name in ("disturbance", "signals", "steady_states")
        }
    own = {"options": loop.data.spec.content(), "sizes": loop.data.dynamics.typical_sizes}
    return storable(own | {"schedule": schedule, **loop.content()})


def resume_loop(model: Model, data: ControllerData, content: dict[str, Any]) -> Loop:
    """Return the loop that `loop_content` described. `data` is built from its options."""
    own = data.dynamics.typical_sizes
    sizes = to_numpy(content.get("sizes", own))
    if not np.array_equal(sizes, own, equal_nan=True):
        is_valid = sizes.shape == own.shape and np.isfinite(sizes).all() and (sizes >= 0).all()
        if not (is_valid and sizes[: len(data.dynamics.scale)].all()):
            raise FileFormatError("This controller's typical sizes are damaged. Save it again.")
        data = build(model, data.spec, sizes)
    content = in_numpy({name: content[name] for name in ("schedule", "state", "solver")})
    if content["schedule"] is not None:
        data = with_targets(data, _read_targets(data, content["schedule"]), strict=False)
    try:
        return Loop.resumed(data, content)
    except ValueError as error:
        raise FileFormatError(
            f"This controller's state is damaged: {error}. Save it again."
        ) from error


def _read_targets(data: ControllerData, stored: dict[str, Any]) -> ScheduleTargets:
    """Kernels trust the shapes and the indices that they are given, so these are checked here."""
    dynamics, count, stated = data.dynamics, len(stored["rows"]), bool(stored["stated"])
    (p, n), size = dynamics.C.shape, len(dynamics.scale)
    order = np.array(stored["order"], np.int64).ravel()
    if not (len(order) and order.min() >= 0 and order.max() < count):
        raise FileFormatError("This controller's schedule is damaged. Save it again.")
    rows = _shaped(stored["rows"], count, size if stated else p)
    return ScheduleTargets.at(
        Schedule(rows, order, stated, bool(stored["exact"])),
        disturbance=_shaped(stored["disturbance"], n + p),
        signals=_shaped(stored["signals"], count, dynamics.q),
        steady_states=_shaped(stored["steady_states"], count, size),
    )


def _shaped(stored: Array, *shape: int) -> Array:
    if np.shape(stored) != shape:
        raise FileFormatError("This controller's targets do not fit its model. Save it again.")
    return to_numpy(stored)


def storable(value: Any) -> Any:
    """Restate a value in the types that `weights_only` reads."""
    if isinstance(value, dict):
        return {name: storable(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(storable, value))
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, str) else value


def in_numpy(value: Any) -> Any:
    """Turn the tensors of `storable` back into arrays."""
    if isinstance(value, dict):
        return {name: in_numpy(entry) for name, entry in value.items()}
    if isinstance(value, tuple):
        return tuple(map(in_numpy, value))
    return value.numpy() if isinstance(value, torch.Tensor) else value
