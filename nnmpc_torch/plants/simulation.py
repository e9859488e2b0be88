"""One closed loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm.auto import trange

from nnmpc_torch.control.mpc import MPC
from nnmpc_torch.control.offset_free import OffsetFreeMPC
from nnmpc_torch.solvers.solution import Solution
from nnmpc_torch.support.checks import Array, Numbers, as_vector, check_count, to_numpy


@dataclass(frozen=True, eq=False)
class Run:
    """`states` (T + 1, n), `outputs` (T + 1, p) and `inputs` (T, m) of the T steps that were taken.

    `solutions` has one entry for each solve: one more than T if the last of them failed.
    """

    states: Array
    outputs: Array
    inputs: Array
    solutions: tuple[Solution, ...]

    @property
    def completed(self) -> bool:
        return len(self.solutions) == len(self.inputs)

    @property
    def solve_times(self) -> Array:
        """Seconds, for each solve."""
        return np.array([solution.solve_time for solution in self.solutions])


def simulate(
    mpc: MPC | OffsetFreeMPC,
    plant: Callable[[Array, Array], Numbers],
    x0: Numbers,
    steps: int = 100,
    *,
    measure: Callable[[Array], Numbers] | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Run:
    """Close the loop around `plant`, any callable (x, u) → x⁺, which is given NumPy vectors.

    `measure` maps the true state to what the controller sees: by default the state itself, or
    `C x` for an `OffsetFreeMPC`. With `throw=False`, a failed solve ends the run early.
    """
    model = mpc.mpc.model if isinstance(mpc, OffsetFreeMPC) else mpc.model
    C = to_numpy(model.C)
    measure = measure or (C.dot if isinstance(mpc, OffsetFreeMPC) else np.copy)
    states, inputs, solutions = [as_vector(x0, "x0", model.n)], [], []
    for step in trange(check_count(steps, "steps"), desc="Closed loop", disable=not progress):
        solutions.append(mpc.solve(measure(states[-1].copy()), throw=throw))
        if (u := solutions[-1].u) is None:
            break
        inputs.append(u)
        following = plant(states[-1].copy(), u.copy())
        states.append(as_vector(following, f"The plant's state after step {step}", model.n))
    trajectory = np.array(states)
    return Run(trajectory, trajectory @ C.T, np.reshape(inputs, (-1, model.m)), tuple(solutions))
