"""Restate version 1 of the controllers' files as version 2.

Version 1 held only part of a loop's state. What it lacks starts afresh: the feedback along the last
plan, the prediction that a tube's errors are measured from, and the solver's memory.
"""

from __future__ import annotations

from typing import Any

import torch

Content = dict[str, Any]


def upgraded_controller(content: Content) -> Content:
    if content["version"] > 1:
        return content
    options = content["options"] | content["limits"]
    for name in ("rate_bounds", "x_bounds", "u_bounds", "uncertainty"):
        if not isinstance(options.get(name), str | None):
            options[name] = dict(zip(("lower", "upper"), options[name], strict=True))
    if options["constraints"] is not None:
        options["constraints"] = dict(zip(("H", "h"), options["constraints"], strict=True))
    loop, goal, schedule = content["loop"], content["goal"], None
    state = {"step": loop["step"], "disturbance": _disturbance(loop)}
    for name in ("forecast", "previous_input"):
        if loop[name] is not None:
            state |= {name: loop[name], f"has_{name}": True}
    if loop["last_plan"] is not None:
        inputs, states = loop["last_plan"]
        state["warm_start"] = {"inputs": inputs, "states": states, "is_known": True}
    if goal is not None:
        schedule = {name: goal[name] for name in ("rows", "order", "stated", "exact", "signals")}
        schedule |= {"disturbance": _disturbance(goal), "steady_states": goal["anchors"]}
        state["targets"] = {"latest": goal["latest"]}
    own = {"options": options, "schedule": schedule, "state": state, "solver": {}}
    return {"version": 2, "model": content["model"], **own}


def upgraded_estimator(content: Content) -> Content:
    """Restate the part of an offset-free controller that is not its MPC."""
    if content["version"] > 1:
        return content
    estimate = dict(content["estimate"])
    kalman = {"directions": estimate.pop("directions")}
    if content["last_signals"] is not None:
        estimate |= {"signals": content["last_signals"], "has_read": True}
    return content | {"version": 2, "estimate": estimate, "filter": kalman}


def _disturbance(holder: Content) -> torch.Tensor:
    return torch.cat([holder["load"], holder["output_offset"]])
