"""Elementary functions that take a float or lanes.

A float goes to the C library. Lanes go through series and quotients, which are accurate to a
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
    nonzero_bits,
    polynomial,
    power_of_two,
    where_above,
)
from nnmpc_torch.support.checks import Array

# ln 2 in two parts. The first is so short that its product with an exponent is exact.
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_UNDERFLOW = -709.0  # this is in the range of the power 2⁻¹⁰²³, which is taken as zero
# Padé's approximant is eʳ = (even + odd) / (even − odd). These are their terms, by powers of r².
_EVEN, _ODD = (1.0, 5 / 44, 1 / 792, 1 / 665280), (1 / 2, 1 / 66, 1 / 15840)
_ATANH_SERIES = tuple(1 / power for power in range(3, 35, 2))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11))
_PI_HEAD, _PI_MIDDLE, _PI_TAIL = 3.1415926534682512, 1.215420100718692e-10, 5.825464112186712e-20
_FAR_ANGLE = 1e6  # up to here, the first two parts of π have exact multiples
_ERFC_CENTRE, _ERFC_END = 4.0, 28.0
# Chebyshev's interpolant of (x + 4) exp(x²) erfc(x) on 0 ≤ x ≤ 28, in powers of (x − 4) / (x + 4).
_ERFC_SERIES = (
    *(1.095995661000491, -0.976548729080882, 0.7732087022652453),
    *(-0.540853831313232, 0.3308515878775732, -0.17401093724020053),
    *(0.07638151491851647, -0.026370053333114825, 0.006112055557500744),
    *(-0.0002809589581115879, -0.0004550520850287462, 0.00017681347792436317),
    *(-3.637368094617784e-06, -1.88636825726794e-05, 4.699262077965546e-06),
    *(1.4314173217233973e-06, -8.522279909356253e-07, -8.667466799943592e-08),
    *(1.2738540695049036e-07, 1.0296397494415425e-08, -1.490396715699329e-08),
    *(-3.227131784144005e-09,),
)


@inlined
def _exp_parts(x: Array) -> tuple[Array, Array, Array]:
    """Return p, a power of two, and e and o such that exp(x) = p (e + o) / (e − o)."""
    x = where_above(_UNDERFLOW, x, _UNDERFLOW, x)
    exponent = nearest_integer(x * (1.0 / math.log(2.0)))
    rest = x - exponent * _LN2_HEAD - exponent * _LN2_TAIL
    square = rest * rest
    return power_of_two(exponent), polynomial(_EVEN, square), rest * polynomial(_ODD, square)


@inlined
def _exp(x: Array) -> Array:
    power, even, odd = _exp_parts(x)
    return power + (power + power) * (odd / (even - odd))


@inlined
def _expm1(x: Array) -> Array:
    power, even, odd = _exp_parts(x)
    return (power - 1.0) + (power + power) * (odd / (even - odd))


@inlined
def _tanh(x: Array) -> Array:
    power, even, odd = _exp_parts(-2.0 * abs(x))
    less, more = 1.0 - power, 1.0 + power
    size = (less * even - more * odd) / (more * even - less * odd)
    return where_above(0.0, x, -1.0 * size, size)


@inlined
def _log1p(x: Array) -> Array:
    ratio = x / (2.0 + x)  # ln(1 + x) is twice its inverse tanh
    square = ratio * ratio
    return 2.0 * (ratio + ratio * square * polynomial(_ATANH_SERIES, square))


@inlined
def _erfc(x: Array) -> Array:
    size = where_above(abs(x), _ERFC_END, _ERFC_END, abs(x))
    inverse = 1.0 / (size + _ERFC_CENTRE)
    series = polynomial(_ERFC_SERIES, (size - _ERFC_CENTRE) * inverse)
    tail = _exp(-1.0 * size * size) * inverse * series
    return where_above(0.0, x, 2.0 - tail, tail)


@inlined
def _sine(x: Array, shift: float) -> Array:
    """Return sin(x + shift π), for a shift of 0 or ½."""
    half_turns = nearest_integer(x * (1.0 / math.pi) + shift)
    taken = half_turns - shift
    rest = x - taken * _PI_HEAD - taken * _PI_MIDDLE - taken * _PI_TAIL
    rest *= 1.0 - 2.0 * abs(half_turns - 2.0 * nearest_integer(0.5 * half_turns))
    square = rest * rest
    return rest + rest * square * polynomial(_SINE_SERIES, square)


@inlined
def _has_far_angle(x: Array) -> bool:
    return nonzero_bits(where_above(abs(x), _FAR_ANGLE, 1.0, 0.0)) != 0


@inlined
def _sin(x: Array) -> Array:
    return _library_sin(x) if _has_far_angle(x) else _sine(x, 0.0)


@inlined
def _cos(x: Array) -> Array:
    return _library_cos(x) if _has_far_angle(x) else _sine(x, 0.5)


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


@lowered(_either(math.erfc, _erfc))
def erfc(x: Any) -> Any:
    return special.erfc(x)


@lowered(_either(math.sin, _sin))
def sin(x: Any) -> Any:
    return np.sin(x)


@lowered(_either(math.cos, _cos))
def cos(x: Any) -> Any:
    return np.cos(x)


@lowered(_either(math.sin))
def _library_sin(x: Any) -> Any:
    return np.sin(x)


@lowered(_either(math.cos))
def _library_cos(x: Any) -> Any:
    return np.cos(x)
