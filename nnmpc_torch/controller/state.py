"""All that changes from one step of a loop to the next, in one struct. Saving writes it whole.

Nothing here depends on the layout of a stage's vector, so the state outlasts any `update`.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.structs import Struct, variable
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.estimation.kalman import NO_FILTER, Estimate, start_estimate
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.horizon import HorizonTargets


class WarmStart(Struct):
    """The last plan, and the feedback `gains` (N, m, m + n) on [previous input, x] along it."""

    states: Array
    inputs: Array
    gains: Array
    is_known: bool = variable(default=False)


class Regulators(Struct):
    """The terminal gain K and weight P for each row of the schedule.

    They follow the exogenous signals, so `designed_at` is each one's [x, u, signals].
    """

    K: Array
    P: Array
    designed_at: Array


class Prediction(Struct):
    """The `next_state` that the last solve expected under `input`, which is NaN if it had no plan.

    `signals` and `load` are those of that step.
    """

    input: Array
    signals: Array
    load: Array
    next_state: Array
    is_known: bool = variable(default=False)


class LoopState(Struct):
    """`step` is the place in the schedule, and `disturbance` is added to [x⁺, y].

    `last_state` is the one that the last solve planned from. Until a `forecast` (N, q) is given, it
    is the middle of the signals' box.
    """

    previous_input: Array
    last_state: Array
    disturbance: Array
    forecast: Array
    estimate: Estimate
    targets: HorizonTargets
    regulators: Regulators
    warm_start: WarmStart
    prediction: Prediction
    step: int = variable(default=0)
    has_previous_input: bool = variable(default=False)
    has_last_state: bool = variable(default=False)
    has_forecast: bool = variable(default=False)


def first_state(data: ControllerData) -> LoopState:
    """Return the state of a loop that has no schedule yet, and no estimator."""
    dynamics, horizon = data.dynamics, data.spec.horizon
    n, m, q = dynamics.n, dynamics.m, dynamics.q
    return LoopState(
        previous_input=np.zeros(m),
        last_state=np.zeros(n),
        disturbance=np.zeros(n + len(dynamics.C)),
        forecast=usual_forecast(data),
        estimate=start_estimate(NO_FILTER, np.zeros(0), 0),
        targets=HorizonTargets(np.zeros((0, 0)), np.zeros(0), np.zeros((0, n + m))),
        regulators=Regulators(np.zeros((0, m, n)), np.zeros((0, n, n)), np.zeros((0, n + m + q))),
        warm_start=WarmStart(
            states=np.zeros((horizon + 1, n)),
            inputs=np.zeros((horizon, m)),
            gains=np.zeros((horizon, m, m + n)),
        ),
        prediction=Prediction(np.zeros(m), np.zeros(q), np.zeros(n), np.zeros(n)),
    )


def usual_forecast(data: ControllerData) -> Array:
    return data.dynamics.exogenous[None].repeat(data.spec.horizon, axis=0)


def restart_regulators(regulators: Regulators, data: ControllerData) -> None:
    """Start from the designs. Where a design has no gain, K is zero."""
    assert data.targets is not None
    rows, n, m = len(data.designs), data.dynamics.n, data.dynamics.m
    K, P = np.zeros((rows, m, n)), np.empty((rows, n, n))
    for row, design in enumerate(data.designs):
        P[row] = design.P
        if design.K is not None:
            K[row] = design.K
    designed_at = np.concatenate([data.targets.points, data.targets.signals], axis=1)
    regulators.fill(K=K, P=P, designed_at=designed_at)
