"""How far errors carry the plant from a plan, under the feedback `u = ū + K (x − x̄)`.

One error moves the state by a point of the zonotope L₀, and j steps later by one of Lⱼ. So at
step k of a plan the plant is within L₀ ⊕ … ⊕ Lₖ₋₁ of it. See docs/guarantees.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.support.checks import Array, check_choice
from nnmpc_torch.support.sets import Box, check_box

# A plan may exceed a row by 1e-9 of its size. Each step's margin grows by more, so that this
# tolerance is never handed on to the plant or to the next plan.
_PADDING = 1e-8
_OVERFLOWN = 1e200  # a margin that no limit has room for, and that sums may still take


@dataclass(frozen=True, eq=False, kw_only=True)
class Tube:
    """How far the plant can be from a plan that it follows by `u = ū + K (x − x̄)`.

    Attributes:
        errors: Box (n,), what may be added to x⁺ at each step, widened to contain zero.
        K: (m, n), chosen to take the least room. It need not be `MPC.K`.
        states, inputs: Boxes (N + 1, n) and (N, m) of offsets from `Solution.states` and
            `Solution.inputs`.
        proved_steps: the tube is proved up to this step: N, unless a warning said otherwise.
        terminal_errors: Box (n,) of errors under which `MPC.terminal_set` is invariant, if there
            is one. It contains `errors` where there is room, and else only what is left of an
            error after N steps, which is all that the guarantee needs.
    """

    errors: Box
    K: Array
    states: Box
    inputs: Box
    proved_steps: int
    terminal_errors: Box | None


class Margins(NamedTuple):
    """What each step 0 … N keeps from the (lower, upper) limits, and from each constraint.

    The first three are (N + 1, 2, size), and `rows` is (N + 1, constraints).
    """

    states: Array
    inputs: Array
    rates: Array
    rows: Array

    def of_rows(self, limits: Limits) -> Array:
        """Return the last step's margin for each row of `limits`."""
        lower, upper = np.hstack([self.states[-1], self.inputs[-1]])
        return np.r_[upper, lower, self.rows[-1]][limits.places]

    def tighten(self, limits: Limits) -> Limits:
        return replace(limits, h=limits.h - self.of_rows(limits))


@dataclass(frozen=True, eq=False)
class Spread:
    """One gain's tube. `errors` and `residual`, both (2, n), are the boxes around L₀ and L_N."""

    K: Array
    errors: Array
    margins: Margins
    residual: Array
    proved_steps: int

    def shown(self, withstood: Array | None) -> Tube:
        """Return the tube as the user sees it."""
        states, inputs = self.margins.states, self.margins.inputs[:-1]
        return Tube(
            errors=Box(*self.errors.copy()),
            K=self.K.copy(),
            states=Box(0.0 - states[:, 0], states[:, 1].copy()),
            inputs=Box(0.0 - inputs[:, 0], inputs[:, 1].copy()),
            proved_steps=self.proved_steps,
            terminal_errors=None if withstood is None else Box(*withstood.copy()),
        )


@dataclass(frozen=True, eq=False)
class Slopes:
    """A change `δz` of [x, u] changes x⁺ by `centre δz + D r`, where `|r| ≤ radius |δz|`."""

    centre: Array
    D: Array
    radius: Array

    def spread(self, K: Array, errors: Array, rows: Array, scale: Array, steps: int) -> Spread:
        """Return the tube of the gain K over so many steps.

        `rows` is the constraints' H, and `scale` the typical size of [x, u].
        """
        m, n = K.shape
        lift = np.vstack([np.eye(n), K])
        loop, watched = self.centre @ lift, np.vstack([lift, rows @ lift])
        # A zonotope is [centre, generators], and a column stays with the same cause throughout.
        zonotope = np.c_[errors.mean(axis=0), np.diag(errors[1] - errors[0]) / 2]
        before = None
        reaches = [np.zeros((2, len(watched) + m))]
        with np.errstate(all="ignore"):
            for _ in range(steps):
                moved = zonotope.copy()
                if before is not None:
                    moved[:, : before.shape[1]] -= before
                reaches.append(_reach(np.vstack([watched @ zonotope, K @ moved])))
                remainder = self.radius @ reaches[-1][:, : n + m].max(axis=0)
                added = (self.D * remainder)[:, remainder != 0]
                zonotope, before = np.c_[loop @ zonotope, added], zonotope
            residual = _reach(zonotope) * [[-1], [1]]
        padding = _PADDING * np.r_[scale, np.abs(rows) @ scale, scale[n:]]
        total = np.cumsum(reaches + np.where(np.array(reaches) > 0, padding, 0.0), axis=0)
        states, inputs, on_rows, rates = np.split(total, np.cumsum([n, m, len(rows)]), axis=2)
        return Spread(K, errors, Margins(states, inputs, rates, on_rows[:, 1]), residual, steps)


def _reach(zonotope: Array) -> Array:
    """Return how far each row of a zonotope extends below and above zero, as (2, rows)."""
    centre, radius = zonotope[:, 0], np.abs(zonotope[:, 1:]).sum(axis=1)
    return np.maximum(np.fmin([radius - centre, radius + centre], _OVERFLOWN), 0.0)


def check_uncertainty(given: object, name: str, states: int) -> str | Array:
    """Return "model", or a Box's (lower, upper) as an array (2, n)."""
    if isinstance(given, str):
        return str(check_choice(given, name, ("model",)))
    return np.array(check_box(given, name, states, finite=True).numpy())


def error_box(uncertainty: str | Array | None, model: Model) -> Array | None:
    """Return the box of errors (2, n), with "model" read from the model as it is now."""
    if not isinstance(uncertainty, str):
        return uncertainty
    if model.error_bounds is None:
        raise InvalidInputError(
            'uncertainty="model" needs model.error_bounds, and this model has none. Train it '
            "again, assign them, or give uncertainty as a Box."
        )
    return np.array(check_box(model.error_bounds, "error_bounds", model.n, finite=True).numpy())
