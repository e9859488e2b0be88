"""One closed loop."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from tqdm.auto import trange

from nnmpc_torch.controller.mpc import MPC
from nnmpc_torch.controller.offset_free import OffsetFreeMPC
from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.plants.outlook import held_rows
from nnmpc_torch.solvers.solution import Solution
from nnmpc_torch.support.checks import Array, Numbers, as_vector, check_count, to_numpy


@dataclass(frozen=True, eq=False)
class Run:
    """The record of a closed loop that took T steps.

    `states` is (T + 1, n), `outputs` is (T + 1, p), and `inputs` is (T, m).

    `solutions` has one entry for each solve: one more than T if the last of them failed.
    `exogenous` (T, q) is the signals that the plant got, if it has any. `steps_outside_box` are
    the steps whose error left the controller's `uncertainty`.
    """

    states: Array
    outputs: Array
    inputs: Array
    solutions: tuple[Solution, ...]
    exogenous: Array | None = field(default=None, kw_only=True)
    steps_outside_box: list[int] = field(default_factory=list, kw_only=True)

    @property
    def completed(self) -> bool:
        """Whether the run went on to its last step."""
        return len(self.solutions) == len(self.inputs)

    @property
    def unplanned_steps(self) -> list[int]:
        """The steps that had no plan, and were taken with the least violating input."""
        taken = self.solutions[: len(self.inputs)]
        return [step for step, solution in enumerate(taken) if solution.u is None]

    @property
    def solve_times(self) -> Array:
        """The seconds that each solve took."""
        return np.array([solution.solve_time for solution in self.solutions])


def simulate(
    mpc: MPC | OffsetFreeMPC,
    plant: Callable[..., Numbers],
    x0: Numbers,
    steps: int = 100,
    *,
    measure: Callable[[Array], Numbers] | None = None,
    throw: bool = True,
    progress: bool = False,
    exogenous: Numbers = None,
    forecast: bool | Callable[[int], Numbers] = True,
    before_step: Callable[[int], object] | None = None,
    least_violating: bool = False,
) -> Run:
    """Close the loop around `plant`, any callable (x, u) → x⁺, which is given NumPy vectors.

    Args:
        measure: maps the true state to what the controller sees: by default the state itself, or
            `C x` for an `OffsetFreeMPC`.
        throw: if false, a failed solve ends the run early.
        exogenous: the true signals, (q,) or (T, q) with the last row held. The plant is then
            called as (x, u, d).
        forecast: what the controller is told of them. True is the true rows from now on, and
            False is the present row, held. A callable maps the step to a forecast (rows, q) that
            starts at that step.
        before_step: called with the step before each solve, for instance to call `mpc.update`.
        least_violating: with `throw=False`, a step without a plan applies the solution's
            `least_violating` input, and the run ends early only if there is none.
    """
    if least_violating and throw:
        raise InvalidInputError(
            "least_violating=True goes on where throw=True would raise. Pass throw=False with it."
        )
    controller = mpc.mpc if isinstance(mpc, OffsetFreeMPC) else mpc
    model = controller.model
    C, steps = to_numpy(model.C), check_count(steps, "steps")
    measure = measure or (C.dot if isinstance(mpc, OffsetFreeMPC) else np.copy)
    signals = _checked_signals(exogenous, forecast, model.q, steps)
    states, inputs, solutions = [as_vector(x0, "x0", model.n)], [], []
    controller._loop.state.prediction.is_known = False  # x0 does not follow from any earlier solve
    for step in trange(steps, desc="Closed loop", disable=not progress):
        if before_step is not None:
            before_step(step)
        told = {} if signals is None else {"exogenous": _told(signals, forecast, step)}
        solutions.append(mpc.solve(measure(states[-1].copy()), throw=throw, **told))
        u = solutions[-1].u
        if u is None and least_violating and solutions[-1].least_violating is not None:
            controller.previous_input = u = solutions[-1].least_violating
        if u is None:
            break
        inputs.append(u)
        present = [] if signals is None else [signals[step].copy()]
        following = plant(states[-1].copy(), u.copy(), *present)
        states.append(as_vector(following, f"The plant's state after step {step}", model.n))
    outside = [step for step, seen in enumerate(solutions[1:]) if seen.error_outside]
    if mpc is controller and controller._loop.data.tube is not None and len(inputs) == steps:
        last = as_vector(measure(states[-1].copy()), "The last measured state", model.n)
        if (complaint := controller._loop.ends_outside_box(last)) is not None:
            warnings.warn(complaint, NNMPCWarning, stacklevel=2)
            outside.append(steps - 1)
    trajectory = np.array(states)
    return Run(
        trajectory,
        trajectory @ C.T,
        np.reshape(inputs, (-1, model.m)),
        tuple(solutions),
        exogenous=None if signals is None else signals[: len(inputs)],
        steps_outside_box=outside,
    )


def _checked_signals(exogenous: Numbers, forecast: object, q: int, steps: int) -> Array | None:
    if not isinstance(forecast, bool) and not callable(forecast):
        raise InvalidInputError(
            "forecast must be True, False, or a function from the step to the rows from then on."
        )
    if q and exogenous is None:
        raise InvalidInputError(
            f"The model has {q} exogenous signals: pass exogenous, of shape ({q},) or (steps, {q})."
        )
    if not q and (exogenous is not None or callable(forecast)):
        raise InvalidInputError(
            "The model has no exogenous signals. Give it exogenous_bounds, or leave out exogenous "
            "and forecast."
        )
    return held_rows(exogenous, "exogenous", q, steps) if q else None


def _told(signals: Array, forecast: bool | Callable[[int], Numbers], step: int) -> Numbers:
    if not callable(forecast):
        return signals[step:] if forecast else signals[step]
    return held_rows(forecast(step), f"The forecast at step {step}", signals.shape[1], 1)
