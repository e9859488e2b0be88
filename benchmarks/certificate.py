"""The gap that `anytime` proves on hard problems, and what its default spends on them."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure

import nnmpc_torch as nm
from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.tables import DOCS, markdown, ms, times
from benchmarks.timing import Ours, race, solutions
from nnmpc_torch.support.checks import Array

_SECONDS = 0.2
_SCIP_FACTOR, _SCIP_STARTS = 100, 3
_LOOP_STEPS, _MOVING_STEPS = 60, 25
_PLOTTED_SECONDS, _PLOTTED_STARTS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6), 5
_DEEP_NETWORKS, _DEEP_SECONDS = ("FC3-50", "FC3-100-rk4"), (0.5, 2.0, 6.0)
_WANTED_GAP, _PATIENCE = 0.1, 15.0  # seconds


def gaps() -> str:
    unicycle = problems.at_random_starts(problems.unicycle())
    few = replace(unicycle, starts=unicycle.starts[:_SCIP_STARTS])
    mpc = unicycle.controller("anytime", time_limit=_SECONDS)
    run = nm.simulate(mpc, unicycle.plant, np.zeros(4), _LOOP_STEPS)
    loop = np.array([solution.gap for solution in run.solutions])
    rows = [
        _cold_row(unicycle, _SECONDS),
        _cold_row(few, _SECONDS),
        _cold_row(few, _SCIP_FACTOR * _SECONDS, "mip"),
        _row(unicycle, f"{_LOOP_STEPS} steps from the origin", "anytime", _SECONDS, loop),
        _row(unicycle, f"its first {_MOVING_STEPS}", "anytime", _SECONDS, loop[:_MOVING_STEPS]),
        _cold_row(problems.at_random_starts(problems.unicycle(20)), 2 * _SECONDS),
        _cold_row(problems.at_random_starts(problems.deep_unicycle()), 0.5),
        _cold_row(problems.silverbox(), 1.0),
        _cold_row(problems.quadrotor(), 1.0),
    ]
    _draw(replace(unicycle, starts=unicycle.starts[:_PLOTTED_STARTS]))
    return markdown(["Problem", "Solves", "Method", "Seconds each", "Median gap", "Worst"], rows)


def deep_gaps() -> str:
    rows = []
    for name in _DEEP_NETWORKS:
        problem = problems.unicycle(network_name=name)
        found = [_cold_gaps(problem, seconds) for seconds in _DEEP_SECONDS]
        figures = [f"{_percent(float(np.median(own)))} / {_percent(own.max())}" for own in found]
        waits = _seconds_to_gap(problem)
        waited = " / ".join(
            f"{wait:.2g}" if np.isfinite(wait) else "not proved"
            for wait in (np.median(waits), waits.max())
        )
        rows.append([problem.label, f"`unicycle-{name}.pth`", *figures, waited])
    header = ["Problem", "Network", *(f"Gap after {seconds:g} s" for seconds in _DEEP_SECONDS)]
    return markdown([*header, f"Seconds to a gap of {_percent(_WANTED_GAP)}"], rows)


def default_effort() -> str:
    rows = []
    for problem in (
        *map(problems.unicycle, (3, 5, 10, 20)),
        problems.deep_unicycle(),
        problems.silverbox(),
        problems.quadrotor(),
    ):
        policies = {method: Ours(problem, method) for method in ("local", "anytime")}
        found = solutions(policies["anytime"], problem)
        proved = np.mean([solution.status == "optimal" for solution in found])
        local, anytime = race(policies, problem, rounds=2).values()
        ratios = times(anytime.median / local.median), times(anytime.worst / local.worst)
        rows.append([problem.label, f"{100 * proved:.0f} %", ms(local.median), *ratios])
    header = [
        "Problem",
        "Steps proved",
        "`local`, median ms",
        "`anytime` over it",
        "The same, worst step",
    ]
    return markdown(header, rows)


def _cold_gaps(problem: Problem, seconds: float, method: str = "anytime") -> Array:
    options = {"solver": "scip", "bounds": "reachable"} if method == "mip" else {}
    mpc, found = problem.controller(method, time_limit=seconds, **options), []
    for start in problem.starts:
        mpc.reset()
        found.append(mpc.solve(start).gap)
    return np.array(found)


def _seconds_to_gap(problem: Problem) -> Array:
    """Return the time of each cold solve that stops at the wanted gap; inf if it gave up."""
    mpc, seconds = problem.controller("anytime", gap=_WANTED_GAP, time_limit=_PATIENCE), []
    for start in problem.starts:
        mpc.reset()
        started = perf_counter()
        is_proved = mpc.solve(start).status == "optimal"
        seconds.append(perf_counter() - started if is_proved else np.inf)
    return np.array(seconds)


def _cold_row(problem: Problem, seconds: float, method: str = "anytime") -> list[str]:
    found = _cold_gaps(problem, seconds, method)
    return _row(problem, f"{len(found)} cold", method, seconds, found)


def _row(problem: Problem, solves: str, method: str, seconds: float, found: Array) -> list[str]:
    name = "SCIP" if method == "mip" else f"`{method}`"
    figures = _percent(float(np.median(found))), _percent(found.max())
    return [problem.label, solves, name, f"{seconds:g}", *figures]


def _percent(fraction: float) -> str:
    return f"{float(f'{100 * fraction:.2g}'):g} %"


def _draw(problem: Problem) -> None:
    found = 100 * np.array([_cold_gaps(problem, seconds) for seconds in _PLOTTED_SECONDS])
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(_PLOTTED_SECONDS, found.min(1), found.max(1), alpha=0.25, label="range")
    axes.loglog(_PLOTTED_SECONDS, np.median(found, axis=1), marker="o", label="median")
    axes.set(xlabel="time_limit (s)", ylabel="proved gap (%)")
    axes.set_title(f"{problem.label}: {len(problem.starts)} cold starts")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(DOCS / "images" / "gap.png", dpi=90)
