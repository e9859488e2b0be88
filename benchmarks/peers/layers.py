"""Other differentiable controllers, each as a function from states (samples, n) to first inputs."""

from __future__ import annotations

import hashlib
import importlib
import io
import sys
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from typing import Any

import cvxpy as cp
import moreau
import moreau.torch
import numpy as np
import torch
from cvxpygen import cpg
from mpc import mpc as mpc_pytorch
from scipy import sparse
from torch import Tensor

import nnmpc_torch as nm
from benchmarks.peers.relaxed import RelaxedProgram
from benchmarks.problems import CACHE, Problem

Policy = Callable[[Tensor], Tensor]


def _inequalities(program: RelaxedProgram) -> tuple[Any, Any]:
    """(G, h) of `G v ≤ h`."""
    identity = sparse.eye(len(program.lower), format="csr")
    rows = sparse.vstack([program.triangles.matrix, identity, -identity], "csr")
    sides = np.r_[program.triangles.upper, program.upper, -program.lower]
    return rows[np.isfinite(sides)], sides[np.isfinite(sides)]


def moreau_layer(problem: Problem, samples: int, tolerance: float, scale: float) -> Policy:
    """Its interior-point method, called directly on eLR's QP with `scale` times its cost."""
    program = RelaxedProgram(problem)
    rows, sides = _inequalities(program)
    P, A = program.hessian.tocsr(), sparse.vstack([program.equations.matrix, rows], "csr")
    A.eliminate_zeros()
    A.sort_indices()
    cones = moreau.Cones(num_zero_cones=len(program.equations.upper), num_nonneg_cones=len(sides))
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    method = moreau.IPMSettings(**accuracy, direct_solve_method="qdldl", diff_method="exact")
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=samples, ipm_settings=method)
    patterns = (torch.tensor(part).long() for part in (P.indptr, P.indices, A.indptr, A.indices))
    solver = moreau.torch.Solver(*A.shape[::-1], *patterns, cones, settings)
    values = torch.tensor(scale * P.data), torch.tensor(A.data)
    linear = torch.tensor(scale * program.gradient).repeat(samples, 1)
    rest = torch.tensor(np.r_[program.equations.upper, sides][program.n :]).repeat(samples, 1)
    first = program.inputs[0]
    return lambda x0: solver.solve(*values, linear, torch.cat([x0, rest], 1)).x[:, first]


def cvxpygen_layer(problem: Problem, tolerance: float) -> Policy:
    """Generated OSQP and its generated gradient, called without cvxpy in between."""
    program = RelaxedProgram(problem)
    module = _generated(program)
    module.set_solver_default_settings()
    module.set_solver_eps_abs(tolerance)
    module.set_solver_eps_rel(tolerance)
    module.set_solver_max_iter(100_000)
    updated, parameters = module.cpg_updated(), module.cpg_params()
    updated.x0 = True

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, x0: Tensor) -> Tensor:
            ctx.solutions, inputs = [], []
            for parameters.x0 in x0.tolist():
                found = module.solve(updated, parameters)
                ctx.solutions.append((found.cpg_info.gradient_primal, found.cpg_info.gradient_dual))
                inputs.append(found.cpg_prim.u)
            return x0.new_tensor(inputs).reshape(len(x0), -1)

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> Tensor:
            solution, upstream, found = module.cpg_gsol(), module.cpg_vdelta(), []
            for (solution.primal, solution.dual), row in zip(
                ctx.solutions, gradient.squeeze(1).tolist(), strict=True
            ):
                upstream.u = row
                found.append(module.gradient(upstream, solution, True).x0)
            return gradient.new_tensor(found)

    return Solve.apply


def _generated(program: RelaxedProgram) -> Any:
    rows, sides = _inequalities(program)
    x0, u = cp.Parameter(program.n, name="x0"), cp.Variable(program.inputs.shape[1], name="u")
    v, equations = cp.Variable(len(program.gradient), name="v"), program.equations
    constraints = [
        equations.matrix @ v == cp.hstack([x0, equations.upper[program.n :]]),
        rows @ v <= sides,
        u == v[program.inputs[0]],
    ]
    cost = cp.quad_form(v, program.hessian / 2, assume_PSD=True) + program.gradient @ v
    numbers = np.r_[rows.data, sides, equations.matrix.data, program.hessian.data, program.gradient]
    name = f"cvxpygen_{hashlib.sha256(numbers.astype(np.float32)).hexdigest()[:12]}"
    sys.path.insert(0, str(CACHE.resolve()))
    if not any((CACHE / name).glob("cpg_module*.so")):
        with chdir(CACHE), redirect_stdout(io.StringIO()):
            problem = cp.Problem(cp.Minimize(cost), constraints)
            cpg.generate_code(problem, code_dir=name, solver="OSQP", gradient=True)
    return importlib.import_module(f"{name}.cpg_module")


class _Dynamics(torch.nn.Module):
    """With the Jacobians of a ReLU network as matrix products, which beats autograd's."""

    def __init__(self, model: nm.Model) -> None:
        super().__init__()
        self.model = model
        self.layers = [(x.weight.detach(), x.bias.detach()) for x in model.network.layers]

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.model(x, u)

    def grad_input(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        model, value, masks = self.model, torch.cat([x, u], dim=-1), []
        for weight, bias in self.layers[:-1]:
            value = (value @ weight.T + bias).relu()
            masks.append((value > 0).to(x))
        slopes = self.layers[-1][0]
        for (weight, _), on in zip(self.layers[-2::-1], masks[::-1], strict=True):
            slopes = (slopes * on[:, None]) @ weight
        slopes = model.D @ slopes
        return model.A + slopes[..., : model.n], model.B + slopes[..., model.n :]


def box_ddp(problem: Problem, iterations: int) -> Policy:
    """mpc.pytorch. It has no state limits."""
    mpc, stages = problem.controller(), problem.horizon + 1
    model, target = mpc.model, mpc.target
    assert target is not None
    weight = torch.block_diag(torch.tensor(problem.Q), torch.tensor(problem.R)).repeat(stages, 1, 1)
    weight[-1, : model.n, : model.n] = torch.tensor(mpc.P)
    linear = -weight @ torch.tensor(np.r_[target.x, target.u])

    def policy(x0: Tensor) -> Tensor:
        cost = mpc_pytorch.QuadCost(
            weight[:, None].repeat(1, len(x0), 1, 1), linear[:, None].repeat(1, len(x0), 1)
        )
        solver = mpc_pytorch.MPC(
            model.n,
            model.m,
            stages,
            u_lower=model.u_lower.repeat(stages, len(x0), 1),
            u_upper=model.u_upper.repeat(stages, len(x0), 1),
            u_init=torch.tensor(target.u).repeat(stages, len(x0), 1),
            lqr_iter=iterations,
            grad_method=mpc_pytorch.GradMethods.ANALYTIC,
            verbose=-1,
            exit_unconverged=False,
            detach_unconverged=False,
        )
        return solver(x0, cost, _Dynamics(model))[1][0]

    return policy
