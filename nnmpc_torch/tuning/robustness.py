"""Run a log's controller on copies of its model that have the wrong gain and dead time."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnmpc_torch.app.reports import plots
from nnmpc_torch.app.reports.record import Record
from nnmpc_torch.app.scenario import Scenario
from nnmpc_torch.errors import NNMPCWarning
from nnmpc_torch.support.checks import Array
from nnmpc_torch.tuning.response import Lagged

_GAIN_ERROR = 0.2
_STEP = (0.35, 0.65)  # the start and the reference, as fractions of the outputs' range
# The limits of a loop that has settled, over its last quarter, in per cent of each range.
_MOST_OFFSET = 1.0  # the mean error
_MOST_SWING = 2.0  # the output's standard deviation
_MOST_MOVE = 1.0  # the RMS change of an input in one sample
_MOST_WANDER = 3.0  # the input's standard deviation
_LOST = 100.0  # half ranges from the start, where a run is given up


class Error(NamedTuple):
    gain: float
    delay: int

    def __str__(self) -> str:
        gain = f"gain {100 * (self.gain - 1):+.0f} %"
        return f"{gain}, delay {self.delay:+d}" if self.delay else gain


@dataclass(frozen=True, eq=False)
class Trial:
    """The true `outputs` (T, p) and the `inputs` (T, m), with figures in per cent of the ranges."""

    error: Error
    outputs: Array
    inputs: Array
    offset: float = np.inf
    swing: float = np.inf
    move: float = np.inf
    wander: float = np.inf

    @property
    def outcome(self) -> str:
        if np.isinf(self.offset):
            return "fails"
        if self.move > _MOST_MOVE:
            return "chatters"
        if self.swing > _MOST_SWING or self.wander > _MOST_WANDER:
            return "swings"
        return "keeps an offset" if self.offset > _MOST_OFFSET else "settles"


def try_errors(record: Record, scenario: Scenario) -> None:
    """Report a step of the reference under each error, and warn unless all of them settle."""
    model, (late, early) = scenario.mpc.model, scenario.tuned.delays
    lagged = Lagged(model)
    start, (reference, _) = map(lagged.steady, _STEP)
    high, low = 1 + _GAIN_ERROR, 1 - _GAIN_ERROR
    errors = [Error(high, late), Error(high, early), Error(low, late)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NNMPCWarning)  # the outcomes say what went wrong
        trials = [_trial(scenario, lagged, error, start, reference) for error in errors]
        if (signals := scenario.timetable.exogenous) is not None:
            moving = [_trial(scenario, lagged, e, start, reference, signals) for e in errors[::2]]
            _judge_under_signals(record, max(trial.swing for trial in moving))
    failed = [trial for trial in trials if trial.outcome != "settles"]
    record.metrics |= {
        "robust_fraction": 1 - len(failed) / len(trials),
        "robust_offset_percent": max(trial.offset for trial in trials),
        "robust_move_percent": max(trial.move for trial in trials),
    }
    rows = [[str(trial.error), trial.offset, trial.move, trial.outcome] for trial in trials]
    columns = ["error (delay in samples)", "offset, %", "input moves, %", "the loop"]
    record.table("robustness", "On wrong copies of the model", columns, rows, quiet=True)
    _draw(record, scenario, trials, reference)
    if failed:
        found = "; ".join(f"with {trial.error} it {trial.outcome}" for trial in failed)
        record.warn(
            f"The loop does not settle on wrong copies of the model: {found}. Against chatter or "
            "swings, raise mpc.rate_weight or lower evaluate.drift; against an offset, raise the "
            "drift, or check that the inputs can reach the reference."
        )
        record.judge("Do not put this controller on the plant as it is.", is_good=False)
    else:
        noisy = " with noise on its readings," if scenario.noise.any() else ""
        record.judge(
            f"In simulation,{noisy} the controller settles without offset or chatter when the "
            f"gain is {100 * _GAIN_ERROR:.0f} % off and the dead time is wrong. It has not met the "
            "real plant."
        )


def _judge_under_signals(record: Record, swing: float) -> None:
    if swing > _MOST_SWING:
        size = f"by {swing:.2g} % of its range" if np.isfinite(swing) else "out of control"
        record.warn(
            f"With a wrong gain, the exogenous signals swing an output {size}. Give the controller "
            "a forecast of them, or lower mpc.rate_weight."
        )


def _trial(
    scenario: Scenario,
    lagged: Lagged,
    error: Error,
    start: tuple[Array, Array],
    reference: Array,
    exogenous: Array | None = None,
) -> Trial:
    """The gain scales the outputs about the start, so that the model is not extrapolated.

    Without `exogenous`, (T, q), those signals stay in mid-range. Their own gain is never wrong.
    """
    (y0, u0), dynamics, steps = start, lagged.dynamics, scenario.tuned.steps
    loop, rng = scenario.fresh_loop(method="local"), np.random.default_rng(scenario.seed)
    middle, plant = dynamics.exogenous, dynamics
    signals = middle if dynamics.q else None
    loop.mpc.set_reference(reference)
    loop.mpc.previous_input = u0
    x, outputs, inputs = lagged.state(y0, u0), [], [u0]
    lags = np.maximum(np.arange(lagged.b + 1) + error.delay, 0)
    for step in range(steps):
        if exogenous is not None:
            signals = exogenous[step]
            plant = dynamics.at(middle + (signals - middle) / error.gain)
        y = y0 + error.gain * (x[: lagged.p] - y0)
        if not (np.abs(y - y0) < _LOST * lagged.y_size).all():
            break
        reading = y + scenario.noise * rng.standard_normal(lagged.p)
        solution = loop.solve(reading, exogenous=signals, throw=False)
        u = solution.u
        if u is None and scenario.evaluation["least_violating"]:
            loop.mpc.previous_input = u = solution.least_violating
        if u is None:
            break
        outputs.append(y)
        inputs.append(u)
        felt = np.concatenate([inputs[max(len(inputs) - 1 - lag, 0)] for lag in lags])
        x[lagged.recorded : len(lagged.size)] = felt[lagged.m :]
        x = plant.step(x, felt[: lagged.m])
    ys, us = np.reshape(outputs, (-1, lagged.p)), np.reshape(inputs[1:], (-1, lagged.m))
    if len(ys) < steps:
        return Trial(error, ys, us)
    judged = steps // 4 if exogenous is None else 2 * steps // 3  # weather needs a longer look
    errors = 50 * (ys[-judged:] - reference) / lagged.y_size
    late = 50 * us[-steps // 4 :] / lagged.u_size
    move = np.sqrt(np.mean(np.diff(late, axis=0) ** 2, axis=0))
    figures = np.abs(errors.mean(axis=0)), errors.std(axis=0), move, late.std(axis=0)
    return Trial(error, ys, us, *(float(figure.max()) for figure in figures))


def _draw(record: Record, scenario: Scenario, trials: list[Trial], reference: Array) -> None:
    model, steps = scenario.mpc.model, scenario.tuned.steps
    curves = {str(trial.error): np.c_[trial.outputs, trial.inputs] for trial in trials}
    wanted = np.tile(np.r_[reference, np.full(model.m, np.nan)], (steps, 1))
    names = [*model.output_names, *model.input_names]
    axis = plots.time_axis(model, steps)
    figure = plots.signals(*axis, names, curves, reference=wanted, held=True)
    record.figure("wrong_copies", "A step of the reference, on wrong copies of the model", figure)
