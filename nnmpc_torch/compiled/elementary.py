"""Elementary functions that take a float or lanes.

A float goes to the C library. Lanes go through series without branches, which are accurate to a
few units in the last place. NaN stays NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import types
from scipy import special

from nnmpc_torch.compiled.jit import inlined, lowered
from nnmpc_torch.compiled.lanes import (
    LANES,
    LANES_TYPE,
    nearest_integer,
    polynomial,
    power_of_two,
    where_above,
)
from nnmpc_torch.support.checks import Array

# ln 2 in two parts. The first is so short that its product with an exponent is exact.
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_UNDERFLOW = -709.0  # this is in the range of the power 2⁻¹⁰²³, which is taken as zero
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))
_ATANH_SERIES = tuple(1 / power for power in range(3, 35, 2))


@inlined
def _exp_parts(x: Array) -> tuple[Array, Array]:
    """Return a power of two p and a small number s, such that exp(x) = p (1 + s)."""
    x = where_above(_UNDERFLOW, x, _UNDERFLOW, x)
    exponent = nearest_integer(x * (1.0 / math.log(2.0)))
    rest = x - exponent * _LN2_HEAD - exponent * _LN2_TAIL
    return power_of_two(exponent), rest + rest * rest * polynomial(_EXP_SERIES, rest)


@inlined
def _exp(x: Array) -> Array:
    power, share = _exp_parts(x)
    return power + power * share


@inlined
def _expm1(x: Array) -> Array:
    power, share = _exp_parts(x)
    return (power - 1.0) + power * share


@inlined
def _tanh(x: Array) -> Array:
    below = _expm1(-2.0 * abs(x))
    negative = below / (2.0 + below)
    return where_above(0.0, x, negative, abs(negative))


@inlined
def _log1p(x: Array) -> Array:
    ratio = x / (2.0 + x)  # ln(1 + x) is twice its inverse tanh
    square = ratio * ratio
    return 2.0 * (ratio + ratio * square * polynomial(_ATANH_SERIES, square))


def _either(of_float: Any, of_lanes: Callable[[Array], Array] | None = None) -> Any:
    """Return a typer for `lowered`. Without `of_lanes`, each lane goes to the C library."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if signature.return_type == LANES_TYPE and of_lanes:
            return context.get_function(of_lanes, signature)(builder, values)
        one = context.get_function(of_float, types.float64(types.float64))
        if signature.return_type != LANES_TYPE:
            return one(builder, values)
        (lanes,) = values
        for place in (context.get_constant(types.int32, i) for i in range(LANES)):
            found = one(builder, [builder.extract_element(lanes, place)])
            lanes = builder.insert_element(lanes, found, place)
        return lanes

    def typer(_typing: Any, x: Any) -> Any:
        kind = LANES_TYPE if x == LANES_TYPE else types.float64
        return kind(kind), generate

    return typer


@lowered(_either(math.exp, _exp))
def exp(x: Any) -> Any:
    """Return eˣ for x ≤ 0. In lanes, a result below 10⁻³⁰⁷ may be zero."""
    return np.exp(x)


@lowered(_either(math.expm1, _expm1))
def expm1(x: Any) -> Any:
    """Return eˣ − 1 for x ≤ 0."""
    return np.expm1(x)


@lowered(_either(math.tanh, _tanh))
def tanh(x: Any) -> Any:
    return np.tanh(x)


@lowered(_either(math.log1p, _log1p))
def log1p(x: Any) -> Any:
    """Return ln(1 + x) for 0 ≤ x ≤ 1."""
    return np.log1p(x)


@lowered(_either(math.erfc))
def erfc(x: Any) -> Any:
    return special.erfc(x)


@lowered(_either(math.sin))
def sin(x: Any) -> Any:
    return np.sin(x)


@lowered(_either(math.cos))
def cos(x: Any) -> Any:
    return np.cos(x)
