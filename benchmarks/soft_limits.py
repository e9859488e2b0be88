"""What soft limits cost beside hard ones, when they are far away and when they are broken."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.tables import markdown, ms, rounded
from benchmarks.timing import Ours, race, solutions

_ROUNDS = 3
_BROKEN = 1e-6  # the least excess that counts, in typical sizes of the state


def soft() -> str:
    rows = []
    for (far, broken), method in product(_pairs(), ("local", "anytime")):
        variants = {"hard": problems.with_hard_limits(far), "far": far, "broken": broken}
        policies = {name: Ours(problem, method) for name, problem in variants.items()}
        hard, *others = race(policies, far, _ROUNDS).values()
        ratios = [
            f"{rounded(own.median / hard.median)}× / {rounded(own.worst / hard.worst)}×"
            for own in others
        ]
        share = f"{100 * _share_broken(policies['broken'], broken):.0f} %"
        rows.append(
            [far.label, f"`{method}`", f"{ms(hard.median)} / {ms(hard.worst)}", *ratios, share]
        )
    header = ["Problem", "Method", "Hard, ms", "Soft and far", "Soft and broken"]
    return markdown([*header, "Plans that break a limit"], rows)


def _pairs() -> Iterator[tuple[Problem, Problem]]:
    """The two of a pair have the same plant and starts."""
    yield problems.log_controller(), problems.log_controller(broken=True)
    yield problems.soft_chain(), problems.soft_chain(broken=True)


def _share_broken(ours: Ours, problem: Problem) -> float:
    assert problem.x_bounds is not None
    lower, upper = problem.x_bounds.numpy()
    plans = np.array([s.states[1:] for s in solutions(ours, problem) if s.states is not None])
    excess = np.maximum(plans - upper, lower - plans) / problem.model.snapshot().scale[: len(lower)]
    return float(np.mean(excess.max(axis=(1, 2)) > _BROKEN))
