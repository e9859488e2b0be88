"""Rounds of seeking prices, starting descents from their minimisers, and proving their bound."""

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
    """For each stage: a bound on its term, and the least value that is known of it."""

    proved: Array
    least: Array
    boxes: int

    @property
    def stage_gaps(self) -> Array:
        return np.maximum(self.least - self.proved, 0.0)


class LagrangianBound:
    """The workspace, and the prices of the last solve. Building it compiles its kernels."""

    def __init__(self, setup: Setup, stages: Stages) -> None:
        self._setup, self._problems = setup, stage_problem.allocate(setup.network, stages)
        self._trees = stage_search.allocate(stages)
        self._ascent = ascent = DualAscent(setup.network, stages, self._problems)
        work = setup.network, stages, self._problems
        specialised(stage_search.prove, *work, self._trees, 0, 0, 0.0, 0, 0.0)
        specialised(
            stage_search.minimise_locally, *work, self._problems.lower, ascent.pool.points, 0
        )
        self._box_work, self._step_work = (
            box_work(setup),
            step_work(setup, ascent.layout.index.shape),
        )
        self._warm = False

    def forget(self) -> None:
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
        ascent.multipliers[:], ascent.expected_gaps[:] = (
            memory["multipliers"],
            memory["expected_loss"],
        )
        ascent.pool.points[:] = memory["points"]
        ascent.uses_squares, ascent.resolution = memory["uses_squares"], memory["resolution"]
        self._warm = True

    def raise_bound(
        self,
        stages: Stages,
        box: Array,
        sqp: Sqp,
        offer: Callable[[Array], None],
        budget: Budget,
    ) -> float:
        """A bound on the plans in `box` that are no dearer than the descent's best.

        `box` is (N + 1, 2, states and inputs): the upper ends, and the negated lower ones. `offer`
        descends from a guide.
        """
        self._stages, self._sqp, self._budget = stages, sqp, budget
        warm, self._warm = self._warm, False
        if budget.whole < settings.DUAL_STEPS_BEFORE_TRIAL * self._step_work or not self._begin(
            box, warm
        ):
            return -np.inf
        bound = -np.inf if warm else self._size_up()
        self._warm, length = True, settings.DUAL_FIRST_ROUND * self._step_work / budget.whole
        while (begin := budget.used) < 1.0 - settings.DUAL_WORTH_A_ROUND * (bound > -np.inf):
            is_last = begin + 2 * length >= 1.0
            end = 1.0 if is_last else begin + length
            seeking = settings.DUAL_ASCENT_SHARE_LAST if is_last else settings.DUAL_ASCENT_SHARE
            seeking = seeking if self._ascent.uses_squares else settings.DUAL_ASCENT_SHARE_HARD
            self._seek(begin + 0.7 * seeking * (end - begin))
            self._restart_sqp(offer, begin + seeking * (end - begin))
            self._seek(begin + seeking * (end - begin))
            proof, best = self._prove(end), sqp.best_cost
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
    def _size(self) -> float:
        return max(abs(self._sqp.best_cost) + self._sqp.price_size, self._setup.gap_floor)

    def _begin(self, box: Array, warm: bool) -> bool:
        """Returns whether the boxes are finite."""
        stages, problems, sqp, budget = (
            self._stages,
            self._problems,
            self._sqp,
            self._budget,
        )
        weights = boxes.stage_weights(stages)
        problems.coupled[:-1] = ((weights != 0) & ~np.eye(stages.f, dtype=bool)).any(axis=2)
        boxes.start_from(stages, problems, box)
        boxes.cut_by_cost(stages, problems, weights, sqp.best_cost - sqp.floor)
        if not np.isfinite(problems.upper - problems.lower)[:, : stages.slack].all():
            return False
        most_boxes, deadline = (
            settings.DUAL_SHARE_FOR_BOXES * budget.whole / self._box_work,
            budget.until(2 * settings.DUAL_SHARE_FOR_BOXES)[1],
        )
        work = self._setup.network, stages, problems, self._trees
        budget.spend(self._box_work * boxes.cut_to_reachable(*work, most_boxes, deadline))
        boxes.set_slacks(stages, problems)
        plan = sqp.best.copy()
        jacobian = self._setup.dynamics.chain.jacobian(plan[:, stages.x : stages.slack])
        self._ascent.begin(stages, weights, plan, jacobian, self._size, warm)
        return True

    def _size_up(self) -> float:
        """See how fast a proof converges, to choose between squares and cautious prices."""
        ascent, budget = self._ascent, self._budget
        self._seek(budget.used + settings.DUAL_SHARE_BEFORE_TRIAL, settings.DUAL_STEPS_BEFORE_TRIAL)
        first, trial = self._prove(0.0), self._prove(budget.used + settings.DUAL_SHARE_FOR_TRIAL)
        shrunk = (trial.stage_gaps.sum() + 1e-300) / (first.stage_gaps.sum() + 1e-300)
        power = np.log(min(shrunk, 1.0)) / np.log(max(trial.boxes / first.boxes, 2.0))
        expected = trial.stage_gaps * (0.5 / settings.DUAL_SHARE_FOR_TRIAL) ** (
            settings.DUAL_PROOF_SPEED_UP * power
        )
        ascent.uses_squares = not expected.sum() > settings.DUAL_HARD_PROOF * self._size
        if not ascent.uses_squares:
            ascent.expected_gaps[:] = np.nan_to_num(
                settings.DUAL_GAP_CHARGE * expected / ascent.exposure(ascent.multipliers),
                posinf=0.0,
            )
        return float(np.fmax(trial.proved.sum(), -np.inf))

    def _adapt_to(self, proof: Proof, finished: bool) -> None:
        if finished and not self._ascent.uses_squares:  # the trial misjudged it
            self._ascent.expected_gaps[:], self._ascent.uses_squares = 0.0, True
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

    def _seek(self, end: float, most_steps: int = sys.maxsize) -> None:
        while most_steps > 0 and self._budget.used < end:
            self._ascent.step(self._sqp.best_cost)
            self._budget.spend(self._step_work)
            most_steps -= 1

    def _restart_sqp(self, offer: Callable[[Array], None], end: float) -> None:
        ascent, sqp = self._ascent, self._sqp
        before = sqp.best_cost
        for index in range(
            settings.DUAL_RESTARTS
            if before - ascent.estimate > settings.DUAL_WORTH_RESTARTING * self._size
            else 0
        ):
            if index == 0 or self._budget.used < end:
                offer(ascent.pool.guide(ascent.multipliers, ascent.softness, astray=index > 0))
        if sqp.best_cost < before:
            ascent.pool.pin(sqp.best)

    def _prove(self, end: float) -> Proof:
        """At the present prices, until this fraction of the allowance is used."""
        setup, ascent, trees, best = self._setup, self._ascent, self._trees, self._sqp.best_cost
        constants, values = (
            ascent.layout.post(ascent.multipliers),
            ascent.pool.values(ascent.multipliers),
        )
        stage = np.arange(len(values))
        trees.least[:] = values.min(axis=1) - constants
        trees.best[:] = ascent.pool.points[stage, values.argmin(axis=1)]
        tolerance = 0.5 * setup.gap * max(abs(best), setup.gap_floor)
        slack = max(settings.DUAL_PROOF_TOLERANCE * (best - ascent.estimate), tolerance) / len(
            stage
        )
        work, deadline = self._budget.until(end) if end else (0.0, np.inf)
        limits = slack, int(min(work / self._box_work, sys.maxsize // 2)), deadline
        given = setup.network, self._stages, self._problems, trees, 0, len(stage) - 1
        spent = stage_search.prove(*given, *limits)
        self._budget.spend(spent * self._box_work)
        ascent.pool.add(trees.best[:, None].copy())
        padding = settings.BOUND_ROUNDING * np.abs(constants)
        return Proof(trees.proved + constants - padding, trees.least + constants, spent)
