"""The steady state that holds a reference with the least input."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from nnmpc_torch.checks import Array
from nnmpc_torch.design.equilibria import SteadyProblem
from nnmpc_torch.design.limits import Limits
from nnmpc_torch.dynamics import Dynamics
from nnmpc_torch.errors import SolverError, UnreachableReferenceError
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.network.propagation import array_bounds
from nnmpc_torch.program import MixedSolver, Program

_EXACT_SECONDS = 60.0


@dataclass(frozen=True, eq=False)
class Target:
    """The state `x` (n,) and input `u` (m,) that the controller steers to, and its output `y`."""

    x: Array
    u: Array
    y: Array

    @classmethod
    def at(cls, dynamics: Dynamics, z: Array) -> Target:
        x, u = z[: dynamics.n].copy(), z[dynamics.n :].copy()
        parts = x, u, dynamics.C @ x + dynamics.output_offset
        for part in parts:
            part.flags.writeable = False
        return cls(*parts)


@dataclass(frozen=True, eq=False)
class TargetFinder:
    """Minimises `‖u‖²_Rs`. With `settle`, a reference out of reach gives way to the closest."""

    dynamics: Dynamics
    limits: Limits
    Rs: Array
    solver: MixedSolver
    settle: bool

    def find(self, reference: Array, *, exact: bool = False, near: Target | None = None) -> Target:
        """`near` is the target of a moment ago: it is tried first, and spares the exact solve."""
        model = self.dynamics
        no_states, no_inputs = np.zeros((model.m, model.n)), np.zeros((len(model.C), model.m))
        least_input = np.hstack([no_states, np.linalg.cholesky(self.Rs).T]), np.zeros(model.m)
        least_error = np.hstack([model.C, no_inputs]), reference - model.output_offset
        hold = SteadyProblem(model, self.limits, *least_input, reference)
        approach = SteadyProblem(model, self.limits, *least_error, None)

        z = None
        if near is not None:
            guess = np.r_[near.x, near.u]
            z = hold.solve_from(guess)
            if z is None and self.settle:
                z = approach.solve_from(guess)
        if z is None:
            z = self._local(hold, reference)
        if z is None or exact:
            z = self._exact(hold, z)
        if z is None:
            z = self._closest(hold, approach, reference)
        return Target.at(model, z)

    def _closest(self, hold: SteadyProblem, approach: SteadyProblem, reference: Array) -> Array:
        z = self._exact(approach, self._local(approach, reference), proved=False)
        refusal = f"No steady state within the limits has the output {_show(reference)}."
        if z is None:
            raise UnreachableReferenceError(
                f"{refusal} None was found for any output: widen the limits, or state a target "
                "with set_target(x, u)."
            )
        closest = Target.at(self.dynamics, z).y.copy()
        if self.settle:
            cheaper = replace(hold, reference=closest).solve_from(z)
            return z if cheaper is None else cheaper
        binding = [self.limits.names[row] for row in np.flatnonzero(self.limits.excess(z) > -1e-6)]
        cause = f"{' and '.join(binding)} binds" if binding else "the dynamics allow no nearer one"
        raise UnreachableReferenceError(
            f"{refusal} The closest reference is {_show(closest)}, where {cause}. Widen the "
            'limits, ask for that reference, or pass unreachable="closest".',
            closest,
        )

    def _local(self, problem: SteadyProblem, reference: Array) -> Array | None:
        model, limits = self.dynamics, self.limits
        centre = np.clip(0.0, limits.lower + limits.scale, limits.upper - limits.scale)
        spread = np.random.default_rng(0).uniform(-1, 1, (5, len(centre))) * limits.scale
        guesses = centre + np.vstack([np.zeros(len(centre)), spread])
        error = reference - model.output_offset - guesses[:, : model.n] @ model.C.T
        guesses[:, : model.n] += error @ np.linalg.pinv(model.C).T
        found = [z for guess in guesses if (z := problem.solve_from(guess)) is not None]
        least = min(map(problem.cost, found), default=0.0)
        # Among equals, the one from the centre of the box.
        return next((z for z in found if problem.cost(z) <= least * (1 + 1e-9) + 1e-18), None)

    def _exact(
        self, problem: SteadyProblem, known: Array | None, *, proved: bool = True
    ) -> Array | None:
        """The global optimum, or None if there is provably no solution."""
        model, limits = self.dynamics, self.limits
        program = Program()
        z = program.variables(limits.lower, limits.upper)
        bounds = array_bounds(model.layers, limits.lower, limits.upper)
        f = add_network(program, model.layers, z, bounds, exact=True)
        drift = np.hstack([model.A - np.eye(model.n), model.B]) @ z + model.D @ f
        program.require(drift + model.state_offset, 0.0, 0.0)
        program.require(limits.H @ z, upper=limits.h)
        if problem.reference is not None:
            program.require(model.C @ z[: model.n] + model.output_offset - problem.reference, 0, 0)
        size = np.abs(problem.factor * limits.scale).max() / 100 or 1.0
        program.minimise_squares((problem.factor / size) @ z - problem.goal / size)
        deadline = time.perf_counter() + _EXACT_SECONDS
        outcome = self.solver.solve(program, 1e-7, 1e-7, deadline)
        if proved and time.perf_counter() >= deadline:
            raise SolverError(
                f"The exact search for a steady state did not end in {_EXACT_SECONDS:g} s, so the "
                "reference may or may not be within reach. State a target with set_target(x, u)."
            )
        # The solver's point is good to its tolerance only: put it on the true network.
        polished = None if outcome.values is None else problem.solve_from(z.at(outcome.values))
        return min((c for c in (known, polished) if c is not None), key=problem.cost, default=None)


def _show(vector: Array) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in vector) + "]"
