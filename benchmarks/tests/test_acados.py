"""The acados peer solves the problem that our controller solves."""

from __future__ import annotations

import ctypes
import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pytest
import torch
from torch import nn

import nnmpc_torch as nm
from benchmarks.peers.acados import Acados, Tuning, installed
from benchmarks.peers.c_model import CModel
from benchmarks.peers.statement import Statement
from benchmarks.problems import MissingDataError, Problem
from nnmpc_torch.plants import Plant

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="The C peers need gcc.")


def _model(n: int, m: int, s: int, hidden: Sequence[tuple[int, type[nn.Module]]]) -> nm.Model:
    rng, widths = np.random.default_rng(0), [n + m, *(width for width, _ in hidden), s]
    linears = [nn.Linear(*pair, dtype=torch.float64) for pair in pairwise(widths)]
    for linear in linears:
        for part in linear.parameters():
            part.data = torch.tensor(rng.normal(0, linear.in_features**-0.5, part.shape))
    layers = [x for own, (_, kind) in zip(linears, hidden, strict=False) for x in (own, kind())]
    return nm.Model(
        0.9 * np.eye(n) + 0.05 * rng.normal(size=(n, n)),
        0.3 * rng.normal(size=(n, m)),
        0.1 * rng.normal(size=(n, s)) * (rng.random((n, s)) < 0.7),
        network=nn.Sequential(*layers, linears[-1]),
        x_bounds=nm.Box([-3.0] * n, [0.9] + [3.0] * (n - 1)),
        u_bounds=nm.Box([-0.4] * m, [0.6] * m),
    )


@pytest.mark.parametrize(
    ("sizes", "hidden"),
    [
        ((2, 1, 1), [(50, nn.ReLU)]),
        ((5, 2, 7), [(67, nn.Tanh), (33, nn.Tanh)]),
        ((9, 4, 13), [(11, nn.ReLU), (70, nn.Tanh), (3, nn.Tanh), (21, nn.ReLU)]),
    ],
)
def test_the_c_network_agrees_with_torch(sizes: tuple[int, int, int], hidden: Any) -> None:
    model, n = _model(*sizes, hidden), sizes[0]
    compiled, rng = CModel(model.snapshot()), np.random.default_rng(1)

    def step(z: torch.Tensor) -> torch.Tensor:
        return model(z[:n], z[n:])

    for spread in (1e-3, 1.0, 10.0, 1e3):  # from tanh's middle to far beyond its saturation
        z = torch.tensor(rng.normal(0, spread, n + sizes[1]))
        following, jacobian = compiled(z[:n].numpy(), z[n:].numpy())
        np.testing.assert_allclose(following, step(z).detach(), rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(
            jacobian, torch.autograd.functional.jacobian(step, z), atol=1e-12
        )


def test_the_c_network_refuses_other_activations() -> None:
    with pytest.raises(ValueError, match="all ReLU or all tanh"):
        CModel(_model(2, 1, 1, [(4, nn.Sigmoid)]).snapshot())


@pytest.fixture(scope="module")
def problem() -> Problem:
    """Return a small control problem with an unreachable target and non-diagonal weights."""
    try:
        installed()
    except MissingDataError as error:
        pytest.skip(str(error))
    model = _model(3, 2, 2, [(9, nn.Tanh)])
    return Problem(
        name="Small",
        model=model,
        plant=cast(Plant, model.snapshot().step),
        Q=np.diag([3.0, 1.0, 2.0]) + 0.3,
        R=np.diag([0.1, 0.2]) + 0.05,
        P=np.diag([5.0, 4.0, 6.0]) - 0.5,
        horizon=6,
        target=(np.array([0.9, 2.0, -1.0]), np.array([0.1, -0.1])),
        starts=np.array([[0.8, -1.0, 0.5]]),
        steps=1,
    )


@pytest.mark.parametrize(
    "tuning",
    [
        Tuning(),
        Tuning(block=3, mode="SPEED_ABS", warm_start=1, square_root=False, cold="target"),
        Tuning(qp="full HPIPM"),
    ],
)
def test_on_a_linear_model_one_step_is_our_optimum(problem: Problem, tuning: Tuning) -> None:
    model = _model(3, 2, 2, [(9, nn.Tanh)])
    model.D = torch.zeros_like(model.D)
    linear, x = replace(problem, model=model), problem.starts[0]
    peer, mpc = Acados(Statement.of(linear), replace(tuning, tolerance=1e-10)), linear.controller()
    for _ in range(3):
        solution, u = mpc.solve(x), peer(x)
        assert solution.inputs is not None and solution.states is not None
        np.testing.assert_allclose(np.asarray(peer.plan()), solution.inputs, atol=1e-5)
        np.testing.assert_allclose(u, solution.inputs[0], atol=1e-5)
        x = solution.states[1]
    assert np.isin(np.asarray(solution.inputs).round(7), (-0.4, 0.6)).any()


def test_its_loop_follows_ours_and_starts_afresh_after_a_reset(problem: Problem) -> None:
    rest, held = np.zeros(3), np.array([0.1, -0.1])
    for _ in range(500):
        rest = problem.plant(rest, held)
    problem = replace(problem, target=(rest, held))
    peer = Acados(Statement.of(problem), Tuning(tolerance=1e-8, warm_start=2))
    mpc, x = problem.controller(), problem.starts[0]
    first = u = peer(x)
    for _ in range(5):
        x = problem.plant(x, u)
        u, ours = peer(x), np.asarray(mpc.solve(x).u)
    assert np.abs(u - ours).max() < 0.01 * np.abs(ours - held).max()
    peer.reset()
    np.testing.assert_array_equal(peer(problem.starts[0]), first)


def test_it_leaves_the_names_of_casadis_libraries_free(problem: Problem) -> None:
    Acados(Statement.of(problem), Tuning())
    for name in ("libhpipm.so", "libblasfeo.so"):
        with pytest.raises(OSError):  # noqa: PT011
            ctypes.CDLL(name, os.RTLD_NOLOAD)


def test_an_infeasible_step_has_no_plan(problem: Problem) -> None:
    peer = Acados(Statement.of(problem), Tuning())
    peer(np.array([50.0, 0.0, 0.0]))
    assert peer.plan() is None
