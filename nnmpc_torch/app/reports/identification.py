"""What a report says about a log and the model that was fitted to it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nnmpc_torch.app.reports import plots
from nnmpc_torch.app.reports.record import Record
from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array
from nnmpc_torch.tuning.response import Lagged

if TYPE_CHECKING:
    from nnmpc_torch.app.modelling import LogFit

_POOR = 0.5  # a test error above this fraction of an output's standard deviation is a poor fit
_LEVELS = {"low": 0.25, "middle": 0.5, "high": 0.75}  # fractions of the outputs' range
_STEP = 0.1  # of an input's range
_SAMPLES = (20, 300)  # the limits of a step response's length


def describe_fit(record: Record, fit: LogFit) -> None:
    found = fit.found
    record.tell("What was read", fit.log.summary)
    record.tell("The model", found.choices)
    for warning in found.warnings:
        record.warn(warning)
    run = found.free_run
    with np.errstate(all="ignore"):  # a model may diverge, and a test may be flat
        errors = run.network - run.measured
        shares = np.sqrt(np.mean(errors**2, axis=0)) / run.measured.std(axis=0)
    worst = int(np.nan_to_num(shares, nan=np.inf).argmax())
    name, is_good = found.model.output_names[worst], bool(shares[worst] <= _POOR)
    size = f"{100 * shares[worst]:.3g} % of" if np.isfinite(shares[worst]) else "far beyond"
    skill = "predicts the test data" if is_good else "does not predict the test data well"
    record.judge(
        f"The model {skill}: its error in {name} is {size} that output's standard deviation.",
        is_good=is_good,
    )
    if not is_good:
        record.warn(
            "A controller is no better than its model. Log larger or longer moves of the inputs, "
            "or name what else moves the outputs in data.exogenous."
        )


def draw_step_responses(record: Record, model: Model) -> None:
    lagged = Lagged(model)
    samples = int(np.clip(2 * lagged.response(0.5).duration, *_SAMPLES))
    lower, upper = model.exogenous_bounds.numpy()
    ranges = np.r_[2 * lagged.u_size, np.where(np.isfinite(upper - lower), upper - lower, 1.0)]
    sizes = np.array([float(f"{size:.2g}") for size in _STEP * ranges])
    curves = {
        f"from a {name} level": _step_responses(lagged, level, sizes, samples)
        for name, level in _LEVELS.items()
    }
    causes = (*model.input_names, *model.exogenous_names)
    titles = [f"{name} up by {size:g}" for name, size in zip(causes, sizes, strict=True)]
    changes = [f"change in\n{name}" for name in model.output_names]
    figure = plots.grid(*plots.time_axis(model, samples), changes, titles, curves)
    record.figure("step_responses", "What the model believes: its response to a step", figure)


def _step_responses(lagged: Lagged, level: float, sizes: Array, samples: int) -> Array:
    """(samples, p, m + q), against the same model left alone."""
    (y, u), dynamics = lagged.steady(level), lagged.dynamics
    steps = np.vstack([np.zeros(len(sizes)), np.diag(sizes)])
    causes = np.r_[u, dynamics.exogenous] + steps
    linear = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    x, outputs = np.tile(lagged.state(y, u), (len(steps), 1)), []
    with np.errstate(all="ignore"):  # an unstable model overflows
        for _ in range(samples):
            outputs.append((x[1:] - x[0])[:, : lagged.p].T)
            z = np.hstack([x, causes])
            x = z @ linear.T + dynamics.whole(z) @ dynamics.D.T
        return np.where(np.abs(outputs) < 10 * lagged.y_size[:, None], outputs, np.nan)
