"""The compiled targets, LQR and filter, against closed forms, brute force, SciPy and NumPy."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq, minimize_scalar, nnls

import nnmpc_torch as nm
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.lanes import with_padding
from nnmpc_torch.design import designer
from nnmpc_torch.targets import projection
from nnmpc_torch.targets.calculator import TargetCalculator
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_module
from tests.helpers.problems import pendulum_model, random_model
from tests.helpers.units import Units

KINDS = [(name, SHAPES[i % len(SHAPES)]) for i, name in enumerate(ACTIVATIONS)]
SIZES = [(2, 1, 1), (3, 2, 1), (4, 2, 2), (5, 3, 1), (9, 4, 3), (3, 1, 2), (2, 5, 1)]  # n, m, p


def steady_model(seed, module=None):
    """A random model, and the output of a steady state of it."""
    rng, (n, m, p) = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    network = random_module(rng, n + m, n, *module) if module else None
    changes = {"C": np.eye(n)[:p], "D": 0.3 * np.eye(n)} | ({"network": network} if module else {})
    model = random_model(rng, n, m, n, (12, 9), **changes)
    x, u = rng.uniform(-0.5, 0.5, n), rng.uniform(-0.2, 0.2, m)
    model.B.add_(torch.outer(torch.tensor(x) - model(x, u).detach(), torch.tensor(u / (u @ u))))
    return model, x[:p]


def moving(model, Q=1.0, R=1.0, **options):
    mpc = nm.MPC(model, Q, R, 3, options.pop("method", "local"), **options)
    mpc.set_disturbance()
    return mpc


@pytest.fixture
def compiled_only(monkeypatch):
    """Call it to forbid the global searches and SciPy's LQR."""

    def forbid():
        monkeypatch.setattr(TargetCalculator, "find", None)
        monkeypatch.setattr(designer, "lqr", None)

    return forbid


@pytest.mark.parametrize("seed", range(28))
def test_targets_and_designs_are_right_in_any_units(seed, compiled_only):
    model, reference = steady_model(seed, KINDS[seed % len(KINDS)] if seed >= 14 else None)
    options = {"Q": np.eye(model.n), "R": np.eye(model.m), "Rs": np.diag(1.0 + np.arange(model.m))}
    units = Units(np.ones(model.n), np.ones(model.m), np.ones(model.p))
    first = nm.MPC(model, horizon=3, method="local", **options)
    expected = first.set_reference(reference)
    A, B = model.snapshot().linearise(expected.x, expected.u)
    if seed >= 14 and KINDS[seed % len(KINDS)][0] != "relu":  # where no target lies on a kink
        riccati = solve_discrete_are(A, B, options["Q"], options["R"])
        np.testing.assert_allclose(first.P, riccati, rtol=1e-7, atol=1e-9)
    if seed < 14:
        units = Units.random(model, seed)
        model, options = units.model(model), units.options(options)
    later = moving(model, **options)
    compiled_only()
    found = later.set_reference(units.y * reference)
    drift = model(found.x, found.u).detach().numpy() - found.x
    np.testing.assert_allclose(drift / units.x, 0, atol=1e-9)
    np.testing.assert_allclose(found.y / units.y, reference, atol=1e-9)
    np.testing.assert_allclose(found.u / units.u, expected.u, atol=1e-5)
    np.testing.assert_allclose(later.P * units.x * units.x[:, None], first.P, 1e-4, 1e-6)
    assert later.target is found


@pytest.mark.parametrize("seed", range(6))
def test_the_least_input_is_found_on_a_kink(seed, compiled_only):
    # x⁺ = 0.5 x + a·u − |b·u − 0.1|: the inputs that hold x = 2 form a wedge, nearest at its tip.
    rng = np.random.default_rng(seed)
    a, b = np.array([1.0, 0, 0]) + 0.1 * rng.normal(size=3), np.array([0, 1.0, rng.normal()])
    weights = [np.c_[[0, 0], [b, -b]], [[-1, -1]]]
    network = nm.ReLUNetwork.from_weights(weights, [[-0.1, 0.1], [0]])
    model = nm.Model([[0.5]], [a], [[1]], network=network, u_bounds=nm.Box([-3] * 3, [3] * 3))
    tip = np.linalg.pinv([a, b]) @ [1, 0.1]
    compiled_only()
    assert moving(model).set_reference(2).u == pytest.approx(tip, abs=1e-6)


@pytest.mark.parametrize("activation", ["relu", "tanh", "gelu"])
def test_under_a_load_spare_inputs_do_as_well_as_brute_force(activation, compiled_only):
    network = random_module(np.random.default_rng(2), 3, 1, activation, "chain")
    limits = {"x_bounds": nm.Box(-9, 9), "u_bounds": nm.Box([-9, -0.4], [9, 0.4])}
    model = nm.Model([[0.5]], [[1, 0.7]], [[0.2]], network=network, **limits)
    mpc, plant = moving(model), model.snapshot()
    compiled_only()
    mpc.set_reference(1.0)
    for load in (0.3, 0.0, -1.0):  # the last holds the second input at its limit

        def effort(second, load=load):
            def drift(first):
                return plant.step(np.ones(1), np.array([first, second]))[0] + load - 1

            return brentq(drift, -9, 9, xtol=1e-14) ** 2 + second**2

        best = minimize_scalar(effort, bounds=(-0.4, 0.4), options={"xatol": 1e-9})
        mpc.set_disturbance([load])
        assert mpc.target.u[1] == pytest.approx(best.x, abs=1e-4)
        assert mpc.target.u @ mpc.target.u == pytest.approx(best.fun, rel=1e-6)
    assert mpc.target.u[1] == pytest.approx(0.4, abs=1e-12)


def test_a_saturated_loop_tracks_the_closest_and_comes_back(compiled_only):
    model = pendulum_model()
    mpc, plant = moving(model), model.snapshot()
    compiled_only()
    free = mpc.set_reference(0.6)
    for push in (5.0, 7.0, 6.0):
        load = plant.B[:, 0] * push

        def drift(angle, load=load):
            return (plant.step(np.array([angle, 0]), np.array([-10.0])) + load)[1]

        mpc.set_disturbance(load)
        assert mpc.target.u == pytest.approx([-10])
        assert mpc.target.y == pytest.approx([brentq(drift, 0, 0.6)], abs=1e-8)
    mpc.set_disturbance([0, 1e3])  # there is no steady state
    assert mpc.target.u == pytest.approx([-10])
    mpc.set_disturbance(output=[0.1])
    assert mpc.target.x == pytest.approx([0.5, 0]) and mpc.target.y == pytest.approx(free.y)


def test_moving_targets_keep_the_constraints_and_the_narrowed_limits():
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, 3))], [[0.0]])
    model = nm.Model([[0.5]], [[1, 1]], [[1]], network=silent, u_bounds=nm.Box([-9, -9], [9, 9]))
    mpc = moving(model, constraints=nm.Polytope([[0, 1, -1]], [-1.0]))
    assert mpc.set_reference(4).u == pytest.approx([0.5, 1.5])
    mpc.update(u_bounds=nm.Box([-9, -9], [9, 2]))
    mpc.set_disturbance([-0.5])
    assert mpc.target.u == pytest.approx([0.75, 1.75])
    mpc.set_disturbance([-2.0])
    assert mpc.target.u == pytest.approx([1, 2]) and mpc.target.y == pytest.approx([2])


@pytest.mark.parametrize("method", ["local", "elr"])
def test_both_ways_of_stating_a_target_give_one_plan(method):
    options = {"method": method, "rate_weight": 0.5, "soft": 10.0}
    plans = []
    for mpc in (nm.MPC(pendulum_model(), 1, 1, 3, **options), moving(pendulum_model(), **options)):
        mpc.set_reference(0.4)
        plans.append(mpc.solve([0.3, 0.2]))
    assert plans[1].objective == pytest.approx(plans[0].objective, rel=1e-7)
    np.testing.assert_allclose(plans[1].corrections, plans[0].corrections, atol=1e-6)


@kernel
def project(qp, root, equations, wanted, rows, room):
    return projection.project(qp, root, equations, wanted, rows, room)


def test_the_projection_meets_the_optimality_conditions():
    for seed in range(60):
        rng, size = np.random.default_rng(seed), 2 + seed % 9
        qp, inside, fixed = projection.allocate(size), rng.normal(size=size), seed % size
        equations, rows = rng.normal(size=(fixed, size)), rng.normal(size=(3 * size, size))
        root = np.cov(rng.normal(size=(size, 3 * size)))
        room = rows @ inside + rng.uniform(size=len(rows))
        qp.free[:size] = 5 * rng.normal(size=size)
        given = with_padding(root), with_padding(equations), equations @ inside, with_padding(rows)
        assert project(qp, *given, room)
        step = qp.step[:size]
        assert (rows @ step <= room + 1e-9).all() and np.allclose(equations @ (step - inside), 0)
        normals = np.vstack([equations, -equations, rows[rows @ step > room - 1e-9], 0 * step])
        assert nnls(normals.T, np.linalg.solve(root @ root, qp.free[:size] - step))[1] < 1e-7


def linear_plant(A, B):
    n, m = B.shape
    silent = nm.ReLUNetwork.from_weights([np.zeros((1, n + m))], [[0.0]])
    limits = {"x_bounds": nm.Box([-1] * n, [1] * n), "u_bounds": nm.Box([-1] * m, [1] * m)}
    return nm.Model(A, B, np.ones((n, 1)), network=silent, **limits)


@pytest.mark.parametrize("seed", range(24))
def test_the_lqr_is_scipys(seed, compiled_only):
    rng, (n, m) = (
        np.random.default_rng(seed),
        [(1, 1), (2, 3), (4, 1), (8, 2), (12, 4), (19, 9)][seed % 6],
    )
    A, B, half = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(n, 1 + n // 2))
    A *= rng.uniform(0.5, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    Q, R = half @ half.T * 10.0 ** [-4, 0, 4, 7][seed // 6], np.eye(m) + 0.3
    model = linear_plant(A, B)
    units = Units.random(model, seed)
    mpc = moving(units.model(model), **units.options({"Q": Q, "R": R}))
    compiled_only()
    mpc.set_target(np.zeros(n), np.zeros(m))
    P = solve_discrete_are(A, B, Q, R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(mpc.P * units.x * units.x[:, None], P, atol=1e-7 * P.max())
    np.testing.assert_allclose(mpc.K * units.x / units.u[:, None], K, atol=1e-6 * np.abs(K).max())


def test_an_lqr_that_doubling_misses_is_left_to_scipy():
    def design(a, b, Q):
        mpc = moving(linear_plant(np.array([[a]]), np.array([[b]])), Q)
        mpc.set_target(0, 0)
        return mpc.P.item(), mpc.K.item()

    assert design(0.9, 1.0, 0.0) == (0, 0)
    assert design(2.0, 1.0, 0.0) == pytest.approx((3, -1.5))  # the cheapest gain that stabilises
    for a, b, Q in ((1.1, 0.0, 1.0), (1.0, 0.0, 1.0), (1.0, 1.0, 0.0)):
        with pytest.raises(nm.UnstabilisableError):
            design(a, b, Q)


def test_the_lqr_on_a_kink_takes_the_mean_slope():
    network = nm.ReLUNetwork.from_weights([[[1, 0]], [[0.8]]], [[0], [0]])
    mpc = moving(nm.Model([[0.5]], [[1]], [[1]], network=network, u_bounds=nm.Box(-1, 1)))
    mpc.set_target(0, 0)
    np.testing.assert_allclose(mpc.P, solve_discrete_are(0.9, 1, 1, 1))


@pytest.mark.parametrize("seed", range(10))
def test_the_filter_is_the_textbooks(seed):
    model, reference = steady_model(seed, KINDS[seed % len(KINDS)])
    rng, (p, n), mpc = np.random.default_rng(seed), model.C.shape, moving(model, soft=1.0)
    x, C = mpc.set_reference(reference).x, model.C.numpy()
    loop = nm.OffsetFreeMPC(mpc, x, measurement_noise=0.02, process_noise=0.01, drift=0.03)
    into_state, into_output = np.split(loop._filter.directions, [n])
    process, seen = np.diag([0.01**2] * n + [0.03**2] * p), np.c_[C, into_output]
    mean, covariance = np.r_[x, np.zeros(p)], 100 * process
    for _ in range(8):
        y, there = seen @ mean + 0.02 * rng.normal(size=p), rng.uniform(size=p) < 0.8
        H = seen[there]
        gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + 0.02**2 * np.eye(len(H)))
        mean, covariance = mean + gain @ (y[there] - H @ mean), covariance - gain @ H @ covariance
        u = torch.tensor(loop.solve(np.where(there, y, np.nan)).u)
        np.testing.assert_array_equal(loop.ignored, ~there)
        np.testing.assert_allclose(loop.state, mean[:n], atol=1e-9)
        offsets = np.r_[into_state, into_output] @ mean[n:]
        np.testing.assert_allclose(np.concatenate(loop.disturbance), offsets, atol=1e-9)
        state, slope = torch.tensor(mean[:n]), np.eye(n + p)
        slope[:n] = np.c_[torch.autograd.functional.jacobian(model, (state, u))[0], into_state]
        mean[:n] = model(state, u).detach().numpy() + offsets[:n]
        covariance = slope @ covariance @ slope.T + process


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda loop: pickle.loads(pickle.dumps(loop))])
def test_a_copy_of_a_running_loop_goes_on_alone(clone):
    mpc = nm.MPC(pendulum_model(), [1e3, 10], 1, 5, "local")
    mpc.set_schedule([0.3, 0.4, 0.5, 0.6])
    loop = nm.OffsetFreeMPC(mpc, [0.3, 0])
    loop.solve([0.31])
    twin = clone(loop)
    runs = [[each.solve([y]).u for y in (0.32, 0.35, 0.37)] for each in (loop, twin)]
    np.testing.assert_allclose(runs[1], runs[0], atol=1e-6)


def test_the_filter_predicts_with_a_changed_model():
    mpc = moving(pendulum_model())
    mpc.set_reference(0.3)
    loop = nm.OffsetFreeMPC(mpc, [0.3, 0])
    u = loop.solve([0.3]).u
    mpc.model.B.mul_(1.5)
    expected = mpc.model(loop.state, u).numpy()
    loop.solve(None)
    np.testing.assert_allclose(loop.state, expected)


def test_sizes_that_no_longer_fit_never_reach_a_kernel(tmp_path):
    mpc = moving(pendulum_model())
    mpc.set_reference(0.3)
    loop, path = nm.OffsetFreeMPC(mpc, [0.3, 0]), tmp_path / "controller.pt"
    for part, damage in (
        ("schedule", {"order": torch.tensor([1])}),
        ("state", {"targets": {"latest": torch.zeros(1, 2)}}),
        ("state", {"step": -1}),
    ):
        mpc.save(path)
        content = torch.load(path, weights_only=True)
        content[part] |= damage
        torch.save(content, path)
        with pytest.raises(nm.FileFormatError):
            nm.MPC.load(path)
    mpc.model.C = torch.eye(2).double()
    with pytest.raises(nm.InvalidInputError, match="Call set_reference again"):
        mpc.solve([0.3, 0])
    assert mpc.set_reference([0.4, 0]).y == pytest.approx([0.4, 0])
    with pytest.raises(nm.InvalidInputError, match="Build a new OffsetFreeMPC"):
        loop.solve([0.3])
