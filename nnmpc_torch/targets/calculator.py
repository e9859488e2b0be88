"""The steady state that holds a reference with the least input."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from nnmpc_torch.errors import SolverError, UnreachableReferenceError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.network.bounds.propagation import array_bounds
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.program import MixedSolver, Outcome, Program
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.exclusion import search_boxes
from nnmpc_torch.targets.local_search import ALIKE, NEGLIGIBLE, SteadyProblem

_EXACT_SECONDS = 60.0  # for each mixed-integer search
_NEAR = 10.0  # where a limit is absent, the first such search reaches this many typical sizes
_SPARE_GUESSES = 5  # starts of the local search, besides the centre of the box
_SMOOTH_GUESSES = 24  # the same on a smooth network, once those have failed
_AT_THE_EDGE = 1e-7  # there, an output this many typical sizes short still holds the reference
_SAME_OUTPUT = 1e-4  # outputs this many typical sizes apart are alike to an outside solver


@dataclass(frozen=True, eq=False)
class Target:
    """The state `x` (n,) and input `u` (m,) that the controller steers to, and its output `y`."""

    x: Array
    u: Array
    y: Array

    @classmethod
    def at(cls, dynamics: Dynamics, z: Array, output_offset: Array | None = None) -> Target:
        """`output_offset` takes the place of the model's own."""
        x, u = z[: dynamics.n].copy(), z[dynamics.n :].copy()
        offset = dynamics.output_offset if output_offset is None else output_offset
        parts = x, u, dynamics.C.dot(x) + offset
        for part in parts:
            part.setflags(write=False)
        return cls(*parts)


@dataclass(frozen=True, eq=False)
class TargetFinder:
    """Minimises `‖u‖²_Rs`. With `settle`, a reference out of reach gives way to the closest."""

    dynamics: Dynamics
    limits: Limits
    Rs: Array
    solver: MixedSolver
    settle: bool

    def at(self, exogenous: Array) -> TargetFinder:
        """The same finder under other exogenous signals (q,)."""
        return replace(self, dynamics=self.dynamics.at(exogenous)) if len(exogenous) else self

    def find(self, reference: Array, *, exact: bool = False) -> Target:
        if exact:
            self.dynamics.chain.require_piecewise_linear("exact=True", "Leave it out.")
        hold, approach = self.problems(reference)
        z = self._local(hold, reference)
        if z is None and not self.dynamics.chain.is_piecewise_linear:
            z = self._smooth(hold, approach, reference)
        elif z is None or exact:
            z, outcome = self._exact(hold, reference, z)
            # A point that holds only to the solver's tolerance is judged by `_closest`.
            if outcome.values is None and (not outcome.infeasible or z is not None):
                raise _undecided(reference)
            if exact and z is not None and not outcome.bound > -np.inf:
                raise _undecided(reference)
            if z is None:
                z = self._closest(hold, approach, reference, outcome.infeasible)
        return Target.at(self.dynamics, z)

    def nearest(self, reference: Array, near: Target) -> Target | None:
        """By local searches alone: the reference's steady state, or else the closest, or None."""
        hold, approach = self.problems(reference)
        starts = np.vstack([np.r_[near.x, near.u], self._guesses(reference)])
        z = _best(hold, starts)
        if z is None and (z := _best(approach, starts)) is not None:
            z = self._cheapest(hold, z)
        return None if z is None else Target.at(self.dynamics, z)

    def scattered(self, spare: int = _SPARE_GUESSES) -> tuple[Array, Array]:
        """The centre of the box and points around it, and how a point moves its outputs.

        Adding row i of the second (p, n + m) raises output i by its typical size.
        """
        model, n = self.dynamics, self.dynamics.n
        spread = np.random.default_rng(0).uniform(-1, 1, (spare, n + model.m))
        points = model.centre + np.vstack([np.zeros(n + model.m), spread * model.scale])
        inverse = np.linalg.pinv(model.normalised.C / model.output_scale[:, None])
        return points, np.c_[inverse.T * model.scale[:n], np.zeros((len(model.C), model.m))]

    def misses(self, target: Target, reference: Array) -> bool:
        return bool(
            (np.abs(target.y - reference) > _SAME_OUTPUT * self.dynamics.output_scale).any()
        )

    def problems(self, reference: Array) -> tuple[SteadyProblem, SteadyProblem]:
        """To hold the reference with the least input, and to come as near to it as possible."""
        model, sizes = self.dynamics, self.dynamics.output_scale
        effort = np.hstack([np.zeros((model.m, model.n)), np.linalg.cholesky(self.Rs).T])
        effort /= np.abs(effort * model.scale).max()
        outputs = np.hstack([model.C, np.zeros((len(model.C), model.m))]) / sizes[:, None]
        wanted = (reference - model.output_offset) / sizes
        return (
            SteadyProblem(model, self.limits, effort, np.zeros(model.m), reference),
            SteadyProblem(model, self.limits, outputs, wanted, None),
        )

    def _closest(
        self, hold: SteadyProblem, approach: SteadyProblem, reference: Array, proved: bool
    ) -> Array:
        """`proved` says that no steady state has the reference itself."""
        z, _ = self._exact(approach, reference, self._local(approach, reference))
        found = None if z is None else Target.at(self.dynamics, z)
        if not proved and (found is None or self.misses(found, reference)):
            raise _undecided(reference)
        return self._settle_or_refuse(hold, reference, z, proved=True)

    def _smooth(self, hold: SteadyProblem, approach: SteadyProblem, reference: Array) -> Array:
        """With no mixed-integer form: more starts, and then a search over boxes."""
        starts = self._guesses(reference, _SMOOTH_GUESSES)
        if (z := _best(hold, starts[1 + _SPARE_GUESSES :])) is not None:
            return z
        closest = _best(approach, starts)
        if closest is not None:
            if (z := hold.solve_from(closest)) is not None:
                return z
            # Newton's method stalls at the very edge of what can be held, where `closest` lies.
            if approach.cost(closest) <= _AT_THE_EDGE**2:
                return closest
        box = self.limits.finite_box(self.dynamics.centre, starts[0])
        z, proved = search_boxes(hold, box, starts[0] if closest is None else closest)
        return self._settle_or_refuse(hold, reference, closest, proved) if z is None else z

    def _settle_or_refuse(
        self, hold: SteadyProblem, reference: Array, z: Array | None, proved: bool
    ) -> Array:
        """`z` is the closest steady state that is known."""
        refusal = f"No steady state within the limits has the output {show(reference)}."
        if not proved:
            refusal = (
                f"A steady state within the limits with the output {show(reference)} was sought, "
                "and none was found, which does not rule one out."
            )
        if z is None:
            raise UnreachableReferenceError(
                f"{refusal} None was found for any output: widen the limits, or state a target "
                "with set_target(x, u)."
            )
        if self.settle:
            return self._cheapest(hold, z)
        closest = Target.at(self.dynamics, z).y.copy()
        binding = [self.limits.names[row] for row in np.flatnonzero(self.limits.excess(z) > -1e-6)]
        cause = f"{' and '.join(binding)} binds" if binding else "the dynamics allow no nearer one"
        found = "" if self.dynamics.chain.is_piecewise_linear else " found"
        raise UnreachableReferenceError(
            f"{refusal} The closest reference{found} is {show(closest)}, where {cause}. Widen the "
            'limits, ask for that reference, or pass unreachable="closest".',
            closest,
        )

    def _cheapest(self, hold: SteadyProblem, z: Array) -> Array:
        """The steady state near `z` that has its output with the least input."""
        cheaper = replace(hold, reference=Target.at(self.dynamics, z).y).solve_from(z)
        return z if cheaper is None else cheaper

    def _guesses(self, reference: Array, spare: int = _SPARE_GUESSES) -> Array:
        """The scattered points, each moved to have the reference."""
        model, (points, lift) = self.dynamics, self.scattered(spare)
        error = reference - model.output_offset - points[:, : model.n] @ model.C.T
        return points + error / model.output_scale @ lift

    def _local(self, problem: SteadyProblem, reference: Array) -> Array | None:
        return _best(problem, self._guesses(reference))

    def _exact(
        self, problem: SteadyProblem, reference: Array, known: Array | None
    ) -> tuple[Array | None, Outcome]:
        """The best steady state known after the mixed-integer search, and how that ended.

        A solver can overlook a point in a very wide box, so a narrower one is searched first.
        """
        seen = [self.dynamics.centre, self._guesses(reference)[0]]
        seen += [] if known is None else [known]
        near, far = self.limits.finite_box(*seen, reach=_NEAR), self.limits.finite_box(*seen)
        known, first = self._search(problem, near, known)
        if np.array_equal(near, far):
            return known, first
        known, second = self._search(problem, far, known)
        values = first.values if second.values is None else second.values
        return known, Outcome(values, min(first.bound, second.bound))

    def _search(
        self, problem: SteadyProblem, box: tuple[Array, Array], known: Array | None
    ) -> tuple[Array | None, Outcome]:
        model, limits = self.dynamics, self.limits
        program = Program()
        z = program.variables_around(model.centre, model.scale, *box)
        f = add_network(program, model.chain, z, array_bounds(model.chain, *box), exact=True)
        drift = np.hstack([model.A - np.eye(model.n), model.B]) @ z + model.D @ f
        program.require(drift + model.state_offset, 0.0, 0.0)
        program.require(limits.H @ z, upper=limits.h)
        if problem.reference is not None:
            program.require(model.C @ z[: model.n] + model.output_offset - problem.reference, 0, 0)
        size = np.abs(problem.factor * limits.scale).max() / 100 or 1.0
        program.minimise_squares((problem.factor / size) @ z - problem.goal / size)
        deadline = time.perf_counter() + _EXACT_SECONDS
        outcome = self.solver.solve(program, 1e-7, 1e-7, deadline)
        if time.perf_counter() >= deadline:
            outcome = Outcome(outcome.values, -np.inf)
        # The solver's point is good to its tolerance only: put it on the true network.
        polished = None if outcome.values is None else problem.solve_from(z.at(outcome.values))
        candidates = (point for point in (known, polished) if point is not None)
        return min(candidates, key=problem.cost, default=None), outcome


def _best(problem: SteadyProblem, starts: Array) -> Array | None:
    found = [z for z in map(problem.solve_from, starts) if z is not None]
    least = min(map(problem.cost, found), default=0.0)
    # Among equals, the one from the first start.
    return next((z for z in found if problem.cost(z) <= least * (1 + ALIKE) + NEGLIGIBLE), None)


def _undecided(reference: Array) -> SolverError:
    return SolverError(
        f"The exact search for a steady state broke down, or did not end in {_EXACT_SECONDS:g} s, "
        f"so it proves nothing about the reference {show(reference)}. Try another solver, or "
        "state a target with set_target(x, u)."
    )


def show(vector: Array) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in vector) + "]"
