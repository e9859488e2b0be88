"""What a report says and draws of a model, and of the data and the fit that gave it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nnmpc_torch.app.reports import plots
from nnmpc_torch.app.reports.report import Report
from nnmpc_torch.identification.result import Identified, rms
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array
from nnmpc_torch.tuning.response import NarxDynamics

if TYPE_CHECKING:  # Lightning is slow to import
    from nnmpc_torch.identification.training.run import Trained

_POOR = 0.5  # a test error above this fraction of an output's standard deviation is a poor fit
_LEVELS = {"low": 0.25, "middle": 0.5, "high": 0.75}  # fractions of the outputs' range
_STEP = 0.1  # of an input's range
_SAMPLES = (20, 300)  # the limits of a step response's length


def report_training(report: Report, trained: Trained, cache: Path) -> None:
    if trained.reused:
        report.note(f"This network was trained before, and is reused from {cache}.")
    curves = {
        name: np.array([losses[f"{name}_loss"] for losses in trained.history])
        for name in ("train", "validation")
    }
    axis = plots.TimeAxis(np.arange(1.0, len(trained.history) + 1), "epoch")
    report.figure("losses", "Training", plots.logarithmic(axis, "scaled loss", curves))


def report_error_bounds(report: Report, model: Model) -> None:
    if model.error_bounds is None:
        return
    lowest, highest = model.error_bounds.numpy()
    sides = zip(model.state_names, lowest.tolist(), highest.tolist(), strict=True)
    rows = [[name, lower, upper] for name, lower, upper in sides if lower or upper]
    caption = "The model's error in one step: an estimate"
    report.table("error_bounds", caption, ["state", "least", "most"], rows, quiet=True)
    report.metrics["error_coverage"] = model.error_coverage


def report_fit(report: Report, found: Identified) -> None:
    """Say what was chosen for a log's model, and how well it predicts the test data."""
    report.tell("The model", found.choices)
    for sentence in found.choices:
        report.note(sentence)
    for warning in found.warnings:
        report.warn(warning)
    report.metrics |= {"test_rmse": found.test_rmse, "linear_test_rmse": found.linear_test_rmse}
    report_error_bounds(report, found.model)
    _report_free_run(report, found)
    _judge_fit(report, found)


def _report_free_run(report: Report, found: Identified) -> None:
    model, run = found.model, found.free_run
    errors, linear = run.network - run.measured, run.linear - run.measured
    rows = [
        [name, rms(errors[:, i]), rms(linear[:, i])] for i, name in enumerate(model.output_names)
    ]
    columns = ["output", "model", "linear"]
    report.table("test_errors", "Free-run RMSE on the test data", columns, rows)
    span = np.ptp(run.measured, axis=0)  # a diverging model must not flatten the picture
    low, high = run.measured.min(axis=0) - span, run.measured.max(axis=0) + span
    curves = {"network": run.network.clip(low, high), "linear": run.linear.clip(low, high)}
    if found.is_linear:
        del curves["network"]
    axis = plots.time_axis(model, len(run.measured))
    figure = plots.signals(axis, model.output_names, curves, measured=run.measured)
    report.figure("free_run", "Free run on the test data", figure)


def _judge_fit(report: Report, found: Identified) -> None:
    run = found.free_run
    with np.errstate(all="ignore"):  # a model may diverge, and a test may be flat
        errors = run.network - run.measured
        shares = np.sqrt(np.mean(errors**2, axis=0)) / run.measured.std(axis=0)
    worst = int(np.nan_to_num(shares, nan=np.inf).argmax())
    name, is_good = found.model.output_names[worst], bool(shares[worst] <= _POOR)
    size = f"{100 * shares[worst]:.3g} % of" if np.isfinite(shares[worst]) else "far beyond"
    skill = "predicts the test data" if is_good else "does not predict the test data well"
    report.judge(
        f"The model {skill}: its error in {name} is {size} that output's standard deviation.",
        is_good=is_good,
    )
    if not is_good:
        report.warn(
            "A controller is no better than its model. Log larger or longer moves of the inputs, "
            "or name what else moves the outputs in data.exogenous."
        )


def draw_step_responses(report: Report, model: Model) -> None:
    narx = NarxDynamics(model)
    samples = int(np.clip(2 * narx.response(0.5).duration, *_SAMPLES))
    lower, upper = model.exogenous_bounds.numpy()
    ranges = np.r_[2 * narx.u_size, np.where(np.isfinite(upper - lower), upper - lower, 1.0)]
    sizes = np.array([float(f"{size:.2g}") for size in _STEP * ranges])
    curves = {
        f"from a {name} level": _step_responses(narx, level, sizes, samples)
        for name, level in _LEVELS.items()
    }
    causes = (*model.input_names, *model.exogenous_names)
    titles = [f"{name} up by {size:g}" for name, size in zip(causes, sizes, strict=True)]
    changes = [f"change in\n{name}" for name in model.output_names]
    figure = plots.grid(plots.time_axis(model, samples), changes, titles, curves)
    report.figure("step_responses", "What the model believes: its response to a step", figure)


def _step_responses(narx: NarxDynamics, level: float, sizes: Array, samples: int) -> Array:
    """Return the outputs' changes (samples, p, m + q) against the same model left alone."""
    y, u = narx.steady(level)
    dynamics = narx.dynamics
    steps = np.vstack([np.zeros(len(sizes)), np.diag(sizes)])
    causes = np.r_[u, dynamics.exogenous] + steps
    linear = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    x, outputs = np.tile(narx.state(y, u), (len(steps), 1)), []
    with np.errstate(all="ignore"):  # an unstable model overflows
        for _ in range(samples):
            outputs.append((x[1:] - x[0])[:, : narx.p].T)
            z = np.hstack([x, causes])
            x = z @ linear.T + dynamics.whole(z) @ dynamics.D.T
        return np.where(np.abs(outputs) < 10 * narx.y_size[:, None], outputs, np.nan)
