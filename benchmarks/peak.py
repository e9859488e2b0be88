"""How much of a core's peak the network's kernels and the Riccati recursion reach."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from benchmarks import problems
from benchmarks.native import shared_library
from benchmarks.problems import Problem
from benchmarks.tables import markdown, rounded
from nnmpc_torch.compiled.jit import kernel, specialised
from nnmpc_torch.model import Dynamics
from nnmpc_torch.network.jacobians import Jacobians, allocate_jacobians, differentiate_stages
from nnmpc_torch.network.packed import FRESH, PackedNetwork, Trace, allocate_trace, evaluate
from nnmpc_torch.solvers.qp.riccati import Riccati, factor
from nnmpc_torch.solvers.sqp.local import LocalSolver
from nnmpc_torch.support.checks import Array

_ROUNDS = 200
_OPERATIONS = 1e7  # in one timed call, at least: then the call itself costs next to nothing


class _Work(NamedTuple):
    """`run(repeats)` does `operations` floating-point operations, that many times."""

    run: Callable[[int], object]
    operations: float
    precision: str = "double"


def peak() -> str:
    cores = {precision: _multiply_and_add(precision) for precision in ("double", "float")}
    chains = [problems.chain(n) for n in (12, 48, 96)]
    chosen = [problems.quadrotor(), problems.arm(), *chains]
    kernels = {
        (problem.label, name): work
        for problem in chosen
        for name, work in _kernels(problem).items()
    }
    works = [*cores.values(), *kernels.values()]
    rates = np.max([[_rate(work) for work in works] for _ in range(_ROUNDS)], axis=0)
    peaks, rows = dict(zip(cores, rates, strict=False)), dict[str, dict[str, str]]()
    for ((label, name), work), rate in zip(kernels.items(), rates[len(cores) :], strict=True):
        share = f"{rounded(rate)} ({100 * rate / peaks[work.precision]:.0f} %)"
        rows.setdefault(label, {})[name] = share
    names = "Forward pass", "Jacobians, float64", "Jacobians, float32", "Riccati"
    cells = [[label, *(row.get(name, "–") for name in names)] for label, row in rows.items()]
    return (
        f"{markdown(['Problem', *names], cells)}\n\nThe peak was {rounded(peaks['double'])} "
        f"GFLOP/s in float64, and {rounded(peaks['float'])} in float32."
    )


def _rate(work: _Work) -> float:
    """Return the GFLOP/s of one call."""
    repeats = 2 * int(np.ceil(_OPERATIONS / work.operations / 2))
    started = perf_counter()
    work.run(repeats)
    return 1e-9 * repeats * work.operations / (perf_counter() - started)


def _multiply_and_add(precision: str) -> _Work:
    source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
    run = ctypes.CDLL(str(shared_library(source, [f"-DNUMBER={precision}"]))).multiply_and_add
    run.argtypes, run.restype = [ctypes.c_long], ctypes.c_long
    return _Work(run, run(1), precision)


def _kernels(problem: Problem) -> dict[str, _Work]:
    mpc, model, N = problem.controller(), problem.model.snapshot(), problem.horizon
    mpc.solve(problem.starts[0])
    solver = mpc._loop._solver
    assert isinstance(solver, LocalSolver)
    network, bias, lq = solver.setup.network, solver._stages.bias, solver.sqp.subproblem.lq

    # Two sets of random points take turns, so that no Jacobian can be kept or shared.
    points = np.random.default_rng(0).uniform(model.lower, model.upper, (2, N, model.n + model.m))
    traces = allocate_trace(network, N), allocate_trace(network, N)
    for own, trace in zip(points, traces, strict=True):
        _evaluate(network, bias, own, trace, 1)
    forward, backward = N * _network_operations(model, points)
    passes = _bound(_evaluate, network, bias, points[0], traces[0])
    jacobians = partial(_bound, _differentiate, network, *traces, allocate_jacobians(network, N))
    found = {
        "Forward pass": _Work(passes, forward),
        "Jacobians, float64": _Work(jacobians(True), backward),
        "Riccati": _Work(_bound(_factor, lq), N * _riccati_operations(model.n, model.m)),
    }
    if len(network.normalised.numbers):
        found["Jacobians, float32"] = _Work(jacobians(False), backward, "float")
    return found


def _network_operations(model: Dynamics, points: Array) -> Array:
    """Return the mean operations at a point: for the forward pass, and for the Jacobian.

    Only the matrix products count, without the terms of ReLUs that are off. Points in one linear
    region may share a Jacobian, so it counts once.
    """
    widths, terms = np.array(model.chain.widths), [float(points.shape[-1])]
    values, slopes = points.reshape(-1, widths[0]), []
    for layer in model.chain.hidden:
        slopes.append(layer.activations.slopes(layer.affine(values)))
        values = layer(values)
        terms.append(np.mean(np.count_nonzero(slopes[-1], axis=1)))
    distinct = len(np.unique(np.hstack(slopes), axis=0)) / len(values)
    return 2 * np.array([terms @ widths[1:], distinct * model.s * (terms[1:] @ widths[:-2])])


def _riccati_operations(n: int, m: int) -> float:
    """Return those of one stage: P [A B], a triangle of [A B]ᵀ times that, and m pivots."""
    return 2 * n**2 * (n + m) + n * (n + m) ** 2 + ((n + m) ** 3 - n**3) / 3


def _bound(function: Callable[..., None], *arguments: object) -> Callable[[int], None]:
    return partial(specialised(function, *arguments, 1), *arguments)


@kernel
def _evaluate(
    network: PackedNetwork, bias: Array, points: Array, trace: Trace, repeats: int
) -> None:
    for _ in range(repeats):
        for k in range(len(points)):
            evaluate(network, bias[k], points[k], trace, k, FRESH)


@kernel
def _differentiate(
    network: PackedNetwork, first: Trace, second: Trace, out: Jacobians, exact: bool, repeats: int
) -> None:
    for _ in range(repeats // 2):
        differentiate_stages(network, first, out, exact)
        differentiate_stages(network, second, out, exact)


@kernel
def _factor(lq: Riccati, repeats: int) -> None:
    for _ in range(repeats):
        factor(lq, len(lq.offset))
