"""The design for a target: its feedback, its terminal cost and its terminal set."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnmpc_torch.design.doubling import Doubling, quick_lqr
from nnmpc_torch.design.lqr import is_stabilisable, lqr
from nnmpc_torch.design.terminal.robust_gains import linear_loop, other_regulators
from nnmpc_torch.design.terminal.sets import (
    Demands,
    NoTerminalSetError,
    Rows,
    global_set,
    local_set,
)
from nnmpc_torch.design.tube.spread import Spread
from nnmpc_torch.errors import UnstabilisableError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits, rate_names
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope
from nnmpc_torch.targets.steady_state import Target

# The controller's own gain is kept if it takes less than this share of every limit's room. Raising
# it keeps that gain more often.
_COMFORTABLE = 0.5
# This many gains are tried for each box of errors. Raising it finds more sets, and fails more
# slowly.
_GAINS_TRIED = 2


@dataclass(frozen=True, eq=False)
class Design:
    """The terminal ingredients for one target.

    Attributes:
        ending: the rows on a plan's last stage. They are the terminal set's, and under a tube with
            rate limits they also read the last input.
        withstood: (2, n), the errors under which a robust terminal set is invariant.
    """

    K: Array | None
    P: Array
    terminal_set: Polytope | None = None
    ending: Polytope | None = None
    withstood: Array | None = None


@dataclass(frozen=True, eq=False)
class Designer:
    """Makes the `Design` for any target.

    `P` is "local", "nominal" or a matrix. `output` is f's range, for the global set. A robust
    terminal set also needs the `tube`, and the last step's limits (2, m) on the `rates`. With
    `any_set`, the first terminal set that is found will do: it only shows that there is one.
    """

    dynamics: Dynamics
    doubling: Doubling
    limits: Limits
    Q: Array
    R: Array
    P: str | Array
    terminal: str
    output: tuple[Array, Array] | None
    tube: Spread | None = None
    rates: list[list[float]] | None = None
    any_set: bool = False

    def nominal(self) -> tuple[Array, Array]:
        """Return the LQR's (K, P) for the model's linear part."""
        model, nowhere = self.dynamics, np.zeros(0)
        found = quick_lqr(self.doubling, nowhere, nowhere, self.Q, self.R)
        return found or lqr(model.A, model.B, self.Q, self.R, model.scale, "(A, B)")

    @cached_property
    def has_no_gain(self) -> bool:
        """Whether the model's linear part has no LQR, whatever the weights."""
        model = self.dynamics
        return not is_stabilisable(model.A, model.B, model.scale)

    @cached_property
    def untargeted(self) -> Design | None:
        """The design, if it does not depend on the target. Its errors come early either way."""
        kind = self.P if isinstance(self.P, str) else None
        if kind == "nominal" or self.terminal == "global":
            K, P = self.nominal()
            return Design(K, P) if self.terminal == "none" else None
        if isinstance(self.P, str) or self.terminal != "none":
            return None
        with suppress(UnstabilisableError):
            return Design(None if self.has_no_gain else self.nominal()[0], self.P)
        return Design(None, self.P)

    def design(self, z: Array, exogenous: Array) -> Design:
        """Return the design for the target `z = [x, u]` under the signals `exogenous` (q,).

        K is the gain that the terminal set is invariant under, or else the one behind P.
        """
        if (fixed := self.untargeted) is not None:
            return fixed

        def regulator(kind: str) -> tuple[Array, Array]:
            if kind != "local":
                return self.nominal()
            if found := quick_lqr(self.doubling, z, exogenous, self.Q, self.R):
                return found
            A, B = self.dynamics.at(exogenous).linearise(*np.split(z, [self.dynamics.n]))
            subject = "The model, linearised at the target,"
            return lqr(A, B, self.Q, self.R, self.dynamics.scale, subject)

        if self.terminal == "none":
            return Design(*regulator("local"))
        K, own = regulator(self.terminal)
        P = regulator(self.P)[1] if isinstance(self.P, str) else self.P
        if self.tube is not None:
            return self._robust_design(z, P, (K, own), self.tube)
        region = self._terminal_set(z, K, own, self.limits, Demands())
        return Design(K, P, region, region)

    def _robust_design(self, z: Array, P: Array, own: tuple[Array, Array], tube: Spread) -> Design:
        """Return a design whose set withstands the tube's residual, and its errors if it can."""
        limits, margins = tube.margins.tighten(self.limits), tube.margins
        rates = None
        demands = Demands()
        if self.rates is not None and np.isfinite(self.rates).any():
            rates = np.array(self.rates) + margins.rates[-1] * [[1], [-1]]
            # The input before the feedback's has itself been moved, by the tube's gain.
            moves = rates + (margins.inputs[-1] - margins.inputs[-2])[::-1] * [[1], [-1]]
            demands = Demands(
                moves=moves, move_names=rate_names(self.dynamics, np.array(self.rates))
            )
        both = np.vstack([tube.errors, tube.residual])
        whole = np.array([both.min(axis=0), both.max(axis=0)])
        trials = []
        boxes = [tube.residual] if self.any_set else [whole, tube.residual]
        for errors in boxes:
            ranked = self._ranked(z, own, limits, replace(demands, errors=errors))
            promising = [regulator for taken, regulator in ranked[:_GAINS_TRIED] if taken < 1]
            if errors is tube.residual and not promising:
                # The nearest miss tells which limit is at fault.
                promising = [own] if ranked[0][1] is own else [own, ranked[0][1]]
            trials += [(regulator, errors) for regulator in promising]
        failures = []
        for (K, shape), errors in trials:
            try:
                region = self._terminal_set(z, K, shape, limits, replace(demands, errors=errors))
            except NoTerminalSetError as error:
                if errors is tube.residual:
                    failures.append(error)
                continue
            ending = region if rates is None else _with_first_move(region, z, K, rates)
            return Design(K, P, region, ending, errors)
        raise min(failures, key=lambda failure: failure.usage)

    def _ranked(
        self, z: Array, own: tuple[Array, Array], limits: Limits, demands: Demands
    ) -> list[tuple[float, tuple[Array, Array]]]:
        """Return the regulators, best first, with the share of the room that their loops take."""
        assert demands.errors is not None
        x, u = np.split(z, [self.dynamics.n])
        A, B = self.dynamics.A, self.dynamics.B
        if self.terminal == "local":
            A, B = self.dynamics.linearise(x, u)
        regulators = [own, *other_regulators(A, B, limits.scale)]
        taken = []
        for K, _ in regulators:
            loop = linear_loop(A, B, K, demands.errors)
            H, h, *_ = demands.rows(loop, K, Rows.of(limits, K, x, u))
            taken.append((loop.reach(H) / h).max(initial=0.0) if (h > 0).all() else np.inf)
        order = np.argsort(np.maximum(taken, _COMFORTABLE), kind="stable")
        return [(taken[i], regulators[i]) for i in order]

    def _terminal_set(
        self, z: Array, K: Array, P: Array, limits: Limits, demands: Demands
    ) -> Polytope:
        """Find the set with everything in typical sizes, and return it in the user's units."""
        scale = limits.scale
        model, limits = self.dynamics.normalised, limits.normalised()
        x, u = scale[: model.n], scale[model.n :]
        target = Target.at(model, z / scale)
        K = K * x / u[:, None]
        demands = demands.normalised(x, u)
        if self.output is not None:
            region = global_set(model, limits, target, K, self.output, demands)
        else:
            region = local_set(model, limits, target, K, P * x * x[:, None], demands, self.any_set)
        norms = np.linalg.norm(region.H / x, axis=1)
        return Polytope(region.H / x / norms[:, None], region.h / norms)


def _with_first_move(region: Polytope, z: Array, K: Array, rates: Array) -> Polytope:
    """Return the set over [previous input, x] from which the feedback takes over within `rates`."""
    m, n = K.shape
    move, shift = np.c_[-np.eye(m), K], z[n:] - K @ z[:n]
    H = np.vstack([np.pad(region.H, ((0, 0), (m, 0))), -move, move])
    h = np.r_[region.h, shift - rates[0], rates[1] - shift]
    return Polytope(H[h < np.inf], h[h < np.inf])
