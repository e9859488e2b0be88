"""The layer's forward and backward pass, beside cvxpylayers and mpc.pytorch."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from mpc import mpc as mpc_pytorch
from torch import Tensor

import nnmpc_torch as nm
from benchmarks.peers.modelled import relaxed_problem
from benchmarks.problems import PHI, Problem, pendulum
from benchmarks.tables import markdown, ms, times

HORIZON, BATCH = 5, 256
Policy = Callable[[Tensor], Tensor]


def gradients() -> str:
    x0 = _starts(BATCH)
    elr, local = _ours("elr"), _ours("local")
    groups = {
        "`elr`, native": (
            elr,
            {
                "plain `CvxpyLayer`, Clarabel": _plain(),
                "`elr`, cvxpylayers back end": _ours("elr", "cvxpylayers"),
            },
        ),
        "`local`, native": (local, {f"mpc.pytorch, {n} iterations": _box_ddp(n) for n in (3, 10)}),
    }
    rows = []
    for own_name, (own, rivals) in groups.items():
        with torch.no_grad():
            steps = 1e-6 * torch.eye(2, dtype=x0.dtype)
            truth = torch.cat([(own(x0 + step) - own(x0 - step)) / 2e-6 for step in steps], dim=1)
        reference = None
        for name, policy in {own_name: own, **rivals}.items():
            policy(x0[:2])
            # Our cvxpylayers back end takes minutes for the batch, one sample after another.
            count = 16 if "back end" in name else BATCH
            seconds, found = _pass(policy, x0[:count])
            seconds *= BATCH / count
            if seconds < 2:
                seconds = min(_pass(policy, x0)[0] for _ in range(7))
            reference = reference or seconds
            errors = (found - truth[:count]).norm(dim=1) / truth.norm(dim=1).max()
            rows.append(
                [
                    name,
                    ms(seconds),
                    times(seconds / reference),
                    f"{errors.median():.0e}",
                    f"{errors.max():.0e}",
                ]
            )
    return markdown(
        ["Layer", "Forward + backward, ms", "Time over native", "Median gradient error", "Worst"],
        rows,
    )


def batches() -> str:
    rows = []
    for count in (1024, 4096):
        # Peak memory never falls, so each size gets a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, kib = pool.submit(_time_and_memory, count).result()
        rows.append([f"{count:,}", ms(seconds), ms(seconds / count), kib // 1024])
    return markdown(
        ["Batch", "`elr` forward + backward, ms", "Per sample, ms", "Peak memory added, MiB"], rows
    )


def _time_and_memory(count: int) -> tuple[float, int]:
    def peak() -> int:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))

    policy = _ours("elr")
    _pass(policy, _starts(16))
    before = peak()
    return min(_pass(policy, _starts(count))[0] for _ in range(3)), peak() - before


def _starts(count: int) -> Tensor:
    """Near enough to the target that most first inputs are off their limits."""
    return torch.tensor(np.random.default_rng(0).uniform([0.58, -0.4], [0.72, 0.2], (count, 2)))


def _pass(policy: Policy, x0: Tensor) -> tuple[float, Any]:
    x0 = x0.clone().requires_grad_()
    started = time.perf_counter()
    policy(x0).sum().backward()
    return time.perf_counter() - started, x0.grad


def _designed() -> tuple[Problem, nm.MPC, Any]:
    problem = pendulum(horizon=HORIZON)
    mpc = problem.controller()
    return problem, mpc, mpc.target


def _ours(method: str, backend: str = "native") -> Policy:
    problem, mpc, target = _designed()
    layer = nm.MPCLayer(
        mpc.model, problem.Q, problem.R, HORIZON, method, P=mpc.P, phi=PHI, backend=backend
    )
    return lambda x0: layer(x0, target.x, target.u).u


def _plain() -> Policy:
    problem, x0, u = relaxed_problem(_designed()[0])
    layer = CvxpyLayer(problem, [x0], [u])
    return lambda x: layer(x, solver_args={"solve_method": "Clarabel"})[0][:, 0]


class _Dynamics(torch.nn.Module):
    def __init__(self, model: nm.Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.model(x, u)

    def grad_input(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        model = self.model
        (first, bias), (last, _) = ((x.weight, x.bias) for x in model.network.layers)
        on = (torch.cat([x, u], dim=-1) @ first.T + bias > 0).to(x)
        slopes = model.D @ (last * on[:, None]) @ first
        return model.A + slopes[..., :2], model.B + slopes[..., 2:]


def _box_ddp(iterations: int) -> Policy:
    """With analytic Jacobians. It has no state limits, which do not bind from these starts."""
    problem, mpc, target = _designed()
    weight = torch.block_diag(torch.tensor(problem.Q), torch.tensor(problem.R))
    weight = weight.repeat(HORIZON + 1, 1, 1)
    weight[-1, :2, :2] = torch.tensor(mpc.P)
    linear = -weight @ torch.tensor(np.r_[target.x, target.u])

    def policy(x0: Tensor) -> Tensor:
        cost = mpc_pytorch.QuadCost(
            weight[:, None].repeat(1, len(x0), 1, 1), linear[:, None].repeat(1, len(x0), 1)
        )
        solver = mpc_pytorch.MPC(
            2,
            1,
            HORIZON + 1,
            u_lower=-10.0,
            u_upper=10.0,
            u_init=x0.new_full((HORIZON + 1, len(x0), 1), target.u[0]),
            lqr_iter=iterations,
            grad_method=mpc_pytorch.GradMethods.ANALYTIC,
            verbose=-1,
            exit_unconverged=False,
            detach_unconverged=False,
        )
        return solver(x0, cost, _Dynamics(mpc.model))[1][0]

    return policy
