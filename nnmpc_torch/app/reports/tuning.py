"""What a report says of a controller's tuning, and of its trials on wrong copies of the model."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.app.reports import plots, wording
from nnmpc_torch.app.reports.report import Report
from nnmpc_torch.problem.per_step import as_weights
from nnmpc_torch.tuning.robustness import GAIN_ERROR, MOST_SWING, Robustness
from nnmpc_torch.tuning.tuner import TunedController


def describe_tuning(tuned: TunedController, *, offset_free: bool) -> list[str]:
    """Return sentences on what was chosen, with the config keys that would change it."""
    model, mpc, response = tuned.model, tuned.options, tuned.response

    def span(samples: int) -> str:
        return wording.samples(samples, model.sample_time)

    rate = "null"
    if mpc["rate_weight"] is not None:
        weights = as_weights(mpc["rate_weight"], "mpc.rate_weight", model.m, mpc["horizon"])
        rate = wording.numbers(weights[-1].diagonal())
    settles = response.duration < len(response.steps) / 2 and response.spectral_radius < 1
    ending = f"is mostly over after {span(response.duration)}" if settles else "does not level off"
    start = f"after {span(response.dead_time)}" if response.dead_time else "at once"
    sentences = [
        f"The model's response to a step starts {start}, and {ending}.",
        f"The controller looks {span(mpc['horizon'])} ahead: mpc.horizon={mpc['horizon']}, "
        f"mpc.control_horizon={mpc['control_horizon'] or 'null'}, mpc.method={mpc['method']}. "
        f"Its output limits are {'hard' if mpc['soft'] is None else 'soft'}.",
        f"Moves are penalised by mpc.rate_weight={rate}. More gives a calmer, slower loop.",
    ]
    if offset_free:
        noise = wording.named(tuned.estimator["measurement_noise"], model.output_names)
        sentences.append(
            f"The estimator assumes noise of {noise}, and "
            f"evaluate.drift={tuned.estimator['drift']:.3g}. More drift removes an offset sooner, "
            "and passes on more noise."
        )
    if model.p > model.m:
        sentences.append("With more outputs than inputs, not every reference can be held.")
    return sentences


def report_robustness(
    report: Report, tuned: TunedController, found: Robustness, *, is_noisy: bool
) -> None:
    """List and draw the trials, and warn unless all of them settle."""
    if (swing := found.exogenous_swing) > MOST_SWING:
        size = f"by {swing:.2g} % of its range" if np.isfinite(swing) else "out of control"
        report.warn(
            f"With a wrong gain, the exogenous signals swing an output {size}. Give the controller "
            "a forecast of them, or lower mpc.rate_weight."
        )
    trials = found.trials
    failed = [trial for trial in trials if trial.outcome != "settles"]
    report.metrics |= {
        "robust_fraction": 1 - len(failed) / len(trials),
        "robust_offset_percent": max(trial.offset for trial in trials),
        "robust_move_percent": max(trial.move for trial in trials),
    }
    rows = [[str(trial.mismatch), trial.offset, trial.move, trial.outcome] for trial in trials]
    columns = ["error (delay in samples)", "offset, %", "input moves, %", "the loop"]
    report.table("robustness", "On wrong copies of the model", columns, rows, quiet=True)
    _draw(report, tuned, found)
    if failed:
        outcomes = "; ".join(f"with {trial.mismatch} it {trial.outcome}" for trial in failed)
        report.warn(
            f"The loop does not settle on wrong copies of the model: {outcomes}. Against chatter "
            "or swings, raise mpc.rate_weight or lower evaluate.drift; against an offset, raise "
            "the drift, or check that the inputs can reach the reference."
        )
        report.judge("Do not put this controller on the plant as it is.", is_good=False)
    else:
        noisy = " with noise on its readings," if is_noisy else ""
        report.judge(
            f"In simulation,{noisy} the controller settles without offset or chatter when the "
            f"gain is {100 * GAIN_ERROR:.0f} % off and the dead time is wrong. It has not met the "
            "real plant."
        )


def _draw(report: Report, tuned: TunedController, found: Robustness) -> None:
    model = tuned.model
    curves = {str(trial.mismatch): np.c_[trial.outputs, trial.inputs] for trial in found.trials}
    wanted = np.tile(np.r_[found.reference, np.full(model.m, np.nan)], (tuned.steps, 1))
    names = [*model.output_names, *model.input_names]
    axis = plots.time_axis(model, tuned.steps)
    figure = plots.signals(axis, names, curves, reference=wanted, held=True)
    report.figure("wrong_copies", "A step of the reference, on wrong copies of the model", figure)
