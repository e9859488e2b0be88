"""The table of iterations that a solve logs."""

import logging

import numpy as np
import pytest

import nnmpc_torch as nm
from nnmpc_torch.solvers import settings
from tests.helpers.features import Featured
from tests.helpers.networks import SHAPES
from tests.helpers.problems import PAPER_WEIGHTS, pendulum_model

LOGGER = "nnmpc_torch.solvers"
STARTS = {"shifted", "guess", "restart", "node"}


@pytest.fixture
def logged(caplog):
    """Return a function that takes the one message since its last call: its lines and its rows."""
    caplog.set_level(logging.DEBUG, LOGGER)

    def take():
        (message,) = (record.getMessage() for record in caplog.records if record.name == LOGGER)
        caplog.clear()
        lines = message.splitlines()
        header, body = lines[1].split(), [line.split() for line in lines[2:-1]]
        return lines, [dict(zip(header, row, strict=True)) for row in body if row[0].isdigit()]

    return take


def pendulum(method, **options):
    mpc = nm.MPC(pendulum_model(), horizon=10, method=method, **PAPER_WEIGHTS, **options)
    mpc.set_reference([np.pi / 5])
    return mpc


def integrator(method, **options):
    """x⁺ = x + u with |u| ≤ 1 and |x| ≤ 9. The input is so cheap that it heads straight for 0."""
    network = nm.ReLUNetwork.from_weights([[[1.0, 0.0]], [[0.0]]], [[0.0], [0.0]])
    limits = {"x_bounds": nm.Box([-9], [9]), "u_bounds": nm.Box([-1], [1])}
    model = nm.Model([[1.0]], [[1.0]], [[1.0]], network=network, **limits)
    mpc = nm.MPC(model, Q=1.0, R=1e-6, P=1.0, horizon=8, method=method, **options)
    mpc.set_target([0.0], [0.0])
    return mpc


@pytest.mark.parametrize("start", [0.5, 2.5, 5.5])
def test_the_active_rows_are_the_saturated_inputs_of_a_known_plan(start, logged):
    integrator("local").solve([start])
    last = logged()[1][-1]
    assert int(last["active"]) == int(start)
    assert float(last["best"]) == pytest.approx(sum(np.arange(start, 0, -1) ** 2), rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"method": "local"}, {"method": "local", "max_iterations": 2}, {"method": "anytime"}],
)
def test_each_iteration_has_a_row_and_the_last_has_the_solutions_cost(options, logged):
    kinds = set()
    for seed in range(30):
        case = Featured(seed, "relu" if seed % 2 else "tanh", SHAPES[seed % len(SHAPES)], horizon=5)
        case.x0 *= 1 + seed % 3
        solution = case.solve(**options)
        lines, rows = logged()
        kinds |= {row["kind"] for row in rows}
        steps = [int(row["iter"]) for row in rows if row["kind"] not in STARTS]
        if "left out" not in lines[-3]:
            assert steps == list(range(1, solution.iterations + 1)), seed
        assert f"{solution.status}, stopped by {solution.stop_reason}" in lines[0]
        cost = np.inf if solution.cost is None else solution.cost
        assert float(rows[-1]["best"]) == pytest.approx(cost, rel=1e-7), seed
    assert kinds >= {"guess", "gauss-newton", "relax"}


def test_a_warm_solve_starts_from_the_shifted_plan_and_logging_changes_nothing(logged, caplog):
    def loop():
        mpc = pendulum("local")
        first = mpc.solve([0, 0])
        caplog.clear()
        return mpc.solve(first.states[1])

    solution = loop()
    assert logged()[1][0]["kind"] == "shifted"
    caplog.set_level(logging.INFO, LOGGER)
    np.testing.assert_array_equal(loop().inputs, solution.inputs)
    assert not caplog.records


def test_a_solve_that_raises_is_logged_with_its_violation(logged):
    with pytest.raises(nm.SolverError):
        integrator("local").solve([12.0])
    lines, rows = logged()
    assert rows[-1]["kind"] == "relax" and float(rows[-1]["violation"]) > 0
    assert lines[-1].startswith("violation 2,")  # the next state is 11 at best


def test_a_long_log_keeps_its_first_rows_and_its_last(logged, monkeypatch):
    pendulum("local").solve([0, 0])
    whole = logged()[1]
    monkeypatch.setattr(settings, "LOG_ROWS", 3)
    pendulum("local").solve([0, 0])
    lines, rows = logged()
    assert rows == [*whole[:2], whole[-1]]
    assert lines[-3] == f"({len(whole) - 3} rows are left out)"


def test_anytime_logs_its_nodes_and_its_bound(logged):
    solution = pendulum("anytime").solve([0, 0])
    summary = dict(part.rsplit(" ", 1) for part in logged()[0][-1].split(", "))
    assert int(summary["nodes"]) == solution.nodes > 0
    assert float(summary["lower bound"]) == pytest.approx(solution.lower_bound, rel=1e-8)


def test_mip_logs_sqp_before_and_after_the_outside_solver(logged):
    case = Featured(5, "relu", SHAPES[0])
    solution = case.solve("mip", solver="scip", max_iterations=1)
    lines, rows = logged()
    assert "From the outside solver's plan:" in lines
    assert sum(row["kind"] not in STARTS for row in rows) == solution.iterations
    assert float(rows[-1]["best"]) == pytest.approx(solution.cost, rel=1e-7)


def test_lr_logs_its_way_to_the_known_optimum(logged):
    mpc = integrator("lr")
    solution = mpc.solve([2.5])
    rows = logged()[1]
    assert [int(row["iter"]) for row in rows] == list(range(solution.iterations + 1))
    assert float(rows[-1]["objective"]) == pytest.approx(2.5**2 + 1.5**2 + 0.5**2, rel=1e-5)
    assert float(rows[-1]["gap"]) < 1e-7 < float(rows[0]["gap"])
    assert all(0 < float(row["step"]) <= 1 for row in rows[1:])
    mpc.solve([12.0], throw=False)
    assert logged()[1] == []  # and not the rows of the solve before
