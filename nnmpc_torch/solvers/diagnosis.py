"""Find the constraint and the step that stand in the way of a plan."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from nnmpc_torch.compiled.jit import is_compiled
from nnmpc_torch.problem import HARD, TERMINAL_SET, Problem
from nnmpc_torch.problem.stages import TOLERANCE, Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.branch_and_bound.anytime import AnytimeSolver
from nnmpc_torch.solvers.branch_and_bound.search import branch_and_bound
from nnmpc_torch.support.checks import Array


def compile_kernels(setup: Setup, stages: Stages) -> None:
    """Have the search ready, so that a loop does not wait for the compiler when a solve fails."""
    if not is_compiled(branch_and_bound):
        AnytimeSolver(replace(setup, max_nodes=0), stages)


def broken_first_step(stages: Stages, problem: Problem[Array], rollout: Array) -> str | None:
    """Return the name of a hard limit that the state after the first input breaks, if any."""
    zeta = rollout[1]
    excess = np.concatenate([zeta, -zeta, stages.rows @ zeta]) - stages.bound[1]
    for row in np.flatnonzero(excess > 100 * TOLERANCE * stages.scale).tolist():
        general = row - 2 * len(zeta)
        on_state = general < 0 or not stages.rows[general, stages.u :].any()
        if on_state and problem.row_name(1, row) != TERMINAL_SET:
            return problem.row_name(1, row)
    return None


def diagnose(setup: Setup, stages: Stages, problem: Problem[Array], start: Array) -> str:
    """Return a sentence on what stands in the way of a plan, with a remedy.

    Hard rows are put back in time order until no plan is found.
    """
    width = stages.linear.shape[1]
    terminal = np.array([name == TERMINAL_SET for _, name in problem.structure.labels])
    if stages.x:
        upper, lower = stages.bound[0, : 2 * width].reshape(2, -1)[:, stages.u : stages.slack]
        lower = -lower
        previous = start[: stages.x]
        for row in range(2 * width, len(terminal)):
            rate = stages.rows[row - 2 * width]
            least = rate[stages.u : stages.slack] @ (np.clip(previous, lower, upper) - previous)
            if rate[: stages.x].any() and least > stages.bound[0, row]:
                return (
                    f"At step 0, {problem.row_name(0, row)} keeps the input from getting back "
                    "within its limits. Check previous_input."
                )
    hard = [
        (k, row)
        for k, row in np.argwhere(np.isfinite(stages.bound) & (stages.kinds == HARD)).tolist()
        if not stages.slack <= row - width < stages.f
    ]
    hard.sort(key=lambda entry: terminal[entry[1]])
    # Any plan will do, so any gap will.
    solver = AnytimeSolver(
        replace(setup, gap=2.0, max_nodes=None, max_iterations=None, timed=False), stages
    )

    def fails(count: int) -> bool:
        bound = stages.bound.copy()
        for k, row in hard[count:]:
            bound[k, row] = np.inf
        return solver.solve(stages.but(bound=bound), start, False, np.inf).plan is None

    count = bisect_left(range(len(hard) + 1), True, key=fails)
    if count > len(hard):
        return "A plan exists. Raise time_limit or max_iterations, or use the anytime method."
    if count == 0:
        return "The model's prediction is not finite from this state. Check the state's units."
    step, row = hard[count - 1]
    if not terminal[row]:
        return (
            f"At step {step}, {problem.row_name(step, row)} cannot be kept. Start further inside "
            "the limits, widen them, or make the state limits soft with soft=."
        )
    limits = np.where(terminal, np.inf, stages.bound[-1])
    advice = _suggest_horizon(setup, stages, limits, start)
    return f"The terminal set is out of reach in {step} steps. {advice}"


def _suggest_horizon(setup: Setup, stages: Stages, limits: Array, start: Array) -> str:
    """Return advice with the shortest horizon that is found to reach the terminal set."""

    def reaches(horizon: int) -> bool:
        order = np.minimum(np.arange(horizon + 1), len(stages.bound) - 2)
        order[-1] = -1
        bound = stages.bound[order]
        # A horizon of 1 has no middle stage: that takes the first's rows and the last's limits.
        bound[1:-1] = np.minimum(bound[1:-1], limits)
        weights = np.minimum(order, len(stages.weight) - 2)
        longer = stages.but(
            bound=bound,
            held=stages.held if stages.held < len(stages.bias) else horizon,
            weight=stages.weight[weights],
            reference=stages.reference[order],
            linear=stages.linear[order],
            offset=stages.offset[order[:-1]],
            bias=stages.bias[order[:-1]],
        )
        # With no nodes this is `local`, but its kernel is compiled already.
        solver = AnytimeSolver(replace(setup, max_nodes=0, max_iterations=None), longer)
        return solver.solve(longer, start, False, np.inf).plan is not None

    low = high = len(stages.bound) - 1
    while high < settings.DIAGNOSIS_LONGEST_HORIZON:
        low, high = high, min(2 * high, settings.DIAGNOSIS_LONGEST_HORIZON)
        if reaches(high):
            horizon = bisect_left(range(high), True, lo=low + 1, key=reaches)
            return f'Try horizon={horizon}, which reaches it, or terminal="none".'
    return f'No horizon up to {high} was found to reach it; try terminal="none".'
