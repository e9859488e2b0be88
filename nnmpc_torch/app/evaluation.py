"""Run a scenario, and report how it went."""

from __future__ import annotations

from functools import partial

import numpy as np

from nnmpc_torch.app.config.auto import resolve_auto
from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.app.reports import plots, wording
from nnmpc_torch.app.reports.report import Report
from nnmpc_torch.app.reports.start_map import CONVERGED, has_map, map_starts
from nnmpc_torch.app.reports.tube import report_tube
from nnmpc_torch.app.reports.tuning import describe_tuning, report_robustness
from nnmpc_torch.app.scenario import Scenario
from nnmpc_torch.errors import InfeasibleError, SolverError
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.plants import Run
from nnmpc_torch.solvers.solution import Status
from nnmpc_torch.support.checks import Array, check_count
from nnmpc_torch.tuning.robustness import check_robustness

_USEFUL_GAP = 0.2
_ROUNDING = 1e-5  # of the smallest typical size: a smaller violation of a limit is none
_MISSED = 1e-3  # of half an output's range: a target this far from its reference is another


def evaluate(
    config: Config, report: Report, model: Model, bounds: Bounds | None, logged: Array | None = None
) -> None:
    """Run the closed loop and report on it. `logged` (T, q) is a log's exogenous signals."""
    side = check_count(config["evaluate"]["map"], "evaluate.map", 0)
    tuned = resolve_auto(config, model)
    # Stored bounds hold within the model's own limits only.
    scenario = Scenario.of(tuned, bounds if tuned.model is model else None, logged)
    report.tell("The controller", _describe_controller(scenario))
    report.on_the_model = scenario.evaluation["against"] == "model"
    run, last_seen = scenario.run()
    _say_what_is_out_of_reach(report, scenario)
    _write_steps(report, scenario, run)
    _measure(report, scenario, run)
    _say_what_was_proved(report, scenario, run)
    _draw(report, scenario, run)
    report_tube(report, scenario, run)
    if not run.completed:
        error = InfeasibleError if run.solutions[-1].status is Status.INFEASIBLE else SolverError
        step = len(run.inputs)
        raise error(f"The loop has no plan at sample {step}. {scenario.explain(step, last_seen)}")
    if model.lags and scenario.offset_free:
        _save_controller(report, scenario)
    if tuned.controller is not None and scenario.offset_free and scenario.tracks:
        robustness = check_robustness(
            tuned.controller,
            partial(scenario.fresh_loop, method="local"),
            noise=scenario.noise,
            seed=scenario.seed,
            exogenous=scenario.timetable.exogenous,
            least_violating=scenario.evaluation["least_violating"],
        )
        report_robustness(report, tuned.controller, robustness, is_noisy=bool(scenario.noise.any()))
    else:
        _judge(report, scenario, run)
    if side and has_map(scenario):
        map_starts(report, scenario, side)


def _describe_controller(scenario: Scenario) -> list[str]:
    if (tuned := scenario.tuned.controller) is not None:
        return describe_tuning(tuned, offset_free=scenario.offset_free)
    mpc, aim = scenario.mpc, "minimises its cost"
    if scenario.tracks:
        aim = f"steers to {wording.named(scenario.references[-1], mpc.model.output_names)}"
    ending = "" if mpc.terminal_set is None else " Each plan ends in a terminal set."
    ahead = wording.samples(mpc.horizon, mpc.model.sample_time)
    return [f"It {aim}, and looks {ahead} ahead with mpc.method={mpc.method}.{ending}"]


def _save_controller(report: Report, scenario: Scenario) -> None:
    """Save it without a default reference, which would move a plant to where nobody asked."""
    loop, path = scenario.fresh_loop(), report.folder / "controller.pt"
    if scenario.tuned.config["reference"] is not None:
        loop.mpc.set_reference(scenario.references[0])
    loop.save(path)
    report.artifact("controller", path)
    report.tell("The controller", [f"It is saved as {path.name}, for OffsetFreeMPC.load."])


def _say_what_is_out_of_reach(report: Report, scenario: Scenario) -> None:
    model, aims = scenario.mpc.model, scenario.aims
    scale, names = model.snapshot().output_scale, model.output_names

    def misses(pairs: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        return [pair for pair in pairs if (np.abs(pair[0] - pair[1]) > _MISSED * scale).any()]

    missed, when = misses(aims), ""
    if aims and not missed and scenario.tracks and (last := scenario.mpc.target) is not None:
        missed, when = misses([(scenario.references[-2], last.y)]), " at the end of the run"
    is_default = scenario.tuned.config["reference"] is None
    for asked, used in missed:
        problem = (
            f"{wording.named(asked, names)}, is out of the model's reach within the limits{when}. "
            f"The loop aims at {wording.named(used, names)} instead."
        )
        if is_default:
            report.note(f"The default reference, {problem}")
        else:
            report.warn(f"The reference, {problem}")


def _say_what_was_proved(report: Report, scenario: Scenario, run: Run) -> None:
    gaps = np.array([solution.gap for solution in run.solutions if solution.gap is not None])
    if scenario.mpc.method not in ("anytime", "mip") or not (gaps > _USEFUL_GAP).any():
        return
    stopped_early = any(solution.stop_reason == "not_closing" for solution in run.solutions)
    remedy = "Give mpc.time_limit" if stopped_early else "Raise mpc.time_limit or mpc.max_nodes"
    report.note(
        f"At {(gaps > _USEFUL_GAP).sum()} of {len(gaps)} steps nothing useful was proved about "
        f"the best possible plan: the gap is over {100 * _USEFUL_GAP:.0f} %. Those plans were "
        f"still checked, and may well be good. {remedy} for a proof, or use mpc.method=local."
    )


def _judge(report: Report, scenario: Scenario, run: Run) -> None:
    model, violation = scenario.mpc.model, report.metrics["max_violation"]
    where = "the model itself" if report.on_the_model else "the simulated plant"
    dynamics = model.snapshot()
    is_near, ending = True, "runs to the end"
    if scenario.tracks:
        late = (run.outputs - scenario.references)[-max(1, len(run.outputs) // 10) :]
        is_near = bool((np.abs(late.mean(axis=0)) <= CONVERGED * dynamics.output_scale).all())
        ending = "ends at its reference" if is_near else "ends away from its reference"
    is_within = violation <= _ROUNDING * dynamics.scale.min()
    limits = "keeps every limit" if is_within else f"exceeds a limit by up to {violation:.3g}"
    report.judge(f"On {where}, the loop {ending} and {limits}.", is_good=is_near and is_within)


def _write_steps(report: Report, scenario: Scenario, run: Run) -> None:
    """Write the trajectory's file, with a row for each solve and a last one for the final state."""
    model = scenario.mpc.model
    groups = {
        "x": model.state_names,
        "y": model.output_names,
        "reference": model.output_names,
        "u": model.input_names,
    }
    columns = [
        "step",
        "time",
        *(f"{kind}{i}: {name}" for kind, names in groups.items() for i, name in enumerate(names)),
    ]
    columns += ["status", "cost", "gap", "solve_ms", "iterations", "stop_reason"]
    rows, signals = [], scenario.timetable.exogenous
    for step in range(len(run.states)):
        row = [
            step,
            step * (model.sample_time or 1.0),
            *np.r_[run.states[step], run.outputs[step], scenario.references[step]].tolist(),
        ]
        row += run.inputs[step].tolist() if step < len(run.inputs) else [None] * model.m
        if step < len(run.solutions):
            solution = run.solutions[step]
            row += [str(solution.status), solution.cost, solution.gap, 1e3 * solution.solve_time]
            row += [solution.iterations, str(solution.stop_reason)]
        row += [None] * (len(columns) - len(row))
        rows.append(row if signals is None else row + signals[step].tolist())
    columns += [f"d{i}: {name}" for i, name in enumerate(model.exogenous_names)]
    report.csv("trajectory", columns, rows)


def _measure(report: Report, scenario: Scenario, run: Run) -> None:
    model, options, metrics = scenario.mpc.model, scenario.options, report.metrics
    timetable = scenario.timetable
    if run.completed and timetable.prices:
        metrics["bill"] = timetable.bill(run)
    if run.completed and scenario.tracks:
        errors = np.linalg.norm(run.outputs - scenario.references, axis=1)
        if size := float(np.linalg.norm(scenario.references[-1])):
            metrics["tracking_error_percent"] = float(
                100 * errors[-max(1, len(errors) // 10) :].mean() / size
            )
        metrics["final_error"] = float(errors[-1])
    changes = np.diff(np.vstack([scenario.previous_input, run.inputs]), axis=0)
    limited = [
        (run.states[1:], model.x_bounds),
        (run.inputs, model.u_bounds),
        (changes, options["rate_bounds"]),
    ]
    violations = []
    for values, box in limited:
        if box is not None:
            lower, upper = box.numpy()
            violations.append(np.maximum(values - upper, lower - values))
    if (rows := options["constraints"]) is not None:
        on_states = ~rows.H[:, model.n :].any(axis=1)
        now, following = (
            np.c_[x, run.inputs] @ rows.H.T - rows.h for x in (run.states[:-1], run.states[1:])
        )
        violations.append(np.where(on_states, following, now))
    if timetable.limits:
        metrics["band_violation"] = timetable.violation(run)
        violations.append(np.array(metrics["band_violation"]))
    metrics["max_violation"] = max(float(violation.max(initial=0.0)) for violation in violations)
    if scenario.evaluation["least_violating"]:
        _count_unplanned(report, run)
    metrics["solve_ms_median"] = float(1e3 * np.median(run.solve_times))
    metrics["solve_ms_max"] = float(1e3 * run.solve_times.max())
    if gaps := [solution.gap for solution in run.solutions if solution.gap is not None]:
        metrics["gap_max"] = max(gaps)


def _count_unplanned(report: Report, run: Run) -> None:
    steps = run.unplanned_steps
    report.metrics["steps_without_plan"] = len(steps)
    if steps:
        report.note(
            f"No plan kept the limits at {len(steps)} of {len(run.inputs)} steps, first at step "
            f"{steps[0]}. The least violating input was applied there."
        )


def _draw(report: Report, scenario: Scenario, run: Run) -> None:
    mpc, model = scenario.mpc, scenario.mpc.model
    axis = plots.time_axis(model, len(run.states))
    wanted = scenario.references if scenario.tracks else None
    figure = plots.signals(axis, model.output_names, {"output": run.outputs}, reference=wanted)
    caption = "Tracking" if scenario.tracks else "Control"
    where = "the model itself" if report.on_the_model else "the plant"
    report.figure("tracking", f"{caption} on {where} (method: {mpc.method})", figure)
    held = {"input": np.vstack([run.inputs, run.inputs[-1:]])}
    limits, band = model.u_bounds.numpy(), scenario.timetable.limits.get("u_bounds")
    figure = plots.signals(axis, model.input_names, held, limits=limits, band=band, held=True)
    report.figure("inputs", "Inputs and their limits", figure)
    _draw_timetable(report, scenario, run)
    budget = ("sample time", 1e3 * model.sample_time) if model.sample_time else None
    figure = plots.logarithmic(axis, "ms", {"whole call": 1e3 * run.solve_times}, budget)
    report.figure("solve_time", "Solve time", figure)
    if "gap_max" in report.metrics:
        gaps = {"proved gap": np.array([solution.gap for solution in run.solutions], dtype=float)}
        asked = ("asked for", scenario.options["gap"]) if scenario.options["gap"] else None
        report.figure(
            "gap",
            "Distance from the global optimum",
            plots.logarithmic(axis, "relative gap", gaps, asked),
        )
    if (region := mpc.terminal_set) is not None and mpc.target is not None and model.n > 1:
        report.figure(
            "phase_plane",
            "The terminal set",
            plots.phase_plane(model, run.states, region, mpc.target.x),
        )


def _draw_timetable(report: Report, scenario: Scenario, run: Run) -> None:
    model, timetable, count = scenario.mpc.model, scenario.timetable, len(run.states)
    axis = plots.time_axis(model, count)
    if (band := timetable.limits.get("x_bounds")) is not None:
        figure = plots.signals(axis, model.state_names, {"state": run.states}, band=band)
        report.figure("band", "States and their band", figure)
    if timetable.exogenous is not None:
        curves = {"true value": timetable.exogenous[:count]}
        told = "forecast exactly" if scenario.evaluation["forecast"] else "not forecast"
        figure = plots.signals(axis, model.exogenous_names, curves, held=True)
        report.figure("exogenous", f"Exogenous signals, {told}", figure)
    names = {"x_cost": model.state_names, "u_cost": model.input_names}
    priced = [
        (f"price of\n{name}", column[:count])
        for key, prices in timetable.prices.items()
        for name, column in zip(names[key], prices.T, strict=True)
        if column.any()
    ]
    if priced:
        labels, columns = zip(*priced, strict=True)
        figure = plots.signals(axis, labels, {"price": np.transpose(columns)}, held=True)
        report.figure("prices", "Prices of one unit for one step", figure)
