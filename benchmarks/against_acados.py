"""`local` against acados: on the real-time problems, and as limits bind and sizes grow."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks import problems
from benchmarks.peers import lineup
from benchmarks.peers.acados import installed
from benchmarks.problems import MissingDataError, Problem
from benchmarks.tables import markdown, ms, times, violation
from benchmarks.timing import CAPS, SAME_COST, Ours, Policy, Score, Timing, race, score, solutions

_ROUNDS, _CHAIN_ROUNDS = 7, 3
_SHORT, _LONG = (12, 20), (12, 200)  # as (n, N)
_SIZES = _SHORT, (12, 50), (12, 100), _LONG, (24, 20), (48, 20), (96, 20), (48, 100)
_AT_LIMIT = 1e-6  # in halves of an input's range


def real_time_problems() -> Iterator[Problem]:
    yield problems.pendulum()
    try:
        yield problems.at_random_starts(problems.unicycle())
    except MissingDataError as error:
        print(f"The unicycle is left out. {error}")
    yield problems.quadrotor()
    yield problems.arm()


def chains() -> Iterator[Problem]:
    for saturated, size in product((False, True), _SIZES):
        yield problems.chain(*size, saturated=saturated)


def acados() -> str:
    rows, peer_name = list[list[str]](), installed().name
    for problem in real_time_problems():
        peer = lineup.acados(problem)
        rival = score(peer, problem)
        cap, capped, capped_score = _least_cap(problem, rival)
        name, uncapped = f"`local`, `max_iterations={cap}`", Ours(problem)
        policies: dict[str, Policy] = {name: capped, "`local`": uncapped, peer_name: peer}
        scores = capped_score, score(uncapped, problem), rival
        timings = race(policies, problem, _ROUNDS)
        for (row, timing), own in zip(timings.items(), scores, strict=True):
            label = problem.label if row == name else ""
            figures = ms(timing.median), ms(timing.worst), *_speeds(timing, timings[peer_name])
            rows.append([label, row, *figures, _relative_cost(own, rival), violation(own)])
    header = ["Problem", "Controller", "Median ms", "Worst ms", "Speed, median", "Speed, worst"]
    return markdown([*header, "Cost", "Plan violation"], rows)


def saturation() -> str:
    rows, medians, peer_name = [], [], installed().name
    for problem in chains():
        peer = lineup.acados(problem)
        rival = score(peer, problem)
        cap, capped, own = _least_cap(problem, rival)
        ours, theirs = race({"ours": capped, "acados": peer}, problem, _CHAIN_ROUNDS).values()
        medians.append((ours.median, theirs.median))
        rows.append(
            [
                problem.label,
                f"{100 * _share_at_limit(capped, problem):.0f} %",
                cap,
                *(f"{ms(timing.median)} / {ms(timing.worst)}" for timing in (ours, theirs)),
                *_speeds(ours, theirs),
                _relative_cost(own, rival),
                violation(own),
            ]
        )
    by_size = np.reshape(medians, (2, len(_SIZES), 2))
    free, saturated = by_size[:, _SIZES.index(_LONG)] / by_size[:, _SIZES.index(_SHORT)]
    growth = (
        f"From N = {_SHORT[1]} to {_LONG[1]}, our median step grows {times(free[0])} without "
        f"saturation and {times(saturated[0])} with it. That of acados grows {times(free[1])} and "
        f"{times(saturated[1])}."
    )
    header = ["Problem", "Inputs at a limit", "`max_iterations`", "Our median / worst ms"]
    header += [f"Those of {peer_name}", "Speed, median", "Speed, worst"]
    return f"{markdown([*header, 'Cost', 'Our plan violation'], rows)}\n\n{growth}"


def _least_cap(problem: Problem, rival: Score) -> tuple[int, Ours, Score]:
    """Return the least cap whose cost is as good as the rival's, or else the cheapest cap."""
    tried = []
    for cap in CAPS:
        ours = Ours(problem, max_iterations=cap)
        own = score(ours, problem)
        if own.cost <= SAME_COST * rival.cost:
            return cap, ours, own
        tried.append((cap, ours, own))
    return min(tried, key=lambda entry: entry[2].cost)


def _share_at_limit(ours: Ours, problem: Problem) -> float:
    """Return the share of the planned inputs that are at a limit, in the median step."""
    model = problem.model.snapshot()
    plans = np.array([s.inputs for s in solutions(ours, problem) if s.inputs is not None])
    room = np.minimum(model.u_upper - plans, plans - model.u_lower) / model.scale[model.n :]
    return float(np.median(np.mean(room < _AT_LIMIT, axis=(1, 2))))


def _speeds(own: Timing, rival: Timing) -> tuple[str, str]:
    """With two decimals, since these ratios are near 1."""
    return f"{rival.median / own.median:.2f}×", f"{rival.worst / own.worst:.2f}×"


def _relative_cost(own: Score, rival: Score) -> str:
    ratio = own.cost / rival.cost
    return f"{ratio:.4f}" + ("" if ratio <= SAME_COST else ", not within 1 %")
