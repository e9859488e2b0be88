"""How time grows with the horizon and with the network."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

from benchmarks import problems
from benchmarks.tables import markdown, ms, rounded, times
from benchmarks.timing import Ours, race, score, solutions

_HORIZONS = 20, 50, 100, 200
_CAP = 1
_LARGE = ((64, 64), 50), ((256, 256, 256), 10), ((256, 256, 256), 50)


def horizon() -> str:
    rows = []
    for problem, cap in product((problems.pendulum(), problems.quadrotor()), (_CAP, None)):
        policies = {
            str(N): Ours(replace(problem, horizon=N), max_iterations=cap) for N in _HORIZONS
        }
        costs = [score(policy, problem).cost for policy in policies.values()]
        timings = list(race(policies, problem).values())
        rows += [
            [
                *((problem.name, cap or "none") if timing is timings[0] else ("", "")),
                N,
                times(timing.median / timings[0].median),
                rounded(1e6 * timing.median / N),
                rounded(1e6 * timing.worst / N),
                f"{cost / costs[0]:.4f}",
            ]
            for N, timing, cost in zip(_HORIZONS, timings, costs, strict=True)
        ]
    header = ["Problem", "`max_iterations`", "N", f"Time over N = {_HORIZONS[0]}"]
    header += ["Median µs per stage", "Worst µs per stage", f"Cost over N = {_HORIZONS[0]}"]
    return markdown(header, rows)


def large() -> str:
    rows = []
    for hidden, N in _LARGE:
        problem = problems.pendulum(hidden, N)
        policies = {method: Ours(problem, method) for method in ("local", "anytime")}
        gap = max(solution.gap or 0 for solution in solutions(policies["anytime"], problem))
        timings = race(policies, problem).values()
        figures = [ms(seconds) for own in timings for seconds in (own.median, own.worst)]
        rows.append([problem.label, *figures, f"{gap:.1e}"])
    header = ["Problem", "`local` median ms", "Worst ms", "`anytime` median ms", "Worst ms"]
    return markdown([*header, "Worst gap"], rows)
