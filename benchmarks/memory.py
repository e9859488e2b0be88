"""Whether resident memory grows over a long loop."""

from __future__ import annotations

import numpy as np
import psutil

import nnmpc_torch as nm
from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.tables import markdown
from benchmarks.timing import applied

_WARM_UP, _STEPS = 1000, 30_000
_KICK_EVERY = 10  # steps, so that the loop never settles
_NOISE = 1e-3  # on each output of the offset-free loop


def memory() -> str:
    pendulum, quadrotor = problems.pendulum(), problems.quadrotor()
    methods = "anytime", "local", "elr", "lr"
    rows = [[pendulum.label, f"`{method}`", _kicked(pendulum, method)] for method in methods]
    rows.append([pendulum.label, "`local`, offset-free", _offset_free(pendulum)])
    rows.append([quadrotor.label, "`local`", _kicked(quadrotor, "local")])
    return markdown(["Problem", "Method", f"Growth over {_STEPS:,} steps, KiB"], rows)


def _kicked(problem: Problem, method: str) -> int:
    mpc, model = problem.controller(method), problem.model.snapshot()
    for step in range(-_WARM_UP, _STEPS):
        if step == 0:
            before = _resident()
        if step % _KICK_EVERY == 0:
            x = problem.starts[step // _KICK_EVERY % len(problem.starts)]
        x = model.step(x, applied(mpc, mpc.solve(x, throw=False)))
    return _resident() - before


def _offset_free(problem: Problem) -> int:
    """Noise gives it a new disturbance and a new target at every step."""
    x, model, rng = problem.starts[0], problem.model.snapshot(), np.random.default_rng(0)
    loop = nm.OffsetFreeMPC(problem.controller(), x)
    for step in range(-_WARM_UP, _STEPS):
        if step == 0:
            before = _resident()
        solution = loop.solve(rng.normal(model.C @ x, _NOISE), throw=False)
        x = model.step(x, applied(loop.mpc, solution))
    return _resident() - before


def _resident() -> int:
    return psutil.Process().memory_info().rss // 1024
