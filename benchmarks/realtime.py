"""`local` against real-time solvers: time, closed-loop cost, and whether the plans hold."""

from __future__ import annotations

from collections.abc import Mapping

from benchmarks import problems
from benchmarks.peers.lineup import all_peers, rti_peers
from benchmarks.problems import MissingDataError, Problem
from benchmarks.tables import markdown, ms, times, violation
from benchmarks.timing import CAPS, SAME_COST, Ours, Policy, Score, race, score

_ROUNDS = 25  # with five, one slow spell of the machine moves a ratio by a quarter


def realtime() -> str:
    rows, remarks = [], []
    for make in problems.PROBLEMS:
        try:
            own_rows, own_remarks = _contest(make())
        except MissingDataError as error:
            print(f"The {make.__name__} is left out. {error}")
            continue
        rows += own_rows
        remarks += own_remarks
    header = ["Problem", "Controller", "Median ms", "Worst ms", "Speed, median", "Speed, worst"]
    table = markdown([*header, "Cost", "Plan violation"], rows)
    return "\n\n".join([table, *remarks])


def unicycle_starts() -> str:
    problem = problems.at_random_starts(problems.unicycle())
    policies = {"`local`": Ours(problem), **_capped(problem), **rti_peers(problem)}
    scores = {name: score(policy, problem) for name, policy in policies.items()}
    ours = scores["`local`"].cost
    rows = [
        [name, f"{s.cost:,.1f}", f"{s.cost / ours:.4f}", violation(s)] for name, s in scores.items()
    ]
    return markdown(["Controller", "Total cost", "Over `local`'s", "Plan violation"], rows)


def _capped(problem: Problem) -> dict[str, Policy]:
    return {f"`local`, `max_iterations={cap}`": Ours(problem, max_iterations=cap) for cap in CAPS}


def _contest(problem: Problem) -> tuple[list[list[str]], list[str]]:
    """One problem's rows, and a remark wherever the rule found no match."""
    peers, capped = all_peers(problem), _capped(problem)
    defaults = {f"`{method}`": Ours(problem, method) for method in ("local", "anytime")}
    policies = {**capped, **defaults, **peers}
    scores = {name: score(policy, problem) for name, policy in policies.items()}
    timings = race(policies, problem, _ROUNDS)
    best, remarks = min(scores[name].cost for name in (*defaults, *peers)), []

    by_speed = sorted(peers, key=lambda name: timings[name].median)
    strongest, matched = _first_within({name: scores[name] for name in by_speed}, best)
    if not matched:
        remarks.append(
            f"{problem.label}: no peer's cost is within 1 % of the best, so the peer with the "
            "least cost counts as the strongest."
        )
    cap, matched = _first_within({name: scores[name] for name in capped}, scores[strongest].cost)
    if not matched:
        remarks.append(
            f"{problem.label}: no cap comes within 1 % of the strongest peer's cost, so the cap "
            "with the least cost is shown."
        )
    rival, rows = timings[strongest], list[list[str]]()
    for name in (cap, *defaults, *by_speed):
        own = timings[name]
        rows.append(
            [
                "" if rows else problem.label,
                f"**{name}**" if name == strongest else name,
                ms(own.median),
                ms(own.worst),
                times(rival.median / own.median),
                times(rival.worst / own.worst),
                f"{scores[name].cost / best:.4f}",
                violation(scores[name]),
            ]
        )
    return rows, remarks


def _first_within(scores: Mapping[str, Score], cost: float) -> tuple[str, bool]:
    """The first name whose cost is as good as `cost`, and true; or else the cheapest, and false."""
    good = [name for name, own in scores.items() if own.cost <= SAME_COST * cost]
    return (good[0], True) if good else (min(scores, key=lambda name: scores[name].cost), False)
