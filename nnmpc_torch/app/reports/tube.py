"""What a report says and draws of a robust controller's tube."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.app.reports import plots
from nnmpc_torch.app.reports.report import Report
from nnmpc_torch.app.scenario import Scenario
from nnmpc_torch.design import Tube
from nnmpc_torch.plants import Run
from nnmpc_torch.support.checks import Array

_STATES_SHOWN, _INPUTS_SHOWN = 3, 2


def report_tube(report: Report, scenario: Scenario, run: Run) -> None:
    if (tube := scenario.mpc.tube) is None:
        return
    promises = _promises(scenario, tube)
    report.tell("What the tube guarantees", promises)
    report.note(promises[0])
    outside = run.steps_outside_box
    report.metrics["steps_outside_box"] = len(outside)
    if outside:
        report.warn(
            f"The error left the uncertainty box at {len(outside)} of {len(run.inputs)} steps, "
            f"first at step {outside[0]}. Widen mpc.uncertainty."
        )
    _list_margins(report, scenario, tube)
    if plans := _plans(scenario, run, tube):
        _draw(report, scenario, run, plans, tube.proved_steps)


def _promises(scenario: Scenario, tube: Tube) -> list[str]:
    mpc, options = scenario.mpc, scenario.options
    if mpc.method in ("lr", "elr"):
        return [f"The tube guarantees nothing for {mpc.method}, which plans on a relaxation."]
    limits = "every limit" if options["soft"] is None else "the hard limits"
    found = [
        f"While each step's error stays in the box of mpc.uncertainty, a step that has a plan "
        f"keeps {limits} on the plant. The tube is proved for {tube.proved_steps} of the "
        f"plan's {mpc.horizon} steps."
    ]
    can_shift = options["control_horizon"] in (None, mpc.horizon) and options["soft"] is None
    if mpc.terminal_set is not None and can_shift and not scenario.timetable.limits:
        found.append("A loop that starts with a plan always has one, while its reference stays.")
    else:
        found.append("It is not proved that the next step has a plan too.")
    if scenario.offset_free or scenario.noise.any():
        found.append("This is about the state that the controller is given, not the true one.")
    if isinstance(options["uncertainty"], str):
        share = mpc.model.error_coverage
        covered = "" if share is None else f" It covered {100 * share:.4g} % of fresh steps."
        found.append(f"The box is an estimate from held-out data.{covered}")
    return found


def _list_margins(report: Report, scenario: Scenario, tube: Tube) -> None:
    model = scenario.mpc.model
    errors = np.pad(tube.errors.numpy(), ((0, 0), (0, model.m))).T
    margins = np.abs(
        np.hstack([np.array(box.numpy())[:, -1] for box in (tube.states, tube.inputs)])
    )
    named = zip(model.state_names + model.input_names, np.c_[errors, margins.T], strict=True)
    rows = [[name, *values.tolist()] for name, values in named if values.any()]
    columns = ["quantity", "least error", "most error", "lower margin", "upper margin"]
    report.table("margins", "The box of errors, and the tube's margins", columns, rows, quiet=True)


def _plans(scenario: Scenario, run: Run, tube: Tube) -> dict[int, Array]:
    """Return a plan over [x, u] for each horizon's length of the run, for `plots.tubes`."""

    def joined(states: Array, inputs: Array) -> Array:
        return np.c_[states, np.vstack([inputs, inputs[-1:]])]

    lower, upper = map(joined, tube.states.numpy(), tube.inputs.numpy())
    plans = {}
    for step in range(0, len(run.inputs), scenario.mpc.horizon):
        solution = run.solutions[step]
        if solution.states is not None and solution.inputs is not None:
            plan = joined(solution.states, solution.inputs)
            plans[step] = np.array([plan, plan + lower, plan + upper])[:, : len(run.states) - step]
    return plans


def _draw(
    report: Report, scenario: Scenario, run: Run, plans: dict[int, Array], proved_steps: int
) -> None:
    dynamics = scenario.mpc.model.snapshot()
    _, lowest, highest = np.concatenate(list(plans.values()), axis=1)
    room = np.minimum(lowest - dynamics.lower, dynamics.upper - highest).min(axis=0)
    order = np.argsort(room / dynamics.scale, kind="stable")
    states, inputs = order[order < dynamics.n], order[order >= dynamics.n]
    shown = np.sort(np.r_[states[:_STATES_SHOWN], inputs[:_INPUTS_SHOWN]])
    names = dynamics.state_names + dynamics.input_names
    figure = plots.tubes(
        plots.time_axis(scenario.mpc.model, len(run.states)),
        [names[i] for i in shown],
        np.c_[run.states, np.vstack([run.inputs, run.inputs[-1:]])][:, shown],
        {step: plan[..., shown] for step, plan in plans.items()},
        proved_steps,
        (dynamics.lower[shown], dynamics.upper[shown]),
    )
    report.figure("tube", "Plans and their tubes", figure)
