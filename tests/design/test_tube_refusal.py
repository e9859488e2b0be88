"""A tube that does not fit names a limit whose widening helps, and a fraction that fits."""

import re

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.design.terminal import remainder
from nnmpc_torch.design.terminal.polyhedra import DisturbedSystem
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model, random_model

pytestmark = pytest.mark.filterwarnings("ignore:The tube is proved for")


class Limited:
    """A random plant whose limits come from `update`, so that widening one changes nothing else.

    `room` maps each limit to its distance from the target.
    """

    def __init__(self, seed, terminal):
        rng = np.random.default_rng([seed, 31])
        wide = {"x_bounds": nm.Box([-4] * 2, [4] * 2), "u_bounds": nm.Box(-4, 4)}
        plant = {"A": [[0.9, 0.3], [-0.2, 0.7]] + 0.1 * rng.normal(size=(2, 2)), "B": [[0.2], [1]]}
        self.model = random_model(rng, 2, 1, 1, (6,), D=[[0.002], [0.004]], **plant, **wide)
        self.model.network.layers[-1].bias.data -= self.model.network(torch.zeros(3).double())
        self.terminal, self.errors = terminal, rng.uniform(2, 8, 2)
        names = ["x[0]", "x[1]", "u[0]"] + ["the rate of u[0]"] * (seed % 2)
        self.room = {(s, n): rng.uniform(0.5, 1.5) for s in ("lower", "upper") for n in names}
        self.row, self.room["row"] = rng.normal(size=3), rng.uniform(0.5, 3)

    def build(self, fraction, widened=None):
        room = {key: value * (2 if key == widened else 1) for key, value in self.room.items()}

        def box(*names):
            below, above = ([room[side, n] for n in names] for side in ("lower", "upper"))
            return nm.Box(np.negative(below), above)

        options = {
            "terminal": self.terminal,
            "uncertainty": nm.Box(-fraction * self.errors, fraction * self.errors),
            "constraints": nm.Polytope([self.row], [room["row"]]),
        }
        if ("lower", "the rate of u[0]") in room:
            options["rate_bounds"] = box("the rate of u[0]")
        mpc = nm.MPC(self.model, 1.0, 0.1, 4, "local", **options)
        mpc.update(x_bounds=box("x[0]", "x[1]"), u_bounds=box("u[0]"))
        mpc.set_target([0.0, 0.0], [0.0])

    def refusal(self, fraction, widened=None):
        with pytest.raises(nm.UncertaintyTooLargeError) as caught:
            self.build(fraction, widened)
        return caught.value

    def named(self, limit):
        """The keys of `room` that an error's `limit` speaks of."""
        if "constraints" in limit:
            return ["row"]
        side, name = re.fullmatch(r"the (lower|upper|limits) .*? of (.*)", limit).groups()
        return [(s, name) for s in ("lower", "upper") if side in (s, "limits")]


@pytest.mark.parametrize("terminal", ["none", "local", "global"])
@pytest.mark.parametrize("seed", range(4))
def test_the_fraction_fits_and_widening_the_named_limit_lets_more_fit(seed, terminal):
    case = Limited(seed, terminal)
    error = case.refusal(1.0)
    case.build(error.fraction)
    case.refusal(1.05 * error.fraction)
    widened = case.refusal(1.0, case.named(error.limit)[0])
    assert widened.fraction > error.fraction


def scalar_model(hidden, output):
    """`x⁺ = x + u / 2 + f(x)`, where `f` sums ReLUs of the `hidden` multiples of x."""
    weights = [[[slope, 0.0] for slope in hidden], [output]]
    network = nm.ReLUNetwork.from_weights(weights, [np.zeros(len(hidden)), [0.0]])
    limits = {"x_bounds": nm.Box(-1, 1), "u_bounds": nm.Box(-1, 1)}
    return nm.Model([[1.0]], [[0.5]], [[1.0]], network=network, **limits)


@pytest.mark.parametrize("box", [0.0, 1e-4])
def test_a_rate_limit_that_empties_the_global_set_is_quoted_with_what_it_lacks(box):
    def build(rate):
        limits = {"uncertainty": nm.Box(-box, box), "rate_bounds": nm.Box(-1, rate)}
        model = scalar_model([1, -1], [0.05, -0.05])
        nm.MPC(model, 1, 0.1, 3, "local", terminal="global", **limits).set_reference([0.0])

    with pytest.raises(nm.EmptyTerminalSetError, match=r"upper limit 0.005 of the rate") as caught:
        build(0.005)
    needed, has = map(float, re.search(r"needs (\S+) .* has (\S+)\. ", str(caught.value)).groups())
    assert has <= 0.005 < needed
    build(1.0)


def test_no_limit_is_named_where_the_network_is_at_fault():
    """Beyond |x| = 0.01 this plant's slope is 31, so no limit further out confines the set."""
    weights, biases = [[[1.0, 0.0], [-1.0, 0.0]], [[30.0, 30.0]]], [[-0.01, -0.01], [0.0]]
    network, fractions = nm.ReLUNetwork.from_weights(weights, biases), []
    model = nm.Model(
        [[0.5]], [[1]], [[1]], network=network, x_bounds=nm.Box(-99, 99), u_bounds=nm.Box(-99, 99)
    )
    for limit in (10, 80):
        mpc = nm.MPC(model, 1, 1, 1, "local", terminal="local", uncertainty=nm.Box(-0.01, 0.01))
        mpc.update(x_bounds=nm.Box(-limit, limit), u_bounds=nm.Box(-limit, limit))
        with pytest.raises(nm.UncertaintyTooLargeError, match="No limit is at fault") as caught:
            mpc.set_target([0.0], [0.0])
        assert caught.value.limit == ""
        fractions.append(caught.value.fraction)
    assert 0 < fractions[1] == pytest.approx(fractions[0], rel=0.05)


def test_samples_only_refute_boxes_that_the_proof_would(monkeypatch):
    def terminal_set():
        box = nm.Box([-0.002, -0.03], [0.002, 0.03])
        mpc = nm.MPC(pendulum_model(), **PAPER_WEIGHTS, terminal="local", uncertainty=box)
        mpc.set_reference([0.5])
        return np.c_[mpc.terminal_set.H, mpc.terminal_set.h]

    screened = terminal_set()
    monkeypatch.setattr(remainder.Linearisation, "sampled", remainder.Linearisation.proved)
    np.testing.assert_array_equal(screened, terminal_set())


def test_the_reach_of_slow_and_fast_modes_is_their_geometric_series_in_any_units():
    poles, units = np.array([0.995, -0.5]), np.array([1e-9, 1e6])
    system = DisturbedSystem(np.diag(poles), np.array([0.1, 0.3]), np.diag([1.0, 2.0]))
    expected = system.centre / (1 - poles) + [1, 2] / (1 - np.abs(poles))
    np.testing.assert_allclose(system.reach(np.diag(units)), units * expected, rtol=1e-8)
