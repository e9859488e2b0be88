"""The steady state that holds a reference with the least input."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nnmpc_torch.compiled.jit import is_compiled, unchecked
from nnmpc_torch.errors import SolverError, UnreachableReferenceError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.model.point import ModelPoint
from nnmpc_torch.network.bounds.propagation import array_bounds
from nnmpc_torch.network.encoding import add_network
from nnmpc_torch.network.scalar import tabulate_deviations
from nnmpc_torch.program import MixedSolver, Outcome, Program
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.exclusion import search_boxes
from nnmpc_torch.targets.local_search import (
    ALIKE,
    APPROACH_FROM_POINT,
    HOLD_FROM_POINT,
    NEGLIGIBLE,
    NOT_FOUND,
    find_target,
)
from nnmpc_torch.targets.steady_state import SteadyProblem, Target, show
from nnmpc_torch.targets.unmovable import unmovable_directions
from nnmpc_torch.targets.workspace import (
    SPARE_STARTS,
    Region,
    SteadySearch,
    allocate_search,
    input_factor,
    output_factor,
    region_of,
    scattered_starts,
)

_find_target, _UNPINNED = unchecked(find_target), np.zeros(0)
_EXACT_SECONDS = 60.0  # for each mixed-integer search
_NEAR = 10.0  # where a limit is absent, the first such search reaches this many typical sizes
_SMOOTH_GUESSES = 24  # starts of the local search on a smooth network, once the usual ones fail
_AT_THE_EDGE = 1e-7  # there, an output this many typical sizes short still holds the reference
_SAME_OUTPUT = 1e-4  # outputs this many typical sizes apart are alike to an outside solver


@dataclass(frozen=True, eq=False)
class TargetCalculator:
    """Minimises `‖u‖²_Rs`. With `settle`, a reference out of reach gives way to the closest.

    The compiled local search goes first, and global searches decide what it leaves open. `region`
    holds the `limits` for the kernel.
    """

    dynamics: Dynamics
    limits: Limits
    region: Region
    Rs: Array
    solver: MixedSolver
    settle: bool
    search: SteadySearch

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        model: ModelPoint,
        limits: Limits,
        Rs: Array,
        solver: MixedSolver,
        settle: bool,
    ) -> TargetCalculator:
        factors = input_factor(dynamics, Rs), output_factor(dynamics)
        search = allocate_search(dynamics, model, *factors, unmovable_directions(dynamics))
        return cls(dynamics, limits, region_of(limits), Rs, solver, settle, search)

    def compile_kernels(self) -> None:
        """Have the bounds of the search over boxes ready, which only a smooth network needs."""
        model = self.dynamics
        if not (model.chain.is_piecewise_linear or is_compiled(tabulate_deviations)):
            array_bounds(model.chain, model.centre - model.scale, model.centre + model.scale)

    def under(self, disturbance: Array, signals: Array) -> TargetCalculator:
        """Return the calculator under a disturbance of [x⁺, y], and exogenous signals (q,)."""
        load, output_offset = np.split(disturbance, [self.dynamics.n])
        return replace(self, dynamics=self.dynamics.disturbed(load, output_offset).at(signals))

    def within(self, limits: Limits) -> TargetCalculator:
        return replace(self, limits=limits, region=region_of(limits))

    def search_locally(
        self, reference: Array, signals: Array, disturbance: Array, attempts: int, z: Array
    ) -> bool:
        """Run `find_target` under these conditions, and return whether `z` is a steady state.

        The arrays must be contiguous and of float64, since the kernel does not check.
        """
        conditions = signals, disturbance, _UNPINNED
        found = _find_target(self.search, self.region, reference, *conditions, attempts, z)
        return found != NOT_FOUND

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
                z = self._closest(approach, reference, outcome.infeasible)
        return Target.at(self.dynamics, z)

    def nearest(self, reference: Array, near: Target) -> Target | None:
        """Return the reference's steady state, or else the closest, by local searches alone."""
        hold, approach = self.problems(reference)
        starts = np.vstack([np.r_[near.x, near.u], self._guesses(reference)])
        z = _best(hold, starts)
        if z is None and (z := _best(approach, starts)) is not None:
            z = self._cheapest(z)
        return None if z is None else Target.at(self.dynamics, z)

    def misses(self, target: Target, reference: Array) -> bool:
        return bool(
            (np.abs(target.y - reference) > _SAME_OUTPUT * self.dynamics.output_scale).any()
        )

    def problems(self, reference: Array) -> tuple[SteadyProblem, SteadyProblem]:
        """Return the problems of holding the reference with the least input, and of nearing it."""
        model, limits = self.dynamics, self.limits
        wanted = (reference - model.output_offset) / model.output_scale
        hold = partial(self._solve_from, reference, HOLD_FROM_POINT)
        approach = partial(self._solve_from, reference, APPROACH_FROM_POINT)
        effort = input_factor(model, self.Rs)
        return (
            SteadyProblem(model, limits, effort, np.zeros(model.m), reference, hold),
            SteadyProblem(model, limits, output_factor(model), wanted, None, approach),
        )

    def _solve_from(self, reference: Array, attempt: int, guess: Array) -> Array | None:
        model, z = self.dynamics, guess.copy()
        conditions = model.exogenous.copy(), np.concatenate([model.load, model.output_offset])
        return z if self.search_locally(reference.copy(), *conditions, attempt, z) else None

    def _closest(self, approach: SteadyProblem, reference: Array, proved: bool) -> Array:
        """`proved` says that no steady state has the reference itself."""
        z, _ = self._exact(approach, reference, self._local(approach, reference))
        found = None if z is None else Target.at(self.dynamics, z)
        if not proved and (found is None or self.misses(found, reference)):
            raise _undecided(reference)
        return self._settle_or_refuse(reference, z, proved=True)

    def _smooth(self, hold: SteadyProblem, approach: SteadyProblem, reference: Array) -> Array:
        """Try more starts, and then search over boxes, as there is no mixed-integer form."""
        starts = self._guesses(reference, _SMOOTH_GUESSES)
        if (z := _best(hold, starts[1 + SPARE_STARTS :])) is not None:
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
        return self._settle_or_refuse(reference, closest, proved) if z is None else z

    def _settle_or_refuse(self, reference: Array, z: Array | None, proved: bool) -> Array:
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
            return self._cheapest(z)
        closest = Target.at(self.dynamics, z).y.copy()
        binding = [
            self.limits.names[row]
            for row in np.flatnonzero(self.limits.scaled_violation(z) > -1e-6)
        ]
        cause = f"{' and '.join(binding)} binds" if binding else "the dynamics allow no nearer one"
        found = "" if self.dynamics.chain.is_piecewise_linear else " found"
        raise UnreachableReferenceError(
            f"{refusal} The closest reference{found} is {show(closest)}, where {cause}. Widen the "
            'limits, ask for that reference, or pass unreachable="closest".',
            closest,
        )

    def _cheapest(self, z: Array) -> Array:
        """Return the steady state near `z` that has its output with the least input."""
        cheaper = self._solve_from(Target.at(self.dynamics, z).y, HOLD_FROM_POINT, z)
        return z if cheaper is None else cheaper

    def _guesses(self, reference: Array, spare: int = SPARE_STARTS) -> Array:
        """Return the scattered points, each moved to have the reference."""
        model, (points, lift) = self.dynamics, scattered_starts(self.dynamics, spare)
        error = reference - model.output_offset - points[:, : model.n] @ model.C.T
        return points + error / model.output_scale @ lift

    def _local(self, problem: SteadyProblem, reference: Array) -> Array | None:
        return _best(problem, self._guesses(reference))

    def _exact(
        self, problem: SteadyProblem, reference: Array, known: Array | None
    ) -> tuple[Array | None, Outcome]:
        """Return the best steady state known after the mixed-integer search, and how that ended.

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
