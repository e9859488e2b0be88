"""Recognise an activation that is written out, such as `x * sigmoid(x)`, by its values.

Exporters and users spell SiLU, GELU and Softplus in many ways, and all of them give one curve.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from nnmpc_torch.network.activations import Activations, Kind
from nnmpc_torch.support.checks import Array

_CLOSE = 1e-6  # two curves are the same within this, which allows for float32 constants
_NEAR_ZERO = 1e-3  # the stretch of a curve is measured at ± this
_DIGITS = 10  # of a measured stretch; those after them are rounding
# Where curves are compared: densely where they bend, and sparsely far out.
_HALF = np.r_[np.linspace(0.01, 8, 200), np.geomspace(8, 1e6, 60)]
_GRID = np.r_[-_HALF, _HALF]
_BENDING = np.abs(_GRID) <= 8


class Match(NamedTuple):
    """The finding that a curve is `outer · σ(inner · x)`."""

    kind: Kind
    inner: float
    outer: float


def recognise(curve: Callable[[Array], Array]) -> Match | None:
    """Return the activation that the curve is, or None if it is no known one."""
    with np.errstate(all="ignore"):
        for kind, *stretches in _candidates(curve):
            inner, outer = (float(f"{stretch:.{_DIGITS}g}") for stretch in stretches)
            if not 0 < abs(inner * outer) < math.inf:
                continue
            expected = Activations.uniform(kind, len(_GRID))(torch.from_numpy(_GRID)).numpy()
            errors = np.abs(curve(_GRID / inner) / outer - expected) / (1 + np.abs(_GRID))
            # Far out, a spelling such as log(1 + exp(x)) overflows.
            error = errors[_BENDING | np.isfinite(errors)].max()
            if error <= _CLOSE:
                return Match(kind, inner, outer)
    return None


def _candidates(curve: Callable[[Array], Array]) -> Iterator[tuple[Kind, float, float]]:
    """Yield each kind that the curve may be, with its inner and outer factors.

    Each of these activations has σ(x) − σ(−x) = x, which gives the product of the factors.
    """
    below, at_zero, above = curve(np.array([-_NEAR_ZERO, 0.0, _NEAR_ZERO]))
    slope = (above - below) / _NEAR_ZERO
    for kind in (Kind.SILU, Kind.GELU, Kind.GELU_TANH):
        yield kind, 1.0, np.diff(curve(np.array([-1.0, 1.0])))[0]
    inner = np.log(-above / below) / _NEAR_ZERO  # SiLU has σ(x) / σ(−x) = −exp(x)
    yield Kind.SILU, inner, slope / inner
    outer = at_zero / math.log(2)
    yield Kind.SOFTPLUS, slope / outer, outer
