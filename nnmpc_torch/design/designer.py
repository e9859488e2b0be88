"""From a target to the feedback, the terminal cost and the terminal set."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnmpc_torch.design.limits import Limits
from nnmpc_torch.design.lqr import lqr
from nnmpc_torch.design.target import Target
from nnmpc_torch.design.terminal import global_set, local_set
from nnmpc_torch.errors import UnstabilisableError
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Polytope

# From (z, exogenous signals, Q, R) to the (K, P) of the linearisation there, or None.
QuickLQR = Callable[[Array, Array, Array, Array], tuple[Array, Array] | None]


@dataclass(frozen=True, eq=False)
class Design:
    K: Array | None
    P: Array
    terminal_set: Polytope | None


@dataclass(frozen=True, eq=False)
class Designer:
    """`P` is "local", "nominal" or a matrix. `output` is f's range, for the global set."""

    dynamics: Dynamics
    limits: Limits
    Q: Array
    R: Array
    P: str | Array
    terminal: str
    output: tuple[Array, Array] | None

    def nominal(self) -> tuple[Array, Array]:
        model = self.dynamics
        return lqr(model.A, model.B, self.Q, self.R, model.scale, "(A, B)")

    @cached_property
    def untargeted(self) -> Design | None:
        """The design, if it does not depend on the target; its errors come early either way."""
        kind = self.P if isinstance(self.P, str) else None
        if kind == "nominal" or self.terminal == "global":
            K, P = self.nominal()
            return Design(K, P, None) if self.terminal == "none" else None
        if isinstance(self.P, str) or self.terminal != "none":
            return None
        with suppress(UnstabilisableError):
            return Design(self.nominal()[0], self.P, None)
        return Design(None, self.P, None)

    def design(self, z: Array, exogenous: Array, quick: QuickLQR) -> Design:
        """For the target `z = [x, u]` under the signals `exogenous` (q,). It tries `quick` first.

        K is the gain that the terminal set is invariant under, or else the one behind P.
        """
        if (fixed := self.untargeted) is not None:
            return fixed

        def regulator(kind: str) -> tuple[Array, Array]:
            if kind != "local":
                return self.nominal()
            if found := quick(z, exogenous, self.Q, self.R):
                return found
            A, B = self.dynamics.at(exogenous).linearise(*np.split(z, [self.dynamics.n]))
            subject = "The model, linearised at the target,"
            return lqr(A, B, self.Q, self.R, self.dynamics.scale, subject)

        if self.terminal == "none":
            return Design(*regulator("local"), None)
        K, own = regulator(self.terminal)
        P = regulator(self.P)[1] if isinstance(self.P, str) else self.P
        return Design(K, P, self._terminal_set(z, K, own))

    def _terminal_set(self, z: Array, K: Array, P: Array) -> Polytope:
        """Found with everything counted in typical sizes, and restated in the user's units."""
        model, limits, scale = self.dynamics.normalised, self.limits.normalised(), self.limits.scale
        x, u = scale[: model.n], scale[model.n :]
        target, K = Target.at(model, z / scale), K * x / u[:, None]
        if self.output is not None:
            region = global_set(model, limits, target, K, self.output)
        else:
            region = local_set(model, limits, target, K, P * x * x[:, None])
        norms = np.linalg.norm(region.H / x, axis=1)
        return Polytope(region.H / x / norms[:, None], region.h / norms)
