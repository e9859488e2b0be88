"""A cap on iterations, and what is offered when no plan holds."""

import copy
import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum
from tests.helpers.features import Featured
from tests.helpers.networks import SHAPES
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model, random_model


def capped_plan_holds(case, cap):
    """Check what a capped solve claims against a rollout, and return whether it has a plan."""
    solution = case.solve("local", max_iterations=cap)
    assert solution.iterations <= cap
    if solution.u is None:
        lower, upper = (side[0] for side in case.limits("u_bounds"))
        assert solution.status == "failed" and solution.violation > 0
        assert (lower <= solution.least_violating).all()
        assert (solution.least_violating <= upper).all()
        return False
    cost, excess = case.roll_out(solution.inputs)
    assert excess <= 1e-7 and solution.cost == pytest.approx(cost, rel=1e-9)
    assert solution.status == "feasible" and solution.least_violating is None
    assert solution.stop_reason in ("converged", "max_iterations")
    return True


@pytest.mark.parametrize("cap", [1, 2, 5])
def test_a_capped_plan_is_feasible_only_if_it_holds(cap):
    for seed in range(60):
        activation = ("relu", "tanh", "sin")[seed % 3]
        case = Featured(seed, activation, SHAPES[seed % len(SHAPES)], horizon=5)
        capped_plan_holds(case, cap)
        # The hard limits that are left are linear in the inputs, and the previous input keeps them.
        case.options["soft"] = np.full(case.model.n, 50.0)
        assert capped_plan_holds(case, cap), seed
        # No input within its limits brings the state back from so far in one step.
        case.options["soft"], case.x0 = None, 1e3 * case.x0
        assert not capped_plan_holds(case, cap), seed


def closed_loop_cost(mpc):
    target = mpc.set_reference([np.pi / 5])
    run = nm.simulate(mpc, Pendulum(), [-0.3, 1.0], 30)
    errors = (run.states[1:] - target.x) ** 2 @ PAPER_WEIGHTS["Q"]
    return errors.sum() + ((run.inputs - target.u) ** 2).sum()


def test_one_iteration_a_step_controls_the_true_plant_nearly_as_well():
    capped, converged = (
        closed_loop_cost(nm.MPC(pendulum_model(), **PAPER_WEIGHTS, method="local", **options))
        for options in ({"max_iterations": 1}, {})
    )
    assert capped == pytest.approx(converged, rel=0.01)


def test_a_capped_loop_with_a_terminal_set_never_loses_its_plan():
    model = pendulum_model()
    mpc = nm.MPC(model, [100, 1], 0.1, 12, "local", terminal="local", max_iterations=1)
    mpc.set_reference([0.4])
    run = nm.simulate(mpc, model, [0.0, 0.0], 25)
    costs = [solution.cost for solution in run.solutions]
    assert (np.diff(costs) <= 1e-9).all() and costs[-1] < 1e-6


def test_a_cap_is_checked_and_stored(tmp_path):
    for options in ({"max_iterations": 0}, {"max_iterations": 2, "method": "elr"}):
        with pytest.raises(nm.InvalidInputError, match="max_iterations"):
            nm.MPC(pendulum_model(), 1.0, 1.0, **options)
    mpc = nm.MPC(pendulum_model(), **PAPER_WEIGHTS, method="local", max_iterations=1)
    mpc.set_reference([0.6])
    mpc.save(tmp_path / "capped.pt")
    solution = nm.MPC.load(tmp_path / "capped.pt").solve([-0.5, 0.0])
    assert (solution.iterations, solution.stop_reason) == (1, "max_iterations")


@pytest.mark.parametrize(
    "options", [{"method": "local"}, {"method": "local", "max_iterations": 1}, {}]
)
def test_the_violation_offered_is_the_least_that_a_linear_program_finds(options):
    compared = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        silent = nm.ReLUNetwork.from_weights([np.zeros((1, 4))], [[0.0]])
        model = random_model(rng, 3, 1, 1, network=silent, x_bounds=nm.Box([-2] * 3, [2] * 3))
        mpc, x0 = nm.MPC(model, 1.0, 0.1, 6, P=1.0, **options), rng.uniform(-4, 4, 3)
        mpc.set_target([0, 0, 0], [0])
        if (solution := mpc.solve(x0, throw=False)).u is not None:
            continue
        plant, x, u = model.snapshot(), cp.Variable((7, 3)), cp.Variable((6, 1))
        rows = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
        rows += [u >= plant.u_lower[0], u <= plant.u_upper[0]]
        worst = cp.Minimize(cp.max(cp.abs(x[1:])) - 2)
        least = cp.Problem(worst, rows).solve(solver="CLARABEL")
        given = cp.Problem(worst, [*rows, u[0] == solution.least_violating]).solve(
            solver="CLARABEL"
        )
        assert least * (1 - 1e-6) <= given <= solution.violation * (1 + 1e-6), seed
        assert solution.violation <= 1.02 * least + 1e-6, seed
        compared += 1
    assert compared >= 10


@pytest.mark.parametrize("cap", [None, 1])
def test_a_loop_rides_a_hard_limit_on_a_plant_that_is_a_little_wrong(cap):
    model = pendulum_model(x_bounds=nm.Box([-1.5, -5], [0.5, 5]))
    mpc = nm.MPC(model, [100, 1], 0.1, 10, "local", max_iterations=cap)
    mpc.set_target([0.9, 0.0], [-4.7])
    plant, x, unplanned, highest = Pendulum(gravity=10.3), np.zeros(2), 0, 0.0
    for _ in range(60):
        solution = mpc.solve(x, throw=False)
        unplanned += solution.u is None
        x = plant(x, solution.least_violating if solution.u is None else solution.u)
        highest = max(highest, x[0])
    assert unplanned > 10 and 0.5 < highest < 0.505 and x[0] > 0.49


def test_a_solution_stays_whole_after_later_solves_and_in_copies():
    mpc = nm.MPC(pendulum_model(), **PAPER_WEIGHTS, method="local")
    target, gain = mpc.set_reference([0.6]), mpc.K
    first = mpc.solve([0.0, 0.0])
    copies = [copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    mpc.set_reference([-0.3])
    mpc.solve([0.2, 0.0])
    for one in (first, dataclasses.replace(first), *copies):
        np.testing.assert_array_equal(one.states[0], [0, 0])
        np.testing.assert_array_equal(one.inputs[0], first.u)
        expected = one.inputs - target.u - (one.states[:-1] - target.x) @ gain.T
        np.testing.assert_allclose(one.corrections, expected, atol=1e-12)
