"""Estimate a box for a model's one-step error, and count how much of fresh data it covers.

The box is the range of the errors on held-out steps. Nothing proves that no larger one exists.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.model import Model
from nnmpc_torch.support.checks import Array
from nnmpc_torch.support.sets import Box

_ROUNDING = 1e-12  # of a typical size: a state that the linear part explains errs by less


def errors_at(model: Model, z: Array, following: Array) -> Array:
    """Return the true next states minus the model's, (count, n), for rows [x, u, d] of `z`."""
    dynamics = model.snapshot()
    linear = np.hstack([dynamics.A, dynamics.B, dynamics.E])
    return following - z @ linear.T - dynamics.whole(z) @ dynamics.D.T


def store_error_bounds(model: Model, held_out: Array, fresh: Array) -> None:
    """Give the model the range of `held_out` as its box, and the share of `fresh` that it covers.

    Both are errors (count, n) on steps that no fit has seen. If there are none, or one is not
    finite, the model is left alone.
    """
    if not (len(held_out) and len(fresh) and np.isfinite(held_out).all()):
        return
    rounding = _ROUNDING * model.snapshot().scale[: model.n]
    held_out, fresh = (np.where(np.abs(e) <= rounding, 0.0, e) for e in (held_out, fresh))
    lower, upper = held_out.min(axis=0, initial=0.0), held_out.max(axis=0, initial=0.0)
    model.error_bounds = Box(lower, upper)
    model.error_coverage = float(((lower <= fresh) & (fresh <= upper)).all(axis=1).mean())
