"""`python -m benchmarks.peers.acados_search` prints the fastest tuning of acados for each problem.

A tuning must do as well as an exactly solved QP: it has the same closed-loop cost and a plan at
every step, and its plans break limits by hardly more.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import chain, product
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.against_acados import chains, real_time_problems
from benchmarks.peers.acados import Acados, Tuning, installed
from benchmarks.peers.statement import Statement
from benchmarks.problems import Problem
from benchmarks.timing import score, time_steps
from nnmpc_torch.plants import Unicycle
from nnmpc_torch.support.checks import Array

_SAME_COST = 1.001
_MORE_VIOLATION, _SMALL_VIOLATION = 1.5, 1e-4  # a factor, and an allowance in the limits' units
_GAIN = 0.98  # a tuning replaces the best so far if it takes at most this share of its time
_SECONDS = 0.3  # for which two tunings are compared
_MOST_CONDENSED = 200  # inputs over the horizon; beyond, a dense QP is many times slower
_DAMPINGS = 0.0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1.0
_CHOICES: dict[str, tuple[Any, ...]] = {
    "mode": ("SPEED_ABS", "SPEED", "BALANCE"),
    "tolerance": (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
    "barrier": (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3),
    "block": (1, 2, 3, 4, 5, 7, 10, 20),
    "warm_start": (0, 1, 2),
    "square_root": (False, True),
    "cold": ("present", "target"),
}


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._statement = problem, Statement.of(problem)
        exact = Tuning(mode="BALANCE", tolerance=1e-8)
        dampings = _DAMPINGS if isinstance(problem.plant, Unicycle) else (0.0,)
        candidates = [
            replace(exact, damping=damping, cold=cold)
            for damping, cold in product(dampings, _CHOICES["cold"])
        ]
        scores = {tuning: score(self._peer(tuning), problem) for tuning in candidates}
        self._exact = min(scores, key=lambda tuning: scores[tuning].cost)
        self._score = scores[self._exact]

    def best(self) -> Tuning:
        model, N = self._statement.model, self._statement.horizon
        solvers: list[Any] = ["partial HPIPM"]
        if model.m * N <= _MOST_CONDENSED:
            solvers += ["full HPIPM", *installed().optional_solvers]
        best, *others = (self._descend(replace(self._exact, qp=qp)) for qp in solvers)
        for other in others:
            best = other if self._beats(other, best) else best
        return best

    def _descend(self, best: Tuning) -> Tuning:
        """Try each value of one option after another, and then do so again."""
        for _, name in product(range(2), _CHOICES):
            for candidate in self._neighbours(best, name):
                best = candidate if self._beats(candidate, best) else best
        return best

    def _neighbours(self, tuning: Tuning, name: str) -> Iterator[Tuning]:
        choices = _CHOICES[name]
        if name == "block" and tuning.qp != "partial HPIPM":
            return
        if "HPIPM" not in tuning.qp:
            if name in ("mode", "tolerance", "barrier"):
                return
            choices = (0, 1) if name == "warm_start" else choices  # 2 assumes constant matrices
        yield from (replace(tuning, **{name: v}) for v in choices if v != getattr(tuning, name))

    def _beats(self, candidate: Tuning, best: Tuning) -> bool:
        peers = self._peer(candidate), self._peer(best)
        repeats, end = list[list[Array]](), perf_counter() + _SECONDS
        while not repeats or perf_counter() < end:
            repeats.append([time_steps(peer, self._problem) for peer in peers])
        own, other = np.median(np.min(repeats, axis=0), axis=(1, 2))
        return bool(own < _GAIN * other) and self._behaves(candidate)

    def _behaves(self, tuning: Tuning) -> bool:
        found = score(self._peer(tuning), self._problem)
        most = _MORE_VIOLATION * self._score.violation + _SMALL_VIOLATION
        is_as_good = found.cost <= _SAME_COST * self._score.cost and found.violation <= most
        return is_as_good and not found.unplanned

    def _peer(self, tuning: Tuning) -> Acados:
        return Acados(self._statement, tuning)


def best_tuning(problem: Problem) -> str:
    """Return the entry for lineup.py."""
    best = _Search(problem).best()
    values = {entry.name: (getattr(best, entry.name), entry.default) for entry in fields(best)}
    given = (f"{name}={value!r}" for name, (value, default) in values.items() if value != default)
    return f"{problem.label!r}: Tuning({', '.join(given)}),"


if __name__ == "__main__":
    for searched in chain(real_time_problems(), chains()):
        print(best_tuning(searched), flush=True)
