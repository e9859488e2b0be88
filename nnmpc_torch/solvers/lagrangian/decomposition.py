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
from nnmpc_torch.solvers.lagrangian import boxes, dual_ascent, pool, stage_problem, stage_search
from nnmpc_torch.solvers.lagrangian.budget import Budget, box_work, step_work
from nnmpc_torch.solvers.sqp.workspace import Sqp
from nnmpc_torch.support.checks import Array


class Proof(NamedTuple):
    """Each stage's `proved` lower bound and `least` known value, from so many `boxes`.

    It `is_finished` if more boxes would hardly have raised it.
    """

    proved: Array
    least: Array
    boxes: int
    is_finished: bool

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
        self._ascent = dual_ascent.allocate(stages)
        self._box_work = box_work(setup)
        self._step_work = step_work(setup, *self._ascent.layout.constant.shape)
        self._warm = False
        # About this much work proves the gap that was asked for. A larger budget is only a reserve.
        needed = settings.DUAL_BOXES_PER_GAP * len(stages.bound) * self._box_work
        self.expected_work = needed / setup.gap if setup.gap > 0 else np.inf
        arguments = network, stages, problems
        specialised(stage_search.prove, *arguments, self._trees, 0, 0, 0.0, 0, 0.0)
        self._climb = specialised(dual_ascent.climb, *arguments, self._ascent, 0.0, 0, 0.0)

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
            "resolution": float(ascent.resolution),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        ascent = self._ascent
        ascent.multipliers[:] = memory["multipliers"]
        ascent.expected_gaps[:] = memory["expected_loss"]
        ascent.pool.points[:] = memory["points"]
        ascent.resolution = memory["resolution"]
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
        if budget.whole < settings.DUAL_STEPS_BEFORE_TRIAL * self._step_work:
            return -np.inf
        planned = min(self.expected_work / budget.whole, 1.0)
        if not self._begin(box, warm, planned):
            return -np.inf
        length = min(settings.DUAL_FIRST_ROUND * self._step_work / budget.whole, planned)
        bound = -np.inf if warm else self._run_trial_proof(planned)
        self._warm = True
        while (begin := budget.used) < 1.0 and not self._closes_gap(bound):
            if bound > -np.inf and begin >= 1.0 - settings.DUAL_WORTH_A_ROUND:
                break
            is_last = begin + 2 * length >= 1.0
            end = 1.0 if is_last else begin + length
            share = settings.DUAL_ASCENT_SHARE_LAST if is_last else settings.DUAL_ASCENT_SHARE
            self._ascend(begin + 0.7 * share * (end - begin))
            self._restart_sqp(restart_from, begin + share * (end - begin))
            self._ascend(begin + share * (end - begin))
            length *= settings.DUAL_ROUND_GROWTH
            if self._estimate > sqp.best_cost - 0.5 * self._wanted_gap:  # only the proof is lacking
                end = min(end + length, 1.0)
            proof = self._prove(end)
            best = sqp.best_cost
            before, bound = bound, float(np.fmax(bound, proof.proved.sum()))
            gains_little = best - bound > settings.DUAL_STALLED_ROUND * (best - before)
            if not (proof.is_finished and gains_little):
                self._adapt_to(proof)
            elif self._ascent.resolution > settings.DUAL_FIRST_RESOLUTION:
                # The charges may be what holds the multipliers back.
                self._scale_charges(settings.DUAL_FIRST_RESOLUTION / self._ascent.resolution / 2)
            else:
                break
        return bound

    def _closes_gap(self, bound: float) -> bool:
        return self._setup.relative_gap(self._sqp.best_cost, bound) <= self._setup.gap

    @property
    def _wanted_gap(self) -> float:
        return self._setup.gap * max(abs(self._sqp.best_cost), self._setup.gap_floor)

    @property
    def _estimate(self) -> float:
        """An estimate of the bound at the present multipliers. The true one is no higher."""
        return float(self._ascent.pool.least.sum())

    @property
    def _cost_scale(self) -> float:
        return max(abs(self._sqp.best_cost) + self._sqp.price_size, self._setup.gap_floor)

    def _begin(self, box: Array, warm: bool, planned: float) -> bool:
        """Find each stage's box, and start the ascent. Return whether the boxes are finite.

        The solve is expected to need the fraction `planned` of the budget.
        """
        stages, problems = self._stages, self._problems
        sqp, budget = self._sqp, self._budget
        weights = boxes.stage_weights(stages)
        problems.coupled[:-1] = ((weights != 0) & ~np.eye(stages.f, dtype=bool)).any(axis=2)
        boxes.start_from(stages, problems, box)
        boxes.cut_by_cost(stages, problems, weights, sqp.best_cost - sqp.floor)
        if not np.isfinite(problems.upper - problems.lower)[:, : stages.slack].all():
            return False
        most_boxes = settings.DUAL_SHARE_FOR_BOXES * planned * budget.whole / self._box_work
        _, deadline = budget.until(1.5 * settings.DUAL_SHARE_FOR_BOXES)
        spent = boxes.cut_to_reachable(
            self._setup.network, stages, problems, self._trees, most_boxes, deadline
        )
        budget.spend(self._box_work * spent)
        boxes.set_slacks(stages, problems)
        plan = sqp.best.copy()
        jacobian = self._setup.dynamics.chain.jacobian(plan[:, stages.x : stages.slack])
        dual_ascent.begin(
            stages, problems, self._ascent, weights, plan, jacobian, self._cost_scale, warm
        )
        return True

    def _run_trial_proof(self, planned: float) -> float:
        """Return a first bound. How fast its proof converges says what the later ones will lose."""
        ascent, budget = self._ascent, self._budget
        self._ascend(
            budget.used + settings.DUAL_SHARE_BEFORE_TRIAL, settings.DUAL_STEPS_BEFORE_TRIAL
        )
        first = self._prove(0.0)
        share = settings.DUAL_SHARE_FOR_TRIAL * planned
        trial = self._prove(budget.used + share)
        shrunk = (trial.stage_gaps.sum() + 1e-300) / (first.stage_gaps.sum() + 1e-300)
        power = np.log(min(shrunk, 1.0)) / np.log(max(trial.boxes / first.boxes, 2.0))
        expected = trial.stage_gaps * (0.5 / settings.DUAL_SHARE_FOR_TRIAL) ** (
            settings.DUAL_PROOF_SPEED_UP * power
        )
        charges = settings.DUAL_GAP_CHARGE * expected / ascent.exposure
        ascent.expected_gaps[:] = np.nan_to_num(charges, posinf=0.0)
        lost = np.nan_to_num(expected.sum() / self._cost_scale, nan=np.inf)
        self._set_resolution(
            max(settings.DUAL_RESOLUTION_OF_LOSS * lost, settings.DUAL_FIRST_RESOLUTION)
        )
        return float(np.fmax(trial.proved.sum(), -np.inf))

    def _adapt_to(self, proof: Proof) -> None:
        """Change what the ascent expects a proof to lose, in the light of this one."""
        lost = proof.stage_gaps.sum() / (self._sqp.best_cost - proof.proved.sum())
        change = 0.0 if proof.is_finished else np.nan_to_num(lost / settings.DUAL_WANTED_LOSS)
        limits = settings.DUAL_RESOLUTION_LEAST_FACTOR, settings.DUAL_RESOLUTION_MOST_FACTOR
        self._scale_charges(np.clip(change, *limits))

    def _scale_charges(self, factor: float) -> None:
        """Scale the resolution, and the expected gaps with it, as far as its limits allow."""
        before = self._ascent.resolution
        self._set_resolution(factor * before)
        self._ascent.expected_gaps[:] *= self._ascent.resolution / before

    def _set_resolution(self, resolution: float) -> None:
        limits = settings.DUAL_FINEST_RESOLUTION, settings.DUAL_COARSEST_RESOLUTION
        self._ascent.resolution = np.clip(resolution, *limits)

    def _ascend(self, end: float, most_steps: int = sys.maxsize // 2) -> None:
        """Take steps of dual ascent until the fraction `end` of the budget is used."""
        work, deadline = self._budget.until(end)
        most_steps = int(np.ceil(np.clip(work / self._step_work, 0, most_steps)))
        problem = self._setup.network, self._stages, self._problems
        steps = self._climb(*problem, self._ascent, self._sqp.best_cost, most_steps, deadline)
        self._budget.spend(steps * self._step_work)

    def _restart_sqp(self, restart_from: Callable[[Array], None], end: float) -> None:
        """Run SQP from chains of the stages' minimisers, which may lie in a better basin."""
        ascent, sqp = self._ascent, self._sqp
        before = sqp.best_cost
        worthwhile = max(settings.DUAL_WORTH_RESTARTING * self._cost_scale, 0.5 * self._wanted_gap)
        left = (1.0 - self._budget.used) * self._budget.whole
        is_affordable = left >= settings.DUAL_STEPS_FOR_RESTARTS * self._step_work
        if not (is_affordable and before - self._estimate > worthwhile):
            return
        problem = self._stages, self._problems
        for guide in pool.guides(*problem, ascent.layout, ascent.pool, ascent.softness):
            restart_from(guide)
            if self._budget.used >= end:
                break
        if sqp.best_cost < before:
            pool.pin(ascent.pool, sqp.best)

    def _prove(self, end: float) -> Proof:
        """Bound each stage at the present multipliers, until the fraction `end` is used."""
        setup, ascent, trees = self._setup, self._ascent, self._trees
        constants, values = ascent.layout.left_out, ascent.pool.values
        count, best = len(values), self._sqp.best_cost
        trees.least[:] = values.min(axis=1) - constants
        trees.best[:] = ascent.pool.points[np.arange(count), values.argmin(axis=1)]
        left, began = best - self._estimate, self._budget.used
        spare = settings.DUAL_SHARE_OF_SPARE * (self._wanted_gap - left)
        tolerance = max(settings.DUAL_PROOF_TOLERANCE * left, spare) / count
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
        pool.add(ascent.pool, trees.best)
        padding = settings.BOUND_ROUNDING * np.abs(constants)
        # A proof that ends a little early has only met its own forecast of what the budget allows.
        is_within = (trees.least - trees.proved).max() <= 1.01 * tolerance
        is_finished = bool(is_within or self._budget.used < 0.5 * (began + end))
        return Proof(
            trees.proved + constants - padding, trees.least + constants, spent, is_finished
        )
