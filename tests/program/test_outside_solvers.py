"""Which outside solver runs, how it is stopped, and what its bound is worth then."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import gurobipy
import highspy
import numpy as np
import pyscipopt
import pytest

import nnmpc_torch as nm
from nnmpc_torch.program import LinearSolver, MixedSolver, Outcome, Program, gurobi, licence, scip
from tests.helpers.licences import skip_beyond_the_gurobi_licence

SOLVERS = ["scip", "gurobi", "highs"]
PATIENCE = 60.0  # seconds, after which a solve that was not stopped ends by itself
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="sends itself a signal")


def market_split(rows=6, columns=50):
    """Hours of branching. One choice is planted, so the optimum is exactly 0."""
    rng = np.random.default_rng(0)
    program, weights = Program(), rng.integers(0, 100, (rows, columns)).astype(float)
    miss = weights @ program.binaries(columns) - weights @ rng.integers(0, 2, columns)
    size = program.variables(np.zeros(rows), np.full(rows, 5000.0))
    program.require(size - miss, lower=0.0)
    program.require(size + miss, lower=0.0)
    program.linear = np.ones((1, rows)) @ size
    return program


def solve(name, program, seconds=PATIENCE):
    if name == "highs":
        return LinearSolver(program).minimise(program.linear, seconds)
    with skip_beyond_the_gurobi_licence():
        return MixedSolver(name).solve(program, 0.0, 1e-9, time.perf_counter() + seconds)


@contextmanager
def signalled(number, delay=0.3):
    timer = threading.Timer(delay, os.kill, (os.getpid(), number))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@pytest.fixture
def ctrl_c():
    """Python's usual handler, which a job in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@needs_signals
@pytest.mark.parametrize("name", SOLVERS)
def test_ctrl_c_ends_a_solve_silently_and_the_next_one_works(name, ctrl_c, capfd):
    for delay in (0.3, 0.02):
        program, started = market_split(), time.perf_counter()
        with pytest.raises(KeyboardInterrupt), signalled(signal.SIGINT, delay):
            solve(name, program)
        assert solve(name, market_split(2, 8)).bound == pytest.approx(0, abs=1e-3)
        assert time.perf_counter() - started < PATIENCE  # it did not just run out
    assert capfd.readouterr() == ("", "")


@needs_signals
def test_ctrl_c_ends_a_long_lp_and_its_solver_can_go_on(ctrl_c):
    rng, program = np.random.default_rng(0), Program()
    point = program.variables(-np.ones(400), np.ones(400))
    program.require(rng.normal(size=(600, 400)) @ point, upper=1.0)
    solver, objective = LinearSolver(program), rng.normal(size=(1, 400)) @ point
    with pytest.raises(KeyboardInterrupt), signalled(signal.SIGINT, 0.05):
        solver.minimise(objective)
    assert solver._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal
    outcome = solver.minimise(objective)
    assert outcome.bound == pytest.approx(objective.at(outcome.values)[0], rel=1e-6)


@needs_signals
@pytest.mark.parametrize("name", SOLVERS)
def test_what_another_signal_raises_is_not_taken_for_a_breakdown(name):
    def give_up(*_):
        raise TimeoutError

    before = signal.signal(signal.SIGUSR1, give_up)
    try:
        with pytest.raises(TimeoutError), signalled(signal.SIGUSR1, 0.1):
            solve(name, market_split())
    finally:
        signal.signal(signal.SIGUSR1, before)


@needs_signals
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_in_another_thread_outlives_ctrl_c(name, ctrl_c, capfd):
    with ThreadPoolExecutor(1) as pool:
        started = time.perf_counter()
        other = pool.submit(lambda: (solve(name, market_split(), 0.8), time.perf_counter()))
        with pytest.raises(KeyboardInterrupt), signalled(signal.SIGINT):
            solve(name, market_split())
        outcome, ended = other.result()
    assert outcome.bound <= 1e-6 and ended - started >= 0.7
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("seconds", [-1.0, 0.0, 1e-4, 1e-3, 0.05])
def test_a_solve_that_runs_out_of_time_claims_no_more_than_the_optimum(name, seconds):
    program = market_split()
    program.linear = program.linear + np.array([-7.0])
    for program.cutoff in (np.inf, -6.5):
        assert solve(name, program, seconds).bound <= -7 + 1e-6


@pytest.mark.parametrize("name", SOLVERS)
def test_a_finished_proof_of_infeasibility_is_an_infinite_bound(name):
    program = market_split(2, 8)
    program.require(np.ones((1, 2)) @ program.binaries(2), 0.4, 0.6)
    assert solve(name, program).infeasible


@pytest.mark.parametrize(
    ("status", "bound"),
    [("userinterrupt", 5.0), ("unknown", 5.0), ("inforunbd", 1e20), ("timelimit", 1e20)],
)
def test_scip_proves_nothing_by_an_odd_ending(status, bound, monkeypatch):
    odd = {"getStatus": lambda _: status, "getDualbound": lambda _: bound}
    monkeypatch.setattr(pyscipopt, "Model", type("Odd", (pyscipopt.Model,), odd))
    assert solve("scip", market_split(2, 8)).bound == -np.inf


def test_scip_proves_nothing_by_breaking_down(monkeypatch):
    def break_down(_):
        raise Exception("SCIP: error in LP solver!")

    broken = type("Broken", (pyscipopt.Model,), {"optimizeNogil": break_down})
    monkeypatch.setattr(pyscipopt, "Model", broken)
    assert solve("scip", market_split(2, 8)).bound == -np.inf


def test_gurobi_proves_nothing_when_it_is_stopped(monkeypatch):
    def stopped_at_once(optimize, _):
        optimize(lambda model, _: model.terminate())

    monkeypatch.setattr(gurobi, "run_interruptibly", stopped_at_once)
    assert solve("gurobi", market_split()).bound == -np.inf


@pytest.mark.parametrize("status", ["kInterrupt", "kSolveError", "kTimeLimit"])
def test_highs_proves_nothing_by_an_odd_ending(status, monkeypatch):
    info = highspy.HighsInfo()
    info.mip_dual_bound = np.inf
    ending = getattr(highspy.HighsModelStatus, status)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: ending)
    monkeypatch.setattr(highspy.Highs, "getInfo", lambda _: info)
    assert solve("highs", market_split(2, 8)).bound == -np.inf


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """Names the solver that would run, on a machine whose licence folders are in `tmp_path`."""
    monkeypatch.delenv("GRB_LICENSE_FILE", raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr(licence, "_SHARED_FOLDER", tmp_path)
    monkeypatch.setattr(gurobi, "solve", lambda *_: Outcome("gurobi", 0.0))
    monkeypatch.setattr(scip, "solve", lambda *_: Outcome("scip", 0.0))
    return lambda name=None: MixedSolver(name).solve(Program(), 0.0, 0.0).values


def test_the_bundled_licence_is_used_only_on_request(chosen, monkeypatch, caplog):
    assert (chosen(), chosen("gurobi")) == ("scip", "gurobi")
    for bundled in Path(gurobipy.__file__).parent.rglob("gurobi.lic"):
        monkeypatch.setenv("GRB_LICENSE_FILE", str(bundled))
        assert chosen() == "scip"
    assert not caplog.records


@pytest.mark.parametrize("folder", ["home", "gurobi", "gurobi{}{}{}", "named"])
def test_gurobi_is_the_default_under_a_licence_of_ones_own(folder, chosen, monkeypatch, tmp_path):
    file = tmp_path / folder.format(*gurobipy.gurobi.version()) / "gurobi.lic"
    file.parent.mkdir()
    if folder == "named":
        monkeypatch.setenv("GRB_LICENSE_FILE", str(file))
    assert chosen() == "scip"
    file.write_text("TYPE=NODE\n")
    assert (chosen(), chosen("scip")) == ("gurobi", "scip")
    file.write_bytes(b"# a copy\r\nTYPE=PIP\r\n")
    assert chosen() == "scip"


def test_only_a_licence_excuses_gurobi_from_a_test():
    def fail(number):
        with skip_beyond_the_gurobi_licence():
            raise nm.SolverError("refused") from gurobipy.GurobiError(number, "refused")

    with pytest.raises(pytest.skip.Exception):
        fail(gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED)
    with pytest.raises(BaseException, match="refused") as caught:
        fail(gurobipy.GRB.Error.INVALID_ARGUMENT)
    assert caught.type is nm.SolverError
