"""Each metric and figure of a report, in words."""

from __future__ import annotations

from typing import NamedTuple


class Metric(NamedTuple):
    name: str
    unit: str
    meaning: str


_OUTPUTS = "in the outputs' units"
_LIMITED = "in the limited quantity's unit"
METRICS = {
    "test_rmse": Metric(
        "Model error",
        "in the predicted quantities' units",
        "Root mean square, on data that training never saw. A log's model runs from its inputs "
        "alone; a plant's model predicts one step.",
    ),
    "linear_test_rmse": Metric(
        "Linear model's error", _OUTPUTS, "The same test of a linear model, for comparison."
    ),
    "error_coverage": Metric(
        "Fresh steps within the error bounds",
        "as a fraction of 1",
        "The bounds are the range of the model's one-step errors on held-out data: an estimate, "
        "and no proof. mpc.uncertainty=model plans for them.",
    ),
    "unstable_neurons": Metric(
        "Neurons that switch, as most should",
        "neurons",
        "Those that can be on either side of their bend within the limits. That "
        "is how a network is nonlinear. More make the exact methods slower. This says "
        "nothing about the loop's stability.",
    ),
    "bill": Metric("Bill", "in the prices' unit", "The priced states and inputs, over the run."),
    "tracking_error_percent": Metric(
        "Tracking error",
        "% of the reference",
        "The mean distance from the reference over the last tenth of the run.",
    ),
    "final_error": Metric("Final error", _OUTPUTS, "The distance from the reference at the end."),
    "band_violation": Metric(
        "Worst excess over the band", _LIMITED, "Over the limits that change from step to step."
    ),
    "max_violation": Metric(
        "Worst excess over a limit", _LIMITED, "Zero means that every limit was kept at every step."
    ),
    "steps_without_plan": Metric(
        "Steps without a plan", "steps", "There the least violating input was applied."
    ),
    "steps_outside_box": Metric(
        "Steps whose error left the box",
        "steps",
        "The tube guarantees nothing for such a step. Noise on the readings counts as error.",
    ),
    "solve_ms_median": Metric(
        "Usual solve time", "ms", "The median over the steps, on the machine that made this report."
    ),
    "solve_ms_max": Metric("Longest solve time", "ms", "It should be well below the sample time."),
    "gap_max": Metric(
        "Largest optimality gap",
        "as a fraction of the cost",
        "It is proved that no plan at any step was better by more than this.",
    ),
    "converged_fraction": Metric(
        "Starts that reach the target",
        "as a fraction of 1",
        "Of a grid over the whole range of the first two states. It need not be 1: from some "
        "starts no input keeps the limits, or reaches the terminal set within the horizon.",
    ),
    "robust_fraction": Metric(
        "Wrong copies on which the loop settles",
        "as a fraction of 1",
        "Copies of the model with errors in gain and dead time. Anything below 1 is a warning.",
    ),
    "robust_offset_percent": Metric(
        "Offset on wrong copies",
        "% of the output's range",
        "The worst mean error over a run's last quarter. Up to 1 % counts as settled.",
    ),
    "robust_move_percent": Metric(
        "Input moves on wrong copies",
        "% of the input's range",
        "The worst RMS change per sample over a run's last quarter. Above 1 % is chatter.",
    ),
}
# The metrics that depend on what the loop was run against.
OF_THE_LOOP = (
    "bill",
    "tracking_error_percent",
    "final_error",
    "band_violation",
    "max_violation",
    "steps_without_plan",
    "steps_outside_box",
    "converged_fraction",
)
PARTS = {
    "losses": "The error that training lowers. Validation rising while training falls is overfit.",
    "free_run": "Each model starts from the first measurements, and then sees only the inputs.",
    "step_responses": "Check the sign, the size and the delay against what you know of the plant. "
    "Curves that differ between levels show a nonlinearity.",
    "bounds": "The range of each layer within the limits. An unstable neuron is one that can be on "
    "either side of its bend.",
    "error_bounds": "The true next state minus the model's, at its extremes on held-out data. "
    "States that are predicted exactly are left out.",
    "tube": "A plant that follows a plan with the tube's feedback stays in the proved band, so "
    "plans keep that far from the limits. The loop plans again at every step, and may leave an "
    "older plan's band. These are the quantities that come closest to a limit.",
    "margins": "How far the plan's last step stays from the lower and the upper limit. Earlier "
    "steps stay less far.",
    "gap": "How much better than each plan the best possible one could be.",
    "phase_plane": "Each plan must end in this set, from which the limits can be kept for ever.",
    "convergence_map": "A start is refused if no plan from it is found within the limits. The "
    "controller then says so at once, and applies nothing.",
    "robustness": "Offsets and moves are in per cent of the range, over each run's last quarter.",
}


def metric(key: str) -> Metric:
    return METRICS.get(key) or Metric(key.replace("_", " ").capitalize(), "", "")
