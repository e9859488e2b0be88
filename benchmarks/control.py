"""Each method beside its peers, over closed-loop transients."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

from benchmarks.peers import Ipopt, PlainCvxpy, Sampling
from benchmarks.pendulum import (
    BASELINES,
    Ours,
    Policy,
    Timing,
    controller,
    run_transients,
    size,
    trained,
)
from benchmarks.tables import markdown, ms, times

PAPER_SETTINGS = [
    *(((width,), 1) for width in (10, 20, 50, 100, 200)),
    *(((10,) * depth, 1) for depth in (2, 4, 5)),
    *(((50,), horizon) for horizon in (2, 3, 4, 5)),
]


def peers() -> str:
    rows = []
    for hidden, horizon in BASELINES:
        model = trained(hidden)
        mpc = controller(model, horizon, "anytime")
        best = run_transients(Ours(model, horizon, "anytime"), mpc.target, 1).cost
        ipopts = [partial(Ipopt, mpc, *s) for s in product(("SX", "MX"), (5, 10, 30))]
        samplers = [
            partial(Sampling, mpc, *s) for s in product((256, 2048), (1.0, 4.0), (10.0, 300.0))
        ]
        makers: dict[str, Callable[[], Policy]] = {
            **{
                f"`{m}`": partial(Ours, model, horizon, m)
                for m in ("anytime", "local", "elr", "lr")
            },
            "cvxpy + Clarabel (eLR)": partial(PlainCvxpy, mpc),
            "CasADi + IPOPT": _tuned(ipopts, mpc.target, 1.0001 * best),
            "pytorch-mppi": _tuned(samplers, mpc.target, 1.01 * best),
        }
        policies, set_up = {}, {}
        for name, make in makers.items():
            make()  # the first one loads libraries
            started = time.perf_counter()
            policies[name] = make()
            set_up[name] = time.perf_counter() - started
        timings = _interleaved(policies, mpc.target)
        for name, timing in timings.items():
            rival = "`elr`" if "eLR" in name else "`local`"
            ratio = (
                "" if name[0] == "`" else f"{times(timing.median / timings[rival].median)} {rival}"
            )
            figures = ms(timing.median), ms(timing.worst), ratio, f"{timing.cost / best:.4f}"
            rows.append(
                [size(hidden, horizon), name, *figures, f"{timing.violation:.0e}", ms(set_up[name])]
            )
    header = [
        "Network",
        "Controller",
        "Median ms",
        "Worst ms",
        "Time over ours",
        "Cost",
        "Violation",
        "Set-up ms",
    ]
    return markdown(header, rows).replace("0e+00", "0")


def exact() -> str:
    rows = []
    for hidden, horizon in PAPER_SETTINGS:
        model = trained(hidden)
        ours = Ours(model, horizon, "anytime")
        target = ours.mpc.target
        timings = _interleaved({"ours": ours, "cvxpy": PlainCvxpy(ours.mpc)}, target)
        rivals = [
            Ours(model, horizon, "mip", solver="scip", bounds=b) for b in ("crown", "reachable")
        ]
        scip = min((run_transients(rival, target, 1) for rival in rivals), key=lambda t: t.median)
        anytime = timings["ours"]
        if (
            any(s.status != "optimal" for s in ours.solutions)
            or abs(anytime.cost / scip.cost - 1) > 1e-3
        ):
            raise AssertionError(f"anytime and SCIP disagree at {size(hidden, horizon)}.")
        nodes = max(solution.nodes for solution in ours.solutions)
        figures = ms(anytime.median), ms(anytime.worst), nodes, ms(scip.median), ms(scip.worst)
        rows.append(
            [
                size(hidden, horizon),
                *figures,
                times(scip.median / anytime.median),
                ms(timings["cvxpy"].median),
            ]
        )
    header = [
        "Network",
        "`anytime` median ms",
        "Worst ms",
        "Most nodes",
        "SCIP median ms",
        "Worst ms",
        "SCIP over `anytime`",
        "cvxpy eLR median ms",
    ]
    return markdown(header, rows)


def _tuned(
    makers: Sequence[Callable[[], Policy]], target: Any, good: float
) -> Callable[[], Policy]:
    """The fastest setting that reaches the cost `good`, or else the one with the least cost."""
    results = [(run_transients(make(), target, 2), make) for make in makers]
    return min(results, key=lambda pair: (max(pair[0].cost, good), pair[0].median))[1]


def _interleaved(policies: dict[str, Any], target: Any, rounds: int = 5) -> dict[str, Timing]:
    """They take turns and each keeps its best round, so a slow spell favours none."""
    rounds_of: dict[str, list[Timing]] = {name: [] for name in policies}
    for _, (name, policy) in product(range(rounds), policies.items()):
        rounds_of[name].append(run_transients(policy, target, 3))
    return {name: min(found, key=lambda t: t.median) for name, found in rounds_of.items()}
