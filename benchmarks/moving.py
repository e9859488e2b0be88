"""What a moving target costs, beside a plain solve in a loop of the same kind."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import nnmpc_torch as nm
from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.tables import markdown, ms, times
from benchmarks.timing import applied, take_turns
from nnmpc_torch.support.checks import Array

_STEPS = 30  # from each start
_NOISE = 1e-3  # the standard deviation of each reading, in halves of its range
_WANDER = 0.02  # how far a reference strays from the usual one, in halves of its range
_SCHEDULE_ROWS = 200


def moving() -> str:
    pendulum, quadrotor, rows = problems.pendulum(), problems.quadrotor(), []
    for problem, method in ((pendulum, "local"), (pendulum, "anytime"), (quadrotor, "local")):
        loops = _Loops(problem, method)
        trials = loops.plain, loops.offset_free, loops.new_references, loops.schedule
        plain, *others = take_turns({trial.__name__: trial for trial in trials}).values()
        multiples = [times(timing.median / plain.median) for timing in others]
        rows.append([problem.label, f"`{method}`", ms(plain.median), *multiples])
    header = ["Problem", "Method", "Plain solve, ms", "Offset-free step", "New reference and solve"]
    return markdown([*header, f"Schedule of {_SCHEDULE_ROWS} rows, per row"], rows)


class _Loops:
    """Each trial returns seconds. No noise or reference is drawn twice, so no cache can serve."""

    def __init__(self, problem: Problem, method: str) -> None:
        self._problem, self._model = problem, problem.model.snapshot()
        self._steady, self._disturbed, self._moved, self._scheduled = (
            problem.controller(method) for _ in range(4)
        )
        self._reference, self._rng = np.asarray(problem.reference), np.random.default_rng(0)

    def plain(self) -> Array:
        mpc = self._steady

        def step(x: Array) -> Array:
            return applied(mpc, mpc.solve(x, throw=False))

        return np.array([self._loop(mpc, x, self._state, step) for x in self._problem.starts])

    def offset_free(self) -> Array:
        mpc = self._disturbed

        def run(start: Array) -> Array:
            loop = nm.OffsetFreeMPC(mpc, start)

            def step(y: Array) -> Array:
                return applied(mpc, loop.solve(y, throw=False))

            return self._loop(mpc, start, lambda x: self._model.C @ self._state(x), step)

        return np.array([run(start) for start in self._problem.starts])

    def new_references(self) -> Array:
        mpc = self._moved

        def read(x: Array) -> tuple[Array, Array]:
            return self._state(x), self._reference + self._stray()

        def step(given: tuple[Array, Array]) -> Array:
            mpc.set_reference(given[1])
            return applied(mpc, mpc.solve(given[0], throw=False))

        return np.array([self._loop(mpc, x, read, step) for x in self._problem.starts])

    def schedule(self) -> Array:
        """`set_schedule` and a solve for each row, all divided by the number of rows."""
        mpc, turns = self._scheduled, np.linspace(0, 2 * np.pi, _SCHEDULE_ROWS)[:, None]
        wave = np.sin(turns) * self._stray() + np.cos(turns) * self._stray()
        rows = self._reference + wave

        def step(x: Array) -> Array:
            return applied(mpc, mpc.solve(x, throw=False))

        started = perf_counter()
        mpc.set_schedule(rows)
        setting = perf_counter() - started
        solving = self._loop(mpc, self._problem.starts[0], self._state, step, _SCHEDULE_ROWS)
        return np.array([(setting + solving.sum()) / _SCHEDULE_ROWS])

    def _loop(
        self,
        mpc: nm.MPC,
        x: Array,
        read: Callable[[Array], Any],
        step: Callable[[Any], Array],
        steps: int = _STEPS,
    ) -> Array:
        mpc.reset()
        seconds = np.empty(steps)
        for index in range(steps):
            given = read(x)
            started = perf_counter()
            u = step(given)
            seconds[index] = perf_counter() - started
            x = self._problem.plant(x, u)
        return seconds

    def _state(self, x: Array) -> Array:
        return self._rng.normal(x, _NOISE * self._model.scale[: len(x)])

    def _stray(self) -> Array:
        return _WANDER * self._rng.uniform(-self._model.output_scale, self._model.output_scale)
