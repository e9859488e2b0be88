"""`elr` against QP solvers that are called directly on the same relaxation."""

from __future__ import annotations

from benchmarks import problems
from benchmarks.peers.relaxed import Osqp, Piqp, RelaxedProgram
from benchmarks.tables import markdown, ms, times, violation
from benchmarks.timing import Ours, Policy, race, score


def relaxation() -> str:
    rows = []
    for problem in (problems.pendulum(), problems.deep_pendulum()):
        program = RelaxedProgram(problem)
        policies: dict[str, Policy] = {
            "`elr`": Ours(problem, "elr"),
            "PIQP": Piqp(program),
            "OSQP": Osqp(program),
        }
        scores = {name: score(policy, problem) for name, policy in policies.items()}
        timings, exact = race(policies, problem), score(Ours(problem), problem).cost
        ours = timings["`elr`"]
        rows += [
            [
                problem.label if own is ours else "",
                name,
                ms(own.median),
                ms(own.worst),
                times(own.median / ours.median),
                f"{scores[name].cost / exact:.4f}",
                violation(scores[name]),
            ]
            for name, own in timings.items()
        ]
    header = ["Problem", "Solver", "Median ms", "Worst ms", "Time over `elr`"]
    return markdown([*header, "Cost over `local`'s", "Plan violation"], rows)
