"""Notice when a running loop's error leaves the box that its tube is for."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.dense import are_equal, copy
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.state import LoopState
from nnmpc_torch.model.point import ModelPoint, place_under, predict_at
from nnmpc_torch.support.checks import Array

UNCHECKED, INSIDE = -2, -1  # what `check_error` returns, if not a state
_ROUNDING = 3e-7  # of a state's magnitude: a plant in float32 differs from its own model by this


def allowed_errors(data: ControllerData) -> Array:
    """Return the lower and upper errors (2, checked states). Without a tube, none are checked."""
    if data.tube is None:
        return np.zeros((2, 0))
    dynamics, (lower, upper) = data.dynamics, data.tube.errors
    rounding = _ROUNDING * (np.abs(dynamics.centre) + dynamics.scale)[: dynamics.n]
    return np.array([lower - rounding, upper + rounding])[:, : data.checked_states].copy()


@kernel
def check_error(model: ModelPoint, allowed: Array, state: LoopState, x: Array, error: Array) -> int:
    """Fill in the `error` of the step that led to `x`, and return the first state that is outside.

    The step is taken to have had the previous input, which the user may have set since the plan.
    """
    expected = state.prediction
    if not (expected.is_known and state.has_previous_input):
        return UNCHECKED
    copy(model.next_state, expected.next_state)
    if not are_equal(state.previous_input, expected.input):
        place_under(model, expected.signals, expected.load)
        predict_at(model, state.last_state, state.previous_input)
    for i in range(len(x)):
        error[i] = x[i] - model.next_state[i]
    for i in range(allowed.shape[1]):
        if not allowed[0, i] <= error[i] <= allowed[1, i]:
            return i
    return INSIDE


def complaint(data: ControllerData, state: int) -> str:
    # With no number in it, Python shows this once for each state, and not at every step.
    return (
        f"The error in {data.dynamics.state_names[state]} left the uncertainty box, which voids "
        "the guarantee for that step: see Solution.model_error. Widen the box, or call reset() "
        "before a state that starts a new run."
    )
