"""The bound by Lagrangian decomposition, and when `anytime` stops."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import nnmpc_torch as nm
from nnmpc_torch.plants import Unicycle
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian import boxes, stage_problem, stage_search
from nnmpc_torch.solvers.lagrangian.banded import solve_banded
from nnmpc_torch.solvers.lagrangian.budget import Budget
from tests.helpers import soundness
from tests.helpers.features import Featured
from tests.helpers.networks import ACTIVATIONS, SHAPES, random_chain
from tests.helpers.oracles import controller, random_problem
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model, random_model, random_network


def test_the_bound_is_below_every_plan_and_usually_close(pytestconfig):
    count = pytestconfig.getoption("random_problems")
    excesses = [soundness.judge(seed) for seed in range(count)]
    excesses = np.array([excess for excess in excesses if excess is not None])
    assert len(excesses) > 0.78 * count
    assert excesses.max() <= 1e-7 and np.median(excesses) > -0.005


def stage_problems_of(mpc, rng):
    """Random boxes, with the weights of the controller's problem."""
    stages, network = mpc._loop._work.stages, mpc._loop.data.setup.network
    each, weights = stage_problem.allocate(network, stages), boxes.stage_weights(stages)
    each.coupled[:-1] = ((weights != 0) & ~np.eye(stages.f, dtype=bool)).any(axis=2)
    each.lower[:] = rng.normal(size=each.lower.shape)
    each.upper[:] = each.lower + rng.uniform(0, 2, each.lower.shape)
    each.linear[:] = rng.normal(size=each.linear.shape)
    each.linear[-1, stages.f :] = 0
    return network, stages, each, weights


def proved(network, stages, each, budget, least=np.inf, tolerance=1e-3):
    trees = stage_search.allocate(stages, each)
    trees.least[:] = least
    last = len(each.lower) - 1
    stage_search.prove(network, stages, each, trees, 0, last, tolerance, budget, np.inf)
    return trees.proved


def sampled_values(chain, stages, each, weights, rng, count=30_000):
    """Each stage's objective at random points in its box and on its faces, by NumPy alone."""
    lower, upper = each.lower[:, None], each.upper[:, None]
    zeta = (lower + rng.uniform(-0.3, 1.3, (1, count, stages.f)) * (upper - lower)).clip(
        lower, upper
    )
    error = zeta - stages.reference[:, None, : stages.f]
    zeta = np.concatenate([zeta, chain(zeta[..., stages.x : stages.slack])], axis=2)
    values = ((error @ weights) * error).sum(2) + (zeta * each.linear[:, None]).sum(2)
    values -= ((zeta[..., : stages.u] - 0.3) ** 2 * each.squares[:-1, None]).sum(2)
    following = zeta[:-1] @ stages.transition.T + stages.offset[:, None]
    values[:-1] += ((following - 0.3) ** 2 * each.squares[1:-1, None]).sum(2)
    return values


@pytest.mark.parametrize(("seed", "activation"), list(enumerate(ACTIVATIONS)))
def test_a_stages_bound_holds_at_any_budget_and_closes_on_its_minimum(seed, activation):
    rng = np.random.default_rng(seed)
    case = Featured(seed, activation, SHAPES[seed % len(SHAPES)], inputs=1)
    mpc = case.controller("local")
    network, stages, each, weights = stage_problems_of(mpc, rng)
    each.squares[:-1], each.centres[:] = rng.normal(size=each.squares[:-1].shape), 0.3
    values = sampled_values(case.model.snapshot().chain, stages, each, weights, rng)
    for budget in (0, 20, 300, 100_000):
        bounds = proved(network, stages, each, budget)
        assert (bounds <= values.min(axis=1)).all()
    assert (values.min(axis=1) - bounds < 0.05 * np.ptp(values, axis=1)).all()


@pytest.mark.parametrize("coupling", [0.0, 0.4])
@pytest.mark.parametrize(
    ("states", "hidden", "activation"),
    [
        (1, (21, 13), "relu"),
        (2, (9, 30, 7), "relu"),
        (1, (12, 11, 10, 17), "relu"),
        (2, (10, 19, 6), "tanh"),
        (9, (14, 23), "relu"),
    ],
)
def test_a_deep_networks_bound_holds_when_boxes_are_clipped_and_inherit_stable_neurons(
    states, hidden, activation, coupling
):
    rng = np.random.default_rng(sum(hidden))
    chain = random_chain(rng, [states + 1, *hidden, states], activation)
    model = random_model(rng, states, 1, states, network=chain)
    mpc = nm.MPC(model, np.eye(states) + coupling, 0.05, 8, "local", P=1.0)
    mpc.set_target(np.zeros(states), np.zeros(1))
    mpc.solve(np.zeros(states), throw=False)
    network, stages, each, weights = stage_problems_of(mpc, rng)
    each.upper[:] = each.lower + (each.upper - each.lower) * np.where(np.arange(stages.f) < 3, 3, 0)
    each.linear[:, stages.f :] *= 30  # so that the network decides where the minimum lies
    each.squares[:-1], each.centres[:] = rng.normal(size=each.squares[:-1].shape), 0.3
    values = sampled_values(model.snapshot().chain, stages, each, weights, rng, 10_000)
    lowest, spread = values.min(axis=1), np.ptp(values, axis=1)
    # A poor known value and a wide tolerance make the clips decide the bound.
    for budget in (0, 30, 300, 3000):
        for above, tolerance in ((0.0, 0.0), (0.3, 0.0), (0.1, 0.1), (0.0, 0.2)):
            least = lowest + above * spread
            bounds = proved(network, stages, each, budget, least, tolerance * np.median(spread))
            assert (bounds <= lowest).all()
    assert (lowest - proved(network, stages, each, 100_000) < 0.03 * spread).all()


@pytest.mark.parametrize("states", [1, 14])
def test_the_chord_of_a_concave_square_spans_every_next_state(states):
    rng = np.random.default_rng(states)
    chain = random_chain(rng, [states + 1, 15, 11, states], "relu")
    model = random_model(rng, states, 1, states, network=chain)
    model.A[:], model.B[:] = 0, 0  # so that only the network's band can span it
    mpc = nm.MPC(model, 1.0, 0.05, 8, "local", P=1.0)
    mpc.set_target(np.zeros(states), np.zeros(1))
    mpc.solve(np.zeros(states), throw=False)
    network, stages, each, _ = stage_problems_of(mpc, rng)
    each.squares[:-1], trees = -1.0, stage_search.allocate(stages, each)
    each.upper[:, 2:] = each.lower[:, 2:]
    trees.least[:] = np.inf
    for k in range(8):
        stage_search.prove(network, stages, each, trees, k, k, 0.0, 0, np.inf)
        zeta = rng.uniform(each.lower[k], each.upper[k], (2000, stages.f))
        following = np.c_[zeta, model.snapshot().chain(zeta)] @ stages.transition.T
        assert (np.abs(following + stages.offset[k] - each.touching) <= each.apart).all()


@pytest.mark.interpreted
@pytest.mark.parametrize("seed", range(1, 20, 2))
def test_coupled_weights_are_minimised_as_by_another_solver(seed):
    mpc = controller(random_problem(seed), "local")
    network, stages, each, weights = stage_problems_of(mpc, np.random.default_rng(seed))
    each.linear[:] = 0
    bounds = proved(network, stages, each, 0)
    for k, weight in enumerate(weights):
        values, vectors = np.linalg.eigh(weight)
        root = np.sqrt(values.clip(0))[:, None] * vectors.T
        sides = each.lower[k], each.upper[k]
        found = lsq_linear(root, root @ stages.reference[k, : stages.f], sides, "bvls", tol=1e-14)
        assert bounds[k] == pytest.approx(2 * found.cost, rel=1e-7, abs=1e-8)


class UnicycleProblem:
    """A hard problem, on the 6–50–4 network of T. Wei et al."""

    Q, R = np.diag([1, 1, 0.1, 0.01]), 0.05 * np.eye(2)
    P, target = 10 * Q, (np.array([3, 2, 0, 0.6]), np.zeros(2))

    def __init__(self, file):
        plant, network = Unicycle(), nm.ReLUNetwork.load(file)
        limits = {"x_bounds": plant.x_bounds, "u_bounds": plant.u_bounds}
        self.model = nm.Model(plant.A, plant.B, plant.D, network=network, **limits)

    def controller(self, method, **options):
        mpc = nm.MPC(self.model, self.Q, self.R, 10, method, P=self.P, **options)
        mpc.set_target(*self.target)
        return mpc


@pytest.fixture
def unicycle(outside_data):
    return UnicycleProblem(outside_data / "networks/unicycle-FC2-50.pth")


def test_multipliers_prove_a_small_gap_where_the_search_cannot_and_runs_repeat(
    unicycle, monkeypatch
):
    first, second = (unicycle.controller("anytime", max_nodes=400) for _ in range(2))
    found, again = first.solve(np.zeros(4)), second.solve(np.zeros(4))
    assert found.gap < 0.03 and found.lower_bound == again.lower_bound
    assert (found.stop_reason, found.nodes) == ("max_nodes", 400)
    assert first.solve(found.states[1]).gap < 0.05
    monkeypatch.setattr(settings, "DUAL_LEAST_WORK", np.inf)
    assert unicycle.controller("anytime", max_nodes=400).solve(np.zeros(4)).gap > 0.4


@pytest.mark.parametrize("name", ["FC3-50", "FC3-100-rk4"])
def test_a_deep_network_is_proved_within_a_small_budget(outside_data, name):
    deep = UnicycleProblem(outside_data / f"networks/unicycle-{name}.pth")
    for start in ([0, 0, 0, 0], [1, -1, 0.5, 1]):
        found = deep.controller("anytime", max_nodes=150).solve(start)
        assert 0 < found.gap < 0.05


def test_a_wide_gap_is_proved_without_spending_shares_of_a_large_budget(unicycle, monkeypatch):
    spent, spend = [], Budget.spend
    monkeypatch.setattr(Budget, "spend", lambda own, work: (spent.append(work), spend(own, work)))
    found = unicycle.controller("anytime", max_nodes=10**6, gap=0.1).solve(np.zeros(4))
    assert found.stop_reason == "gap_closed" and found.nodes < 50
    assert 0 < sum(spent) < 0.1 * settings.WORK_PER_SECOND


@pytest.mark.interpreted
@pytest.mark.parametrize(("size", "reach"), [(1, 1), (7, 3), (30, 13), (5, 9)])
def test_banded_equations_are_solved_as_by_numpy(size, reach):
    rng = np.random.default_rng(size)
    root = np.triu(np.tril(rng.normal(size=(size, size))), 1 - reach) + 3 * np.eye(size)
    dense, right = root @ root.T, rng.normal(size=size)
    band = np.array([np.r_[dense[i, i:], np.zeros(reach)][:reach] for i in range(size)])
    found = right.copy()
    assert solve_banded(band.copy(), found)
    assert found == pytest.approx(np.linalg.solve(dense, right), rel=1e-8)
    band[-1, 0] = -1.0
    assert not solve_banded(band, right)


def test_the_bounds_minimisers_lead_to_a_plan_that_local_misses(unicycle):
    start = np.random.default_rng(0).uniform(-1, 1, (4, 4))[3] * [2, 2, 1, np.pi / 2]
    local = unicycle.controller("local").solve(start)
    found = unicycle.controller("anytime", max_nodes=200).solve(start)
    assert found.cost < 0.92 * local.cost and found.gap < 0.08


def test_the_default_stops_where_it_cannot_close_and_a_time_limit_does_not(unicycle):
    found = unicycle.controller("anytime").solve(np.zeros(4))
    assert (found.status, found.stop_reason) == ("feasible", "not_closing") and found.nodes <= 2
    timed = unicycle.controller("anytime", time_limit=0.02).solve(np.zeros(4))
    assert timed.stop_reason == "time_limit"


def test_a_skipped_search_iterates_no_further_than_local():
    rng = np.random.default_rng(1)
    network = random_network(rng, [6, 80, 80, 4])
    model = nm.Model(
        0.9 * np.eye(4),
        rng.normal(size=(4, 2)),
        0.5 * np.eye(4),
        network=network,
        x_bounds=nm.Box([-5] * 4, [5] * 4),
        u_bounds=nm.Box([-1] * 2, [1] * 2),
    )
    loops = {}
    for method in ("local", "anytime"):
        mpc = nm.MPC(model, Q=1.0, R=0.1, horizon=10, method=method)
        mpc.set_target(np.zeros(4), np.zeros(2))
        loops[method] = [mpc.solve([3, -2, 2 - 0.3 * step, 3]) for step in range(8)]
    assert loops["anytime"][0].nodes > 0
    local, resting = loops["local"][1:], loops["anytime"][1:]
    assert all(own.nodes == 0 and own.stop_reason == "not_closing" for own in resting)
    assert sum(own.iterations for own in resting) <= 1.5 * sum(own.iterations for own in local)
    assert sum(own.cost for own in resting) <= 1.01 * sum(own.cost for own in local)


def test_the_default_still_proves_the_pendulum_over_a_long_horizon():
    mpc = nm.MPC(pendulum_model(), horizon=50, **PAPER_WEIGHTS)
    mpc.set_reference([np.pi / 5])
    assert mpc.solve([0, 0]).stop_reason == "gap_closed"


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_gap_does_not_depend_on_the_units(unicycle, unit):
    plant, chain = unicycle.model.snapshot(), unicycle.model.network.affine_layers()
    weights, biases = ([part[i].detach().numpy() for part in chain] for i in range(2))
    weights[0] = weights[0] / np.r_[[unit] * 4, 1, 1]
    model = nm.Model(
        plant.A,
        unit * plant.B,
        unit * plant.D,
        network=nm.ReLUNetwork.from_weights(weights, biases),
        x_bounds=nm.Box(unit * plant.x_lower, unit * plant.x_upper),
        u_bounds=unicycle.model.u_bounds,
    )
    mpc = nm.MPC(model, unicycle.Q / unit**2, unicycle.R, 10, P=unicycle.P / unit**2, max_nodes=400)
    mpc.set_target(unit * unicycle.target[0], unicycle.target[1])
    found = mpc.solve(np.zeros(4))
    expected = unicycle.controller("local").solve(np.zeros(4)).cost
    assert found.gap < 0.03 and found.lower_bound <= expected
