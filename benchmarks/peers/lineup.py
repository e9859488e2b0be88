"""Each peer's settings for each problem: the fastest found that keep the closed-loop cost."""

from __future__ import annotations

from dataclasses import dataclass, replace

from benchmarks.peers.acados import Acados, Tuning, installed
from benchmarks.peers.statement import Effort, Statement
from benchmarks.problems import Problem
from benchmarks.timing import Policy
from nnmpc_torch.plants import Pendulum, Quadrotor, Unicycle


@dataclass(frozen=True)
class _Settings:
    rti: tuple[Effort, ...]
    sqp: Effort
    qp: str
    fatrop: Effort


# At rest the unicycle's linearisation cannot move sideways, so full steps lead it astray.
_DAMPED = Effort(damping=0.3, cold="target")
_SETTINGS = {
    Pendulum: _Settings((Effort(),), Effort(iterations=3), "daqp", Effort(iterations=10)),
    Unicycle: _Settings(
        (replace(_DAMPED, damping=0.5), replace(_DAMPED, iterations=2, damping=0.7)),
        replace(_DAMPED, iterations=3),
        "daqp",
        replace(_DAMPED, iterations=5),
    ),
    Quadrotor: _Settings(
        (Effort(cold="target"),), Effort(iterations=3), "hpipm", Effort(iterations=5)
    ),
}


# The fastest that acados_search.py found, or that beat it among other problems' winners.
_FAST = Tuning(mode="SPEED_ABS", tolerance=1e-2, cold="target")
_FREE, _SATURATED = replace(_FAST, tolerance=0.1, warm_start=2), replace(_FAST, tolerance=1e-3)
_CLASSICAL = replace(_FAST, square_root=False, cold="present")
_ACADOS = {
    "Pendulum 50, N = 5": replace(_FAST, qp="full HPIPM", tolerance=0.1, warm_start=1),
    "Unicycle 50, N = 10": replace(_CLASSICAL, block=10, tolerance=1e-4, barrier=1e-3, damping=0.5),
    "Quadrotor 128 × 128, N = 20": replace(_FAST, square_root=False),
    "Arm, tanh 256 × 256, N = 30": replace(_CLASSICAL, block=3, barrier=10.0),
    "Pendulum 64 × 64, N = 10": replace(
        _FAST, tolerance=0.1, barrier=10.0, warm_start=1, cold="present"
    ),
    "Saturated chain, n = 12, N = 50": replace(_SATURATED, block=2),
    "Saturated chain, n = 12, N = 100": replace(_FAST, warm_start=1),
    "Saturated chain, n = 12, N = 200": replace(_FAST, warm_start=1),
    "Saturated chain, n = 24, N = 20": replace(_FAST, barrier=0.1, warm_start=1),
    "Saturated chain, n = 96, N = 20": replace(_SATURATED, barrier=0.1),
    "Saturated chain": _SATURATED,
    "Chain": _FREE,
}


def acados(problem: Problem) -> Acados:
    """Use the first tuning whose key starts the problem's label, or else the default."""
    label = f"{problem.label},"
    tunings = (tuning for start, tuning in _ACADOS.items() if label.startswith(f"{start},"))
    return Acados(Statement.of(problem), next(tunings, Tuning()))


def rti_peers(problem: Problem) -> dict[str, Policy]:
    # CasADi is imported late, so that the tables against acados do without it.
    from benchmarks.peers.casadi_rti import casadi_rti
    from benchmarks.peers.numpy_rti import NumpyRti

    statement, peers = Statement.of(problem).on_relus(), dict[str, Policy]()
    peers[installed().name] = acados(problem)
    for effort in _SETTINGS[type(problem.plant)].rti:
        steps = f", {effort.iterations} steps" if effort.iterations > 1 else ""
        peers[f"CasADi RTI{steps}"] = casadi_rti(statement, effort)
        peers[f"NumPy + DAQP RTI{steps}"] = NumpyRti(statement, effort)
    return peers


def all_peers(problem: Problem) -> dict[str, Policy]:
    from benchmarks.peers.casadi_nlp import fatrop, sqpmethod

    statement, settings = Statement.of(problem).on_relus(), _SETTINGS[type(problem.plant)]
    return rti_peers(problem) | {
        "CasADi sqpmethod": sqpmethod(statement, settings.sqp, settings.qp),
        "CasADi fatrop": fatrop(statement, settings.fatrop),
    }
