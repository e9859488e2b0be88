"""Map the starts from which the controller reaches its target."""

from __future__ import annotations

import inspect
import warnings

import numpy as np
import torch

from nnmpc_torch.app.reports import plots
from nnmpc_torch.app.reports.report import Report
from nnmpc_torch.app.scenario import Scenario
from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.layer import MPCLayer, rollout
from nnmpc_torch.support.checks import to_numpy

CONVERGED = 0.02  # of half an output's range


def has_map(scenario: Scenario) -> bool:
    """Return whether the map's plain loops would stand for this scenario.

    They have no estimator, timetable or tube, and prices move a loop off its target.
    """
    model, options = scenario.mpc.model, scenario.options
    left_out = any(options[key] is not None for key in ("x_cost", "u_cost", "uncertainty"))
    plain = scenario.timetable.is_empty and not left_out and not scenario.offset_free
    return plain and scenario.tracks and model.n > 1 and model.x_bounds.is_finite


@torch.no_grad()
def map_starts(report: Report, scenario: Scenario, side: int) -> None:
    """Run a grid of starts over the first two states to the last target, without noise."""
    model, target = scenario.mpc.model, scenario.mpc.target
    assert target is not None
    # A certificate for each of thousands of solves would only cost time here.
    method = scenario.mpc.method if scenario.mpc.method in ("lr", "elr") else "local"
    lower, upper = model.x_bounds.numpy()
    cells = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    starts = np.tile(scenario.x0, (side**2, 1))
    starts[:, :2] = lower[:2] + cells * (upper - lower)[:2]
    layer, previous = _layer(scenario, method), scenario.previous_input
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NNMPCWarning)  # the map is there to show failed starts
        first, loops = (
            rollout(
                layer, scenario.plant, starts, target.x, target.u, steps, previous_input=previous
            )
            for steps in (1, scenario.evaluation["steps"])
        )
    C = to_numpy(model.C)
    errors = np.abs((to_numpy(loops.states[:, -1]) - target.x) @ C.T)
    near = (errors <= CONVERGED * np.abs(C) @ (upper - lower) / 2).all(axis=1)
    outcomes = np.select([~first.ok.numpy(), ~loops.ok.numpy(), ~near], [3, 2, 1], 0)
    report.metrics["converged_fraction"] = float(np.mean(outcomes == 0))
    report.note(_account(scenario, *np.bincount(outcomes, minlength=4).tolist()))
    figure = plots.convergence_map(model, starts, outcomes, target.x)
    report.figure("convergence_map", f"Which starts converge (method: {method})", figure)


def _layer(scenario: Scenario, method: str) -> MPCLayer:
    mpc, model = scenario.mpc, scenario.mpc.model
    taken = inspect.signature(MPCLayer).parameters
    options = {key: value for key, value in scenario.options.items() if key in taken}
    if options["bounds"] in ("lp", "mip"):
        options["bounds"] = model.network.bounds(model.box, options["bounds"])
    options.update(method=method, P=mpc.P, terminal_set=mpc.terminal_set)
    return MPCLayer(model, **options)


def _account(scenario: Scenario, reached: int, short: int, lost: int, refused: int) -> str:
    planned = reached + short + lost
    parts = [f"the loop reaches its target from {reached} of the {planned} that have a plan."]
    if short:
        parts.append(f"From {short} it is not there when the run ends.")
    if lost:
        parts.append(f"From {lost} it loses its plan on the way.")
    if refused:
        ending = ""
        if scenario.mpc.terminal_set is not None:
            ending = f" and ends in the terminal set after {scenario.mpc.horizon} steps"
        parts.append(
            f"The other {refused} are refused at once, since no plan is found from them that keeps "
            f"the limits{ending}."
        )
    return f"Of {planned + refused} starts across the limits, {' '.join(parts)}"
