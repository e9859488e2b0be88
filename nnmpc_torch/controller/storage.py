"""A controller as the plain values and tensors that a file holds."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from nnmpc_torch.controller.data import Basis
from nnmpc_torch.controller.targets import Targets
from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.model import Model
from nnmpc_torch.model import storage as model_storage
from nnmpc_torch.network.bounds import neurons as neuron_bounds
from nnmpc_torch.problem import Sides
from nnmpc_torch.problem.spec import Tuning
from nnmpc_torch.support.checks import Array, check_count, to_numpy
from nnmpc_torch.support.sets import Box, Polytope
from nnmpc_torch.targets.schedule import Anchors, Goal

KIND = "controller"
FORMAT_VERSION = 1
OFFSET_FREE_KIND = "offset-free controller"
OFFSET_FREE_VERSION = 1


class Loop(NamedTuple):
    """Where a loop stands. `last_plan` is the inputs and states of its warm start."""

    step: int
    load: Array
    output_offset: Array
    forecast: Array | None
    previous_input: Array | None
    last_plan: tuple[Array, Array] | None


def to_content(model: Model, tuning: Tuning, targets: Targets | None, loop: Loop) -> dict[str, Any]:
    method, costs, conditions = tuning.method, tuning.costs, tuning.conditions
    bounds, rows = method.bounds, conditions.constraints
    options = {
        "horizon": tuning.horizon,
        "method": str(method.name),
        "bounds": str(bounds) if isinstance(bounds, str) else neuron_bounds.to_content(bounds),
        "gap": method.gap,
        "gap_floor": method.gap_floor,
        "max_nodes": method.max_nodes,
        "max_iterations": method.max_iterations,
        "solver": tuning.solver,
        "time_limit": tuning.seconds if math.isfinite(tuning.seconds) else None,
        "terminal": tuning.terminal,
        "unreachable": "closest" if tuning.settle else "raise",
        "P": tuning.P,
        "Rs": tuning.Rs,
        "Q": _as_given(costs.Q),
        "R": _as_given(costs.R),
        "rate_weight": _as_given(costs.rate),
        "x_cost": _as_given(costs.x_cost),
        "u_cost": _as_given(costs.u_cost),
        "rate_bounds": _sides(conditions.rate_bounds),
        "constraints": None if rows is None else (rows.H, rows.h),
        "soft": conditions.soft,
        "control_horizon": conditions.control_horizon,
        "uncertainty": tuning.uncertainty,
    }
    if costs.phi is not None:
        options["phi"] = costs.phi[0]
    own = {
        "options": options,
        "limits": {name: _sides(getattr(conditions, name)) for name in ("x_bounds", "u_bounds")},
        "goal": None if targets is None else _goal_content(targets),
        "loop": loop._asdict(),
    }
    stored_model = model_storage.to_content(model) | {"version": model_storage.FORMAT_VERSION}
    return {"model": stored_model, **storable(own)}


def arguments(content: dict[str, Any]) -> dict[str, Any]:
    """Those of `MPC`."""
    if content["model"]["version"] > model_storage.FORMAT_VERSION:
        raise FileFormatError("This controller's model has a newer format. Upgrade nnmpc_torch.")
    found: dict[str, Any] = dict(content["options"])
    found["model"] = Model(**model_storage.arguments(content["model"]))
    if not isinstance(found["bounds"], str):
        found["bounds"] = neuron_bounds.from_content(found["bounds"])
    for name, kind in (("rate_bounds", Box), ("constraints", Polytope)):
        found[name] = found[name] and kind(*found[name])
    if isinstance(found.get("uncertainty"), torch.Tensor):
        found["uncertainty"] = Box(*found["uncertainty"])
    return found


def narrowed_limits(content: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `MPC.update` that `MPC` itself does not take."""
    return {name: sides and Box(*sides) for name, sides in content["limits"].items()}


def loop(content: dict[str, Any], basis: Basis) -> Loop:
    """Kernels trust the shapes of what they are given, so these are checked here."""
    found, dynamics = Loop(**_in_numpy(content["loop"])), basis.dynamics
    if found.forecast is not None:
        found = found._replace(forecast=_shaped(found.forecast, basis.tuning.horizon, dynamics.q))
    return found._replace(
        step=check_count(found.step, "The step", 0),
        load=_shaped(found.load, dynamics.n),
        output_offset=_shaped(found.output_offset, len(dynamics.C)),
    )


def targets(content: dict[str, Any], basis: Basis, step: int) -> Targets | None:
    """They are stored and not sought again, since a search may be slow or end elsewhere."""
    if (stored := _in_numpy(content["goal"])) is None:
        return None
    dynamics, count, stated = basis.dynamics, len(stored["rows"]), bool(stored["stated"])
    (p, n), size = dynamics.C.shape, len(dynamics.scale)
    order = np.array(stored["order"], np.int64).ravel()
    if not (step < len(order) and order.min() >= 0 and order.max() < count):
        raise FileFormatError("This controller's schedule is damaged. Save it again.")
    rows = _shaped(stored["rows"], count, size if stated else p)
    anchors = Anchors(
        Goal(rows, order, stated, bool(stored["exact"])),
        np.r_[_shaped(stored["load"], n), _shaped(stored["output_offset"], p)],
        _shaped(stored["signals"], count, dynamics.q),
        _shaped(stored["anchors"], count, size),
    )
    found = Targets(anchors, basis.suited_to(anchors.points))
    found.latest = _shaped(stored["latest"], count, size)
    return found


def _goal_content(targets: Targets) -> dict[str, Any]:
    anchors, n = targets.anchors, targets.basis.dynamics.n
    return targets.goal._asdict() | {
        "anchors": anchors.points,
        "signals": anchors.signals,
        "load": anchors.disturbance[:n],
        "output_offset": anchors.disturbance[n:],
        "latest": targets.latest,
    }


def _shaped(stored: Array, *shape: int) -> Array:
    if np.shape(stored) != shape:
        raise FileFormatError("This controller's targets do not fit its model. Save it again.")
    return to_numpy(stored)


def _as_given(steps: Array | None) -> Array | None:
    """Without the axis of the steps, if it is constant."""
    return steps if steps is None or len(steps) > 1 else steps[0]


def _sides(sides: Sides | None) -> list[Array | None] | None:
    return None if sides is None else [_as_given(side) for side in sides]


def storable(value: Any) -> Any:
    """With only the types that `weights_only` reads."""
    if isinstance(value, dict):
        return {name: storable(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(storable, value))
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, str) else value


def _in_numpy(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _in_numpy(entry) for name, entry in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_in_numpy, value))
    return value.numpy() if isinstance(value, torch.Tensor) else value
