"""The elementary functions on lanes, against the C library's."""

import math

import numpy as np
import pytest

from nnmpc_torch.compiled import elementary
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.lanes import LANES, load, store

RNG = np.random.default_rng(0)
SIZES = np.r_[np.geomspace(1e-300, 1e300, 800), np.sort(RNG.uniform(0, 1, 4000)) ** 3 * 40]
SIZES = np.r_[
    SIZES, np.arange(800) * np.pi / 2, np.linspace(40, 700, 400), np.linspace(7e2, 1e6, 400)
]
BOTH = np.r_[-SIZES, SIZES]
DOMAINS = {
    "exp": -SIZES,
    "expm1": -SIZES,
    "tanh": BOTH,
    "log1p": np.minimum(SIZES, 1),
    "erfc": BOTH,
    "sin": BOTH,
    "cos": BOTH,
}


@kernel
def tabulate(x, out):
    for j in range(0, len(x), LANES):
        lanes = load(x, j)
        store(out[0], j, elementary.exp(lanes))
        store(out[1], j, elementary.expm1(lanes))
        store(out[2], j, elementary.tanh(lanes))
        store(out[3], j, elementary.log1p(lanes))
        store(out[4], j, elementary.erfc(lanes))
        store(out[5], j, elementary.sin(lanes))
        store(out[6], j, elementary.cos(lanes))


def in_lanes(name, x):
    out = np.empty((len(DOMAINS), len(x)))
    tabulate(x, out)
    return out[list(DOMAINS).index(name)]


@pytest.mark.parametrize("name", DOMAINS)
def test_the_error_is_a_few_units_in_the_last_place(name):
    x = DOMAINS[name]
    expected = np.array([getattr(math, name)(point) for point in x])
    # The tail of erfc is so steep that it magnifies the rounding of x² by x².
    units = 10 + np.clip(x, 0, 30) ** 2 if name == "erfc" else 4
    assert (abs(in_lanes(name, x) - expected) <= units * np.spacing(abs(expected)) + 1e-307).all()


@pytest.mark.parametrize(
    ("name", "at_minus_infinity"), [("exp", 0), ("expm1", -1), ("tanh", -1), ("erfc", 2)]
)
def test_limits_are_met_exactly(name, at_minus_infinity):
    assert (in_lanes(name, -np.array([1e3, 1e9, 1e308, np.inf] * 2)) == at_minus_infinity).all()


@pytest.mark.parametrize("name", DOMAINS)
def test_nan_stays_in_its_lane(name):
    x = np.zeros(LANES)
    x[5] = np.nan
    np.testing.assert_allclose(
        in_lanes(name, x), [getattr(math, name)(point) for point in x], 1e-15
    )
