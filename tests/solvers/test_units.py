"""A problem restated in other units has the same answer."""

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from nnmpc_torch.program import Outcome, scip
from tests.helpers.oracles import roll_out
from tests.helpers.problems import pendulum_model, random_model
from tests.helpers.units import LIMITS, Units, plain_problem, relimited

pytestmark = pytest.mark.filterwarnings("ignore:On the true network")


EXACT = ("local", "anytime", "mip")  # the methods whose plans hold on the network


def resting(problem):
    """The inputs that stay at zero."""
    model, options, *_ = problem
    return np.zeros((options["horizon"], model.m))


def solve(problem, method):
    model, options, x0, x_target, u_target = problem
    mpc = nm.MPC(model, method=method, phi=3.0, solver="scip", **options)
    mpc.set_target(x_target, u_target)
    return mpc.solve(x0, throw=False)


@pytest.mark.parametrize("method", ["local", "anytime", "mip", "lr", "elr"])
@pytest.mark.parametrize("first", [0, 20, 40])
def test_every_method(first, method):
    for seed in range(first, first + 20):
        problem = plain_problem(seed)
        units = Units.random(problem[0], seed)
        plain, restated = solve(problem, method), solve(units.problem(problem), method)
        assert restated.status == plain.status, seed
        if plain.status == "failed":  # only a local search may miss a plan, and only a narrow one
            assert method == "local" and roll_out(problem, resting(problem))[1] > 0, seed
        assert method != "mip" or plain.status != "feasible", seed
        if plain.u is not None:
            assert restated.objective == pytest.approx(plain.objective, rel=1e-5), seed
            np.testing.assert_allclose(restated.inputs / units.u, plain.inputs, atol=1e-3)
        if plain.u is not None and method in EXACT:
            cost, excess = roll_out(problem, restated.inputs / units.u)
            assert restated.objective == pytest.approx(cost, rel=1e-6) and excess <= 1e-6, seed
        if plain.lower_bound is not None:
            assert restated.lower_bound == pytest.approx(plain.lower_bound, rel=2e-4), seed


@pytest.mark.parametrize("method", ["local", "anytime", "mip", "lr", "elr"])
def test_a_huge_limit_stands_for_an_absent_one(method):
    for seed in range(12):
        problem = model, options, *_ = plain_problem(3 * seed)
        relimited(model, "none")
        if rows := options.get("constraints"):  # loosened until a plan is known to exist
            excess = roll_out(problem, resting(problem))[1]
            options["constraints"] = nm.Polytope(rows.H, rows.h + 1.1 * excess)
        absent = solve(problem, method)
        relimited(model, "huge")
        huge = solve(problem, method)
        assert huge.u is not None and huge.status == absent.status, seed
        assert huge.objective == pytest.approx(absent.objective, rel=1e-6), seed
        if method in EXACT:
            cost, excess = roll_out(problem, huge.inputs)
            assert huge.objective == pytest.approx(cost, rel=1e-6) and excess <= 1e-6, seed


def test_huge_input_limits_loosen_no_other():
    model = pendulum_model(x_bounds=nm.Box([-1e9] * 2, [1e9] * 2), u_bounds=nm.Box(-1e9, 1e9))
    mpc = nm.MPC(model, [1e3, 1], 1e-3, 5, "local", constraints=nm.Polytope([[0, 1, 0]], [4.0]))
    mpc.set_reference(0.5)
    assert mpc.solve([0, 0]).states[:, 1].max() == pytest.approx(4, abs=1e-7)


def steady_problem(seed):
    """A model with a known equilibrium, and weights for it."""
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, 2, 3, (8,), C=np.eye(3)[: 1 + seed % 2], D=0.3 * np.eye(3))
    x, u = rng.uniform(-0.5, 0.5, 3), rng.uniform(-0.2, 0.2, 2)
    model.network.source[2].bias.data += (model.D.new_tensor(x) - model(x, u)) / 0.3
    options = {"Q": np.eye(3), "R": np.eye(2), "Rs": np.diag([1.0, 2.0]), "horizon": 4}
    return relimited(model, LIMITS[seed // 2 % 4]), options, x[: model.p]


def both_controllers(seed, **extra):
    model, options, reference = steady_problem(seed)
    units = Units.random(model, seed)
    plain = nm.MPC(model, **options, **extra)
    return plain, nm.MPC(units.model(model), **units.options(options), **extra), units, reference


@pytest.mark.parametrize("seed", range(16))
def test_the_target_the_gain_and_the_closest_reference(seed):
    plain, restated, units, reference = both_controllers(seed, unreachable="closest")
    for wanted, exact in ((reference, False), (reference, True), (reference + 40, False)):
        expected = plain.set_reference(wanted, exact=exact)
        found = restated.set_reference(units.y * wanted, exact=exact)
        np.testing.assert_allclose(found.x / units.x, expected.x, atol=1e-5)
        np.testing.assert_allclose(found.u / units.u, expected.u, atol=1e-5)
        if wanted is reference:
            np.testing.assert_allclose(expected.y, reference, atol=1e-9)
            gain = restated.K * units.x / units.u[:, None]
            np.testing.assert_allclose(gain, plain.K, atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_the_terminal_set(seed):
    plain, restated, units, reference = both_controllers(seed, terminal="local")
    centre, target = plain.set_reference(reference).x, restated.set_reference(units.y * reference)
    assert nm.check_invariance(
        restated.model, restated.terminal_set, restated.K, target.x, target.u
    )
    rays = np.random.default_rng(0).normal(size=(3, 50))

    def nearness(region, unit):
        room = region.h - region.H @ (unit * centre)
        return (region.H * unit @ rays / room[:, None]).max(axis=0)

    expected = nearness(plain.terminal_set, 1.0)
    np.testing.assert_allclose(nearness(restated.terminal_set, units.x), expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_estimator(seed):
    plain, restated, units, reference = both_controllers(seed, method="local")
    runs = []
    for mpc, (x, u, y) in ((plain, np.ones(3)), (restated, (units.x, units.u, units.y))):
        mpc.set_reference(y * reference)
        loop, load = nm.OffsetFreeMPC(mpc, np.zeros(3), drift=0.01), u * np.array([0.05, -0.03])

        def loaded(state, applied, model=mpc.model, load=load):
            return model(state, applied + load)

        runs.append(nm.simulate(loop, loaded, x * np.full(3, 0.1), 40).states / x)
    np.testing.assert_allclose(runs[1], runs[0], atol=1e-5)


@pytest.mark.parametrize("method", ["local", "anytime", "lr", "elr"])
def test_the_layer(method):
    for seed in range(16):
        problem = plain_problem(seed)
        units, found = Units.random(problem[0], seed), []
        for (model, options, *vectors), x, u in (
            (problem, 1.0, 1.0),
            (units.problem(problem), units.x, units.u),
        ):
            if solve(problem, method).u is None:
                break
            x0, *target = (torch.tensor(vector, requires_grad=True) for vector in vectors)
            out = nm.MPCLayer(model, method=method, phi=3.0, **options)(x0, *target)
            inputs = out.inputs / torch.as_tensor(u)
            inputs.sum().backward()
            found.append(
                np.r_[inputs.detach().ravel(), x0.grad.numpy() * x, target[0].grad.numpy() * x]
            )
        if found:
            np.testing.assert_allclose(found[1], found[0], atol=1e-4, rtol=1e-4, err_msg=str(seed))


def pressure(upper):
    network = nm.ReLUNetwork.from_weights([[[1e-5, 0.5]], [[1.0]]], [[0.0], [0.0]])
    limits = {"x_bounds": nm.Box(0, upper), "u_bounds": nm.Box(-2, 2)}
    return nm.Model([[0.9]], [[1e4]], [[2e3]], network=network, **limits)


@pytest.mark.parametrize("upper", [3e5, 1e30, np.inf])
def test_a_pressure_in_pascals(upper):
    mpc = nm.MPC(pressure(upper), 1e-10, 0.1, unreachable="closest")
    assert mpc.set_reference(5e4).u == pytest.approx([4 / 11])
    assert mpc.set_reference(1e6).y == pytest.approx([2.2e4 / 0.08])


def test_an_unlimited_position_can_be_sent_any_distance():
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, 2))], [[0.0]])
    model = nm.Model([[1]], [[0.1]], [[1]], network=silent, u_bounds=nm.Box(-1, 1))
    assert nm.MPC(model, 1, 1).set_reference(1e7, exact=True).x == pytest.approx([1e7])


@pytest.mark.parametrize("unreachable", ["raise", "closest"])
@pytest.mark.parametrize(("reference", "exact"), [(2.0, False), (0.5, True)])
def test_a_search_that_breaks_down_proves_nothing(reference, exact, unreachable, monkeypatch):
    monkeypatch.setattr(scip, "solve", lambda *_: Outcome(None, -np.inf))
    mpc = nm.MPC(pendulum_model(), 1, 1, solver="scip", unreachable=unreachable)
    with pytest.raises(nm.SolverError, match="proves nothing"):
        mpc.set_reference(reference, exact=exact)
