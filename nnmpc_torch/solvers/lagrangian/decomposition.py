"""A lower bound by Lagrangian decomposition.

Each round improves the multipliers, restarts SQP from the stages' minimisers, and proves the bound
that those multipliers give.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nnmpc_torch.compiled.jit import specialised
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.base import Setup
from nnmpc_torch.solvers.lagrangian import boxes, stage_problem, stage_search
from nnmpc_torch.solvers.lagrangian.budget import Budget, box_work, step_work
from nnmpc_torch.solvers.lagrangian.dual_ascent import DualAscent
from nnmpc_torch.solvers.sqp.gauss_newton import Sqp
from nnmpc_torch.support.checks import Array


class Proof(NamedTuple):
    """Each stage's `proved` lower bound and `least` known value, from so many `boxes`."""

    proved: Array
    least: Array
    boxes: int

    @property
    def stage_gaps(self) -> Array:
        return np.maximum(self.least - self.proved, 0.0)


class LagrangianBound:
    """The workspace, and the multipliers of the last solve. Building it compiles its kernels."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        network = setup.network
        self._setup = setup
        self._problems = problems = stage_problem.allocate(network, stages)
        self._trees = stage_search.allocate(stages, problems)
        self._ascent = DualAscent(network, stages, problems)
        self._box_work = box_work(setup)
        self._step_work = step_work(setup, *self._ascent.layout.index.shape)
        self._warm = False
        points = self._ascent.pool.points
        specialised(stage_search.prove, network, stages, problems, self._trees, 0, 0, 0.0, 0, 0.0)
        specialised(
            stage_search.minimise_locally, network, stages, problems, problems.lower, points, 0
        )

    def forget(self) -> None:
        """Make the next solve a cold one."""
        self._warm = False

    def memory(self) -> dict[str, Any]:
        """Return what a warm solve starts from, if there is one. The keys are a stored format."""
        if not self._warm:
            return {}
        ascent = self._ascent
        return {
            "multipliers": ascent.multipliers.copy(),
            "expected_loss": ascent.expected_gaps.copy(),
            "points": ascent.pool.points.copy(),
            "uses_squares": bool(ascent.uses_squares),
            "resolution": float(ascent.resolution),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        ascent = self._ascent
        ascent.multipliers[:] = memory["multipliers"]
        ascent.expected_gaps[:] = memory["expected_loss"]
        ascent.pool.points[:] = memory["points"]
        ascent.uses_squares, ascent.resolution = memory["uses_squares"], memory["resolution"]
        self._warm = True

    def raise_bound(
        self,
        stages: Stages,
        box: Array,
        sqp: Sqp,
        restart_from: Callable[[Array], None],
        budget: Budget,
    ) -> float:
        """Return a lower bound on the plans in `box` that cost no more than SQP's best.

        `box` is (N + 1, 2, states and inputs): the upper ends, and the negated lower ones.
        `restart_from` runs SQP from a guide.
        """
        self._stages, self._sqp, self._budget = stages, sqp, budget
        warm, self._warm = self._warm, False
        is_affordable = budget.whole >= settings.DUAL_STEPS_BEFORE_TRIAL * self._step_work
        if not (is_affordable and self._begin(box, warm)):
            return -np.inf
        bound = -np.inf if warm else self._run_trial_proof()
        self._warm = True
        length = settings.DUAL_FIRST_ROUND * self._step_work / budget.whole
        while (begin := budget.used) < 1.0:
            if bound > -np.inf and begin >= 1.0 - settings.DUAL_WORTH_A_ROUND:
                break
            is_last = begin + 2 * length >= 1.0
            end = 1.0 if is_last else begin + length
            share = settings.DUAL_ASCENT_SHARE_LAST if is_last else settings.DUAL_ASCENT_SHARE
            if not self._ascent.uses_squares:
                share = settings.DUAL_ASCENT_SHARE_HARD
            self._ascend(begin + 0.7 * share * (end - begin))
            self._restart_sqp(restart_from, begin + share * (end - begin))
            self._ascend(begin + share * (end - begin))
            proof = self._prove(end)
            best = sqp.best_cost
            before, bound = bound, float(np.fmax(bound, proof.proved.sum()))
            finished = budget.used < end
            stalled = finished and best - bound > settings.DUAL_STALLED_ROUND * (best - before)
            if self._setup.relative_gap(best, bound) <= self._setup.gap:
                break
            if stalled and self._ascent.uses_squares:
                break
            length *= settings.DUAL_ROUND_GROWTH
            self._adapt_to(proof, finished)
        return bound

    @property
    def _cost_scale(self) -> float:
        return max(abs(self._sqp.best_cost) + self._sqp.price_size, self._setup.gap_floor)

    def _begin(self, box: Array, warm: bool) -> bool:
        """Find each stage's box, and start the ascent. Return whether the boxes are finite."""
        stages, problems = self._stages, self._problems
        sqp, budget = self._sqp, self._budget
        weights = boxes.stage_weights(stages)
        problems.coupled[:-1] = ((weights != 0) & ~np.eye(stages.f, dtype=bool)).any(axis=2)
        boxes.start_from(stages, problems, box)
        boxes.cut_by_cost(stages, problems, weights, sqp.best_cost - sqp.floor)
        if not np.isfinite(problems.upper - problems.lower)[:, : stages.slack].all():
            return False
        most_boxes = settings.DUAL_SHARE_FOR_BOXES * budget.whole / self._box_work
        _, deadline = budget.until(2 * settings.DUAL_SHARE_FOR_BOXES)
        spent = boxes.cut_to_reachable(
            self._setup.network, stages, problems, self._trees, most_boxes, deadline
        )
        budget.spend(self._box_work * spent)
        boxes.set_slacks(stages, problems)
        plan = sqp.best.copy()
        jacobian = self._setup.dynamics.chain.jacobian(plan[:, stages.x : stages.slack])
        self._ascent.begin(stages, weights, plan, jacobian, self._cost_scale, warm)
        return True

    def _run_trial_proof(self) -> float:
        """Return a first bound. How fast its proof converges decides whether to use squares."""
        ascent, budget = self._ascent, self._budget
        self._ascend(
            budget.used + settings.DUAL_SHARE_BEFORE_TRIAL, settings.DUAL_STEPS_BEFORE_TRIAL
        )
        first = self._prove(0.0)
        trial = self._prove(budget.used + settings.DUAL_SHARE_FOR_TRIAL)
        shrunk = (trial.stage_gaps.sum() + 1e-300) / (first.stage_gaps.sum() + 1e-300)
        power = np.log(min(shrunk, 1.0)) / np.log(max(trial.boxes / first.boxes, 2.0))
        expected = trial.stage_gaps * (0.5 / settings.DUAL_SHARE_FOR_TRIAL) ** (
            settings.DUAL_PROOF_SPEED_UP * power
        )
        ascent.uses_squares = not expected.sum() > settings.DUAL_HARD_PROOF * self._cost_scale
        if not ascent.uses_squares:
            ascent.expected_gaps[:] = np.nan_to_num(
                settings.DUAL_GAP_CHARGE * expected / ascent.exposure(ascent.multipliers),
                posinf=0.0,
            )
        return float(np.fmax(trial.proved.sum(), -np.inf))

    def _adapt_to(self, proof: Proof, finished: bool) -> None:
        """Change what the ascent expects a proof to lose, in the light of this one."""
        if finished and not self._ascent.uses_squares:  # the trial misjudged it
            self._ascent.expected_gaps[:] = 0.0
            self._ascent.uses_squares = True
            return
        lost = proof.stage_gaps.sum() / (self._sqp.best_cost - proof.proved.sum())
        change = np.clip(
            np.nan_to_num(lost / settings.DUAL_WANTED_LOSS),
            settings.DUAL_RESOLUTION_LEAST_FACTOR,
            settings.DUAL_RESOLUTION_MOST_FACTOR,
        )
        self._ascent.resolution = np.clip(
            change * self._ascent.resolution,
            settings.DUAL_FINEST_RESOLUTION,
            settings.DUAL_COARSEST_RESOLUTION,
        )

    def _ascend(self, end: float, most_steps: int = sys.maxsize) -> None:
        """Take steps of dual ascent until the fraction `end` of the budget is used."""
        while most_steps > 0 and self._budget.used < end:
            self._ascent.step(self._sqp.best_cost)
            self._budget.spend(self._step_work)
            most_steps -= 1

    def _restart_sqp(self, restart_from: Callable[[Array], None], end: float) -> None:
        """Run SQP from chains of the stages' minimisers, which may lie in a better basin."""
        ascent, sqp = self._ascent, self._sqp
        before = sqp.best_cost
        if not before - ascent.estimate > settings.DUAL_WORTH_RESTARTING * self._cost_scale:
            return
        for index in range(settings.DUAL_RESTARTS):
            if index == 0 or self._budget.used < end:
                restart_from(
                    ascent.pool.guide(ascent.multipliers, ascent.softness, astray=index > 0)
                )
        if sqp.best_cost < before:
            ascent.pool.pin(sqp.best)

    def _prove(self, end: float) -> Proof:
        """Bound each stage at the present multipliers, until the fraction `end` is used."""
        setup, ascent, trees = self._setup, self._ascent, self._trees
        constants = ascent.layout.post(ascent.multipliers)
        values = ascent.pool.values(ascent.multipliers)
        count, best = len(values), self._sqp.best_cost
        trees.least[:] = values.min(axis=1) - constants
        trees.best[:] = ascent.pool.points[np.arange(count), values.argmin(axis=1)]
        wanted = 0.5 * setup.gap * max(abs(best), setup.gap_floor)
        tolerance = max(settings.DUAL_PROOF_TOLERANCE * (best - ascent.estimate), wanted) / count
        work, deadline = self._budget.until(end) if end else (0.0, np.inf)
        most_boxes = int(min(work / self._box_work, sys.maxsize // 2))
        spent = stage_search.prove(
            setup.network,
            self._stages,
            self._problems,
            trees,
            0,
            count - 1,
            tolerance,
            most_boxes,
            deadline,
        )
        self._budget.spend(spent * self._box_work)
        ascent.pool.add(trees.best[:, None].copy())
        padding = settings.BOUND_ROUNDING * np.abs(constants)
        return Proof(trees.proved + constants - padding, trees.least + constants, spent)
