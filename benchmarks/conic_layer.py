"""The cvxpylayers back end beside a plain `CvxpyLayer`, with and without terms of the user's."""

from __future__ import annotations

from functools import partial
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import nnmpc_torch as nm
from benchmarks.layer import batch_of_starts, on_cores, one_pass, race
from benchmarks.peers.layers import Policy
from benchmarks.peers.modelled import relaxed_problem
from benchmarks.problems import PHI, Problem, pendulum
from benchmarks.tables import markdown, ms, times

_STEP = 1e-6  # of the finite differences
_PRICE, _RADIUS = 20.0, 2.0  # the cone binds in about half of the samples
_OURS, _PLAIN = "cvxpylayers back end", "plain `CvxpyLayer`, Clarabel"


def conic() -> str:
    problem = pendulum()
    x0 = batch_of_starts(problem)
    extended = torch.cat([x0, x0.new_tensor([_PRICE, _RADIUS]).expand(len(x0), 2)], dim=1)
    with on_cores(1):
        rows = _compare("`elr`", problem, x0) + _compare(
            "with a 1-norm and a cone", problem, extended
        )
    header = ["Problem", "Layer", "Forward + backward, ms", "Time over ours"]
    return markdown([*header, "Median gradient error", "Worst"], rows)


def _compare(label: str, problem: Problem, given: Tensor) -> list[list[str]]:
    """A row of `given` is a state, and then the price and the radius if there is an extension."""
    extended = given.shape[1] > problem.model.n
    policies = {_OURS: _ours(problem, extended), _PLAIN: _plain(problem, extended)}
    with torch.no_grad():
        own, steps = policies[_OURS], _STEP * torch.eye(given.shape[1], dtype=given.dtype)
        changes = [(own(given + step) - own(given - step)).sum(1) for step in steps]
        truth = torch.stack(changes, dim=1) / (2 * _STEP)
    found = {name: one_pass(policy, given)[1] for name, policy in policies.items()}
    seconds = race({name: partial(one_pass, policy, given) for name, policy in policies.items()})
    rows: list[list[str]] = []
    for name in policies:
        errors = ((found[name] - truth).abs() / truth.abs().amax(dim=0)).amax(dim=1)
        timing = ms(seconds[name]), times(seconds[name] / seconds[_OURS])
        accuracy = f"{errors.median():.0e}", f"{errors.max():.0e}"
        rows.append(["" if rows else label, name, *timing, *accuracy])
    return rows


def _extension(_states: Any, inputs: Any) -> tuple[Any, list[Any]]:
    """A price on each change of input, and a limit on the length of all those changes."""
    price, radius = cp.Parameter(nonneg=True, name="price"), cp.Parameter(name="radius")
    changes = cp.diff(inputs[:, 0])
    return price * cp.norm1(changes), [cp.norm2(changes) <= radius]


def _ours(problem: Problem, extended: bool) -> Policy:
    mpc = problem.controller()
    target = mpc.target
    assert target is not None
    options: dict[str, Any] = {"P": mpc.P, "phi": PHI, "backend": "cvxpylayers"}
    options["extend"] = _extension if extended else None
    layer = nm.MPCLayer(mpc.model, problem.Q, problem.R, problem.horizon, "elr", **options)

    def policy(given: Tensor) -> Tensor:
        x0, values = given[:, : problem.model.n], given[:, problem.model.n :].unbind(1)
        named: dict[str, Any] = dict(zip(("price", "radius"), values, strict=False))
        return layer(x0, target.x, target.u, **named).u

    return policy


def _plain(problem: Problem, extended: bool) -> Policy:
    stated, start, inputs = relaxed_problem(problem)
    if extended:
        cost, constraints = _extension(None, inputs)
        stated += cp.Problem(cp.Minimize(cost), constraints)
    parameters = [stated.param_dict[name] for name in ("price", "radius") if extended]
    layer = CvxpyLayer(stated, [start, *parameters], [inputs])

    def policy(given: Tensor) -> Tensor:
        x0, values = given[:, : problem.model.n], given[:, problem.model.n :].unbind(1)
        options = {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1}
        return layer(x0, *values, solver_args=options)[0][:, 0]

    return policy
