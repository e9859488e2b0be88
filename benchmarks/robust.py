"""Whether a tube keeps the limits under errors, and what it costs in time and in control."""

from __future__ import annotations

import copy
from dataclasses import replace
from itertools import cycle, product

import numpy as np

import nnmpc_torch as nm
from benchmarks import problems
from benchmarks.problems import Problem
from benchmarks.tables import markdown, ms, rounded
from benchmarks.timing import Ours, race, score
from nnmpc_torch.support.checks import Array

_LOOPS = {"local": 1000, "anytime": 100}
_STEPS, _ROUNDING = 40, 1e-9
_ERRORS = ("random", "constant", "corners", "worst")


def robust_loops() -> str:
    pendulum, tank = problems.pendulum(horizon=10), problems.tank()
    settings = [
        # With an upper limit lowered; the size of the errors; and the box of the starts.
        (_limited(pendulum, 1, 1.0), [0.002, 0.03], nm.Box([-0.1, -0.5], [0.5, 0.8])),
        (_limited(tank, 3, 2.6), [0.02] * 4, nm.Box([8, 9, 1, 1], [12, 12, 2, 2.4])),
    ]
    rows = []
    for problem, size, starts in settings:
        box = nm.Box(np.negative(size), size)
        for method, count in _LOOPS.items():
            mpc = problem.controller(method, terminal="local", uncertainty=box)
            nominal = problem.controller(method, terminal="local")
            rows.append([problem.label, f"`{method}`", *_loops(mpc, nominal, box, starts, count)])
    header = "Problem", "Method", "Loops", "Starts refused", "Limit broken", "Plan lost"
    return markdown([*header, "Nominal: limit broken", "Plan lost", "Worst excess"], rows)


def _limited(problem: Problem, state: int, upper: float) -> Problem:
    model = copy.deepcopy(problem.model)
    model.x_upper[state] = upper
    return replace(problem, model=model)


def _loops(
    robust: nm.MPC, nominal: nm.MPC, box: nm.Box, starts: nm.Box, count: int
) -> list[object]:
    """A start that the robust controller refuses is drawn again."""
    rng, kinds, refused = np.random.default_rng(0), cycle(_ERRORS), 0
    found: list[list[tuple[float, bool]]] = []
    while len(found) < count:
        robust.reset()
        if robust.solve(x0 := rng.uniform(*starts.numpy()), throw=False).u is None:
            refused += 1
            continue
        kind, seed = next(kinds), len(found)
        found.append([_disturbed_loop(mpc, box, kind, x0, seed) for mpc in (robust, nominal)])
    excesses, lost = np.transpose(found)
    broken = (excesses > _ROUNDING).sum(axis=1)
    counts = [count, refused, broken[0], lost[0].sum(), broken[1], lost[1].sum()]
    return [*(f"{int(value):,}" for value in counts), f"{excesses[1].max():.2g}"]


def _disturbed_loop(
    mpc: nm.MPC, box: nm.Box, kind: str, x0: Array, seed: int
) -> tuple[float, bool]:
    """Return the worst excess over a state's limit, and whether the loop lost its plan."""
    dynamics, rng = mpc.model.snapshot(), np.random.default_rng(seed)
    corners = np.array(list(product(*np.transpose(box.numpy()))))
    constant = rng.choice(corners)

    def excess(states: Array) -> Array:
        return np.maximum(states - dynamics.x_upper, dynamics.x_lower - states)

    def plant(x: Array, u: Array) -> Array:
        predicted = dynamics.step(x, u)
        if kind == "worst":
            relative = excess(predicted + corners) / dynamics.scale[: dynamics.n]
            return predicted + corners[relative.max(axis=1).argmax()]
        if kind == "random":
            return predicted + rng.uniform(*box.numpy())
        return predicted + (constant if kind == "constant" else rng.choice(corners))

    mpc.reset()
    run = nm.simulate(mpc, plant, x0, _STEPS, throw=False)
    return excess(run.states[1:]).max(initial=-np.inf), not run.completed


def robust_price() -> str:
    pendulum = replace(problems.pendulum(horizon=10), steps=20)
    settings = [
        (pendulum, "local", "local"),
        (pendulum, "anytime", "local"),
        (pendulum, "local", "none"),
        (problems.tank(), "local", "local"),
        (problems.quadrotor(), "local", "none"),
    ]
    rows = []
    for problem, method, terminal in settings:
        pair = {
            name: Ours(problem, method, terminal=terminal, uncertainty=uncertainty)
            for name, uncertainty in (("nominal", None), ("robust", "model"))
        }
        nominal, robust = (timing.median for timing in race(pair, problem).values())
        costs = [score(ours, problem).cost for ours in pair.values()]
        change = f"{100 * (costs[1] / costs[0] - 1):+.2f} %".replace("-", "−")
        times = [ms(nominal), ms(robust), f"{rounded(robust / nominal)}×"]
        rows.append([problem.label, f"`{method}`", terminal, *times, change])
    header = "Problem", "Method", "Terminal set", "Nominal, ms", "Robust, ms", "Ratio", "Cost"
    return markdown(header, rows)
