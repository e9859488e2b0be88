"""The search for the global optimum, against SCIP."""

from __future__ import annotations

import numpy as np

from benchmarks import problems
from benchmarks.tables import markdown, ms, times
from benchmarks.timing import Ours, race, solutions

_PAPER_SETTINGS = [
    *(((width,), 1) for width in (10, 20, 50, 100, 200)),
    *(((10,) * depth, 1) for depth in (2, 4, 5)),
    *(((50,), horizon) for horizon in (2, 3, 4, 5)),
]


def exact() -> str:
    rows = []
    for hidden, horizon in _PAPER_SETTINGS:
        problem = problems.pendulum(hidden, horizon)
        ours = Ours(problem, "anytime")
        rivals = {b: Ours(problem, "mip", solver="scip", bounds=b) for b in ("crown", "reachable")}
        found = solutions(ours, problem)
        costs = [[s.cost for s in own] for own in (found, solutions(rivals["crown"], problem))]
        total, proved = np.sum(np.array(costs, dtype=float), axis=1)
        if any(s.status != "optimal" for s in found) or not abs(total / proved - 1) <= 1e-3:
            raise AssertionError(f"anytime and SCIP disagree on {problem.label}.")
        anytime, *others = race({"ours": ours, **rivals}, problem, rounds=1).values()
        scip = min(others, key=lambda timing: timing.median)
        ratios = times(scip.median / anytime.median), times(scip.worst / anytime.worst)
        nodes = max(solution.nodes for solution in found)
        rows.append([problem.label, ms(scip.median), ms(scip.worst), *ratios, nodes])
    header = ["Problem", "SCIP median ms", "Worst ms", "Over `anytime`, median", "Worst"]
    return markdown([*header, "Most nodes of `anytime`"], rows)
