"""The search for the global optimum: against SCIP, and where it is hard."""

from __future__ import annotations

import numpy as np

import nnmpc_torch as nm
from benchmarks import problems
from benchmarks.tables import markdown, ms, times
from benchmarks.timing import Ours, race, solutions

_PAPER_SETTINGS = [
    *(((width,), 1) for width in (10, 20, 50, 100, 200)),
    *(((10,) * depth, 1) for depth in (2, 4, 5)),
    *(((50,), horizon) for horizon in (2, 3, 4, 5)),
]
# (horizon, nodes, seconds)
_BUDGETS = (2, 3000, None), (3, 3000, None), (5, 3000, None), (10, None, None), (10, 10**6, 0.02)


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


def unicycle() -> str:
    rows = []
    for horizon, nodes, seconds in _BUDGETS:
        problem = problems.unicycle(horizon)
        mpc = problem.controller("anytime", max_nodes=nodes, time_limit=seconds)
        run = nm.simulate(mpc, problem.plant, np.zeros(4), 60)
        gaps = [solution.gap or 0.0 for solution in run.solutions]
        budget = f"{seconds} s" if seconds else f"{nodes:,} nodes" if nodes else "default"
        error = np.linalg.norm(run.outputs[-1] - [3, 2])
        percent = (f"{100 * gap:.2g} %" for gap in (gaps[0], np.median(gaps)))
        rows.append([horizon, budget, *percent, ms(run.solve_times.max()), f"{error:.3f}"])
    return markdown(
        ["N", "Budget", "Gap at the origin", "Median gap", "Worst ms", "Final error, m"], rows
    )
