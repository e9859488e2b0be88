"""The task of fitting logged experiments, whose state is their past outputs and inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.learning.logs import Experiment
from nnmpc_torch.learning.saturation import find_levels
from nnmpc_torch.learning.task import Task, Windows, affine_fit
from nnmpc_torch.model import Model
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.network import Chain, Layer
from nnmpc_torch.support.checks import Array, check_count
from nnmpc_torch.support.sets import Box, check_box

MAX_STATES = 100
_OUTPUT_MARGIN = 0.05  # of an output's range, beyond the data, so that its extremes can be held


@dataclass(frozen=True)
class Lags:
    """The state is `[y_k, …, y_{k−outputs+1}, u_{k−1}, …, u_{k−inputs}]`."""

    outputs: int
    inputs: int

    def __post_init__(self) -> None:
        check_count(self.outputs, "data.output_lags")
        check_count(self.inputs, "data.input_lags", 0)

    @property
    def first(self) -> int:
        """The first sample that has a whole state."""
        return max(self.outputs - 1, self.inputs)

    def states(self, experiment: Experiment) -> Array:
        rows = np.arange(self.first, len(experiment))
        past = [experiment.outputs[rows - lag] for lag in range(self.outputs)]
        return np.hstack(past + [experiment.inputs[rows - 1 - lag] for lag in range(self.inputs)])

    def spread(self, per_output: Array, per_input: Array) -> Array:
        return np.r_[np.tile(per_output, self.outputs), np.tile(per_input, self.inputs)]


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The measured outputs (T, p), and what each model predicts from the inputs alone."""

    measured: Array
    network: Array
    linear: Array


def hold_out(
    experiments: Sequence[Experiment], fraction: float
) -> tuple[list[Experiment], list[Experiment]]:
    """Each experiment's first part, and its last `fraction` in time."""
    cuts = [len(entry) - round(fraction * len(entry)) for entry in experiments]
    pairs = list(zip(experiments, cuts, strict=True))
    return [entry[:cut] for entry, cut in pairs], [entry[cut:] for entry, cut in pairs]


def log_task(
    train: Sequence[Experiment],
    validation: Sequence[Experiment],
    lags: Lags,
    window: int,
    output_bounds: Box | None = None,
    input_bounds: Box | None = None,
    *,
    saturation: bool = True,
) -> Task:
    first = train[0]
    m, p = len(first.input_names), len(first.output_names)
    n = lags.outputs * p + lags.inputs * m
    if n > MAX_STATES:
        raise InvalidInputError(f"These lags give {n} states, and the limit is {MAX_STATES}.")
    z, following = _windows(train, lags, 1, "training").transitions()
    if len(z) < 3 * (n + m):
        raise InvalidInputError(
            f"{len(z)} training rows are too few for {n} states. Log more, or use fewer lags."
        )
    for name, spread in zip(
        first.output_names + first.input_names,
        np.ptp(np.c_[z[:, :p], z[:, n:]], axis=0),
        strict=True,
    ):
        if spread == 0:
            raise InvalidInputError(
                f"{name} never changes in the training data, so nothing can be learned about it. "
                "Leave it out, or log an experiment that moves it."
            )
    slopes, offset = affine_fit(z, following[:, :p])
    shift, past_inputs = np.zeros((n, n + m)), lags.outputs * p
    shift[:p] = slopes
    shift[p:past_inputs] = np.eye(past_inputs - p, n + m)
    if lags.inputs:
        shift[past_inputs : past_inputs + m] = np.eye(m, n + m, n)
        shift[past_inputs + m :] = np.eye(n - past_inputs - m, n + m, past_inputs)

    seen = [*train, *validation]
    u, y = np.vstack([e.inputs for e in seen]), np.vstack([e.outputs for e in seen])
    margin = _OUTPUT_MARGIN * np.ptp(y, axis=0)
    output_bounds = output_bounds or Box(y.min(axis=0) - margin, y.max(axis=0) + margin)
    input_bounds = input_bounds or Box(u.min(axis=0), u.max(axis=0))
    y_sides = check_box(output_bounds, "data.output_bounds", p).numpy()
    u_sides = check_box(input_bounds, "data.input_bounds", m, finite=True).numpy()
    # Past inputs are states, and must hold both what was logged and what may be applied.
    past_sides = np.minimum(u_sides[0], u.min(axis=0)), np.maximum(u_sides[1], u.max(axis=0))
    names = [
        f"{name} [k−{lag}]" if lag else name
        for lag in range(lags.outputs)
        for name in first.output_names
    ]
    names += [f"{name} [k−{lag + 1}]" for lag in range(lags.inputs) for name in first.input_names]
    description = {
        "C": np.eye(p, n),
        "x_bounds": Box(*map(lags.spread, y_sides, past_sides)),
        "u_bounds": input_bounds,
        "sample_time": first.sample_time,
        "state_names": names,
        "input_names": first.input_names,
        "output_names": first.output_names,
        "lags": (lags.outputs, lags.inputs),
    }
    scale = np.r_[z[:, :p].std(axis=0), np.full(n - p, np.inf)]
    window = check_count(window, "data.window")
    windows = (
        _windows(train, lags, window, "training"),
        _windows(validation, lags, window, "validation"),
    )
    clipped = None
    if saturation and np.isfinite(levels := find_levels([e.outputs for e in train])).any():
        clipped = levels
    A, B, D = shift[:, :n], shift[:, n:], np.eye(n, p)
    return Task(A, B, D, offset, scale, *windows, description, from_log=True, saturation=clipped)


def free_run(model: Model, task: Task, lags: Lags, tests: Sequence[Experiment]) -> FreeRun:
    """Each test starts from its first measured state, and then sees only its inputs."""
    full = model.snapshot()
    constant = Layer.uniform(np.zeros((full.s, full.n + full.m)), task.offset)
    linear = replace(full, A=task.A, B=task.B, whole=Chain((constant,)))
    usable = check_long_enough(tests, lags, "test")
    return FreeRun(
        np.vstack([test.outputs[lags.first + 1 :] for test in usable]),
        *(
            np.vstack([_simulate(dynamics, lags, test) for test in usable])
            for dynamics in (full, linear)
        ),
    )


def _simulate(dynamics: Dynamics, lags: Lags, test: Experiment) -> Array:
    x, outputs = lags.states(test[: lags.first + 1])[0], []
    with np.errstate(all="ignore"):  # an unstable model overflows, and its error says so
        for u in test.inputs[lags.first : -1]:
            x = dynamics.step(x, u)
            outputs.append(x[: dynamics.s])
    return np.array(outputs)


def check_long_enough(experiments: Sequence[Experiment], lags: Lags, part: str) -> list[Experiment]:
    """The experiments that hold at least one whole transition."""
    usable = [entry for entry in experiments if len(entry) > lags.first + 1]
    if not usable:
        raise InvalidInputError(
            f"The {part} data is too short for these lags: it needs over {lags.first + 1} rows. "
            "Log more, use fewer lags, or change the fractions."
        )
    return usable


def _windows(experiments: Sequence[Experiment], lags: Lags, length: int, part: str) -> Windows:
    """No window runs from one experiment into the next."""
    usable = check_long_enough(experiments, lags, part)
    sizes = np.array([len(entry) - lags.first for entry in usable])
    length = min(length, max(1, int(sizes.min()) // 2))
    starts = [
        end - size + np.arange(size - length)
        for size, end in zip(sizes, sizes.cumsum(), strict=True)
    ]
    states = np.vstack([lags.states(entry) for entry in usable])
    inputs = np.vstack([entry.inputs[lags.first :] for entry in usable])
    return Windows(states, inputs, np.concatenate(starts), length)
