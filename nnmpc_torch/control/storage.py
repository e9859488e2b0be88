"""A controller as the plain values and tensors that a file holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from nnmpc_torch.control.basis import Basis
from nnmpc_torch.control.goal import Anchors, Goal
from nnmpc_torch.control.targets import Targets
from nnmpc_torch.control.tuning import Tuning
from nnmpc_torch.design.target import Target
from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.model import Model
from nnmpc_torch.model import storage as model_storage
from nnmpc_torch.network import bounds as neuron_bounds
from nnmpc_torch.problem import Sides
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box, Polytope

KIND = "controller"
FORMAT_VERSION = 1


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
    return {"model": stored_model, **_storable(own)}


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
    return found


def narrowed_limits(content: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `MPC.update` that `MPC` itself does not take."""
    return {name: sides and Box(*sides) for name, sides in content["limits"].items()}


def loop(content: dict[str, Any]) -> Loop:
    return Loop(**_in_numpy(content["loop"]))


def targets(content: dict[str, Any], basis: Basis) -> Targets | None:
    """They are stored and not sought again, since a search may be slow or end elsewhere."""
    if (stored := _in_numpy(content["goal"])) is None:
        return None
    goal = Goal(stored["rows"], stored["order"], stored["stated"], stored["exact"])
    disturbed = basis.dynamics.disturbed(stored["load"], stored["output_offset"])
    finder = basis.finder(disturbed, basis.own_limits)
    anchored = [Target.at(disturbed, z) for z in stored["anchors"]]
    found = Targets(Anchors(goal, finder, stored["signals"], anchored), basis)
    found.latest = [Target.at(disturbed, z) for z in stored["latest"]]
    return found


def _goal_content(targets: Targets) -> dict[str, Any]:
    anchors, disturbed = targets.anchors, targets.anchors.finder.dynamics
    return vars(targets.goal) | {
        "anchors": _points(anchors.targets),
        "signals": anchors.signals,
        "load": disturbed.load,
        "output_offset": disturbed.output_offset,
        "latest": _points(targets.latest),
    }


def _points(targets: Sequence[Target]) -> Array:
    return np.array([np.r_[target.x, target.u] for target in targets])


def _as_given(steps: Array | None) -> Array | None:
    """Without the axis of the steps, if it is constant."""
    return steps if steps is None or len(steps) > 1 else steps[0]


def _sides(sides: Sides | None) -> list[Array | None] | None:
    return None if sides is None else [_as_given(side) for side in sides]


def _storable(value: Any) -> Any:
    """With only the types that `weights_only` reads."""
    if isinstance(value, dict):
        return {name: _storable(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_storable, value))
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
