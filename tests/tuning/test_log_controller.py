"""The default tuning of a model with lags, its evaluation, and the report."""

import re

import numpy as np
import pytest

import nnmpc_torch as nm
from nnmpc_torch.app.config.auto import resolve_auto
from nnmpc_torch.app.config.keys import known_keys
from nnmpc_torch.app.reports.plots import time_axis
from nnmpc_torch.app.scenario import Scenario
from nnmpc_torch.tuning import grid
from nnmpc_torch.tuning.tuner import tune
from tests.helpers.lagged_models import lagged_model
from tests.helpers.processes import Process, settles, write_log
from tests.helpers.shell import nnmpc

EVALUATE = "evaluate model.path=model.pt wandb.mode=disabled"


def scenario(model, mpc=(), evaluate=()):
    config = known_keys()
    auto = "method", "horizon", "control_horizon", "P", "rate_weight", "soft"
    config["mpc"] |= dict.fromkeys(auto, "auto") | dict(mpc)
    auto = "steps", "offset_free", "noise", "drift"
    config["evaluate"] |= dict.fromkeys(auto, "auto") | {"against": "model"} | dict(evaluate)
    return Scenario.of(resolve_auto(config, model), None)


def test_the_grid_simulates_the_loop_that_is_shipped(monkeypatch):
    simulated, simulate = [], grid._simulate
    monkeypatch.setattr(grid, "_GAINS", (1.0, 1.0))
    monkeypatch.setattr(
        grid, "_simulate", lambda *a: simulated.append(simulate(*a)) or simulated[-1]
    )
    model = lagged_model([1.3, -0.4], [0.1, 0.05], delay=3, noise=0.2)
    loop = scenario(model, {"rate_weight": 1e-3}, {"drift": 0.003}).fresh_loop()
    late = lagged_model([1.3, -0.4], [0.1, 0.05], delay=4).snapshot()
    loop.mpc.set_reference([100.0])
    for _ in range(150):  # until the filter's gain is steady
        loop.solve([100.0])
    loop.mpc.set_reference([105.0])
    x, inputs = np.r_[100.0, 100.0, np.full(5, 50.0)], []
    for _ in range(60):
        inputs.append(loop.solve(x[:1]).u)
        x = late.step(x, inputs[-1])
    assert np.ravel(inputs) == pytest.approx(50 + 5 * simulated[0][1][:60, 0, 0, 1, 0, 0], abs=0.01)


def test_the_tuning_does_not_depend_on_the_unit_and_the_users_keys_win():
    plant = {"poles": [0.9], "effects": [-0.3, 0.45], "delay": 5, "noise": 0.3}
    small, large = (scenario(lagged_model(**plant, unit=unit)) for unit in (1e-4, 1e4))
    assert small.run()[0].inputs == pytest.approx(large.run()[0].inputs, abs=0.01)
    assert small.mpc.horizon > 5 + 10
    own = scenario(lagged_model(**plant), {"horizon": 2, "soft": None}, {"drift": 0.5})
    assert (own.mpc.horizon, own.options["soft"], own.evaluation["drift"]) == (2, None, 0.5)


def test_the_tuner_needs_only_a_model_to_hold_a_plant_with_another_gain():
    tuned = tune(lagged_model([0.9], [0.1], delay=3, noise=0.1))
    loop = nm.OffsetFreeMPC(nm.MPC(tuned.model, **tuned.options), **tuned.estimator)
    loop.mpc.set_reference([110.0])
    plant, x = lagged_model([0.9], [0.12], delay=3).snapshot(), np.r_[100.0, np.full(3, 50.0)]
    for _ in range(tuned.steps):
        x = plant.step(x, loop.solve(x[:1]).u)
    assert x[0] == pytest.approx(110, abs=0.01)


def test_only_the_present_output_gets_a_soft_limit():
    model = lagged_model([1.3, -0.4], [0.1, 0.05], delay=25)
    model.x_bounds = nm.Box([50] * 2 + [0] * 26, [150] * 2 + [100] * 26)
    assert np.flatnonzero(np.isfinite(scenario(model).options["soft"])).tolist() == [0]
    assert model.x_bounds.upper[1] == 150  # the user's model is left as it was


def test_noise_goes_on_outputs_and_never_on_past_inputs():
    model = lagged_model([1.3, -0.4], [0.1, 0.05])
    run, seen = scenario(model, evaluate={"offset_free": False, "noise": 1.0, "steps": 3}).run()
    draws = np.random.default_rng(0).standard_normal(3)
    assert seen - run.states[-2] == pytest.approx([draws[2], draws[1], 0.0])


def test_a_loop_that_chatters_and_a_reference_out_of_reach_are_warned_of(tmp_path):
    lagged_model([0.9], [0.05], delay=4, noise=0.5).save(tmp_path / "model.pt")
    harsh = "mpc.rate_weight=1e-7 evaluate.drift=1 reference=[140] evaluate.steps=30"
    found = nnmpc(f"{EVALUATE} {harsh}", tmp_path)
    assert found["robust_fraction"] == 0 and "chatters" in found["warnings"][-1]
    assert "140 in y[0], is out of" in found["warnings"][0] and "at 125 in" in found["warnings"][0]
    report = (tmp_path / "run/report.html").read_text()
    assert report.index("Do not put this controller") < report.index("Final error, on the model")


@pytest.mark.parametrize(
    ("seconds", "unit", "end"),
    [(1e-4, "ms", 10), (1, "s", 100), (30, "min", 50), (8640, "days", 10)],
)
def test_time_is_in_a_unit_that_suits(seconds, unit, end):
    model = lagged_model([0.9], [0.1])
    model.sample_time = seconds
    time, label = time_axis(model, 101)
    assert label == f"time ({unit})" and time[-1] == pytest.approx(end)


def trial(process, folder):
    """From a log to a controller: whether it holds the plant, and whether the run warned."""
    keys, span = write_log(process, folder / "log.csv")
    found = nnmpc(f"run {keys} train.epochs=2 network.hidden=[4] wandb.mode=disabled", folder)
    holds = [settles(folder / "run/controller.pt", process, span, gain) for gain in (0.8, 1.2)]
    return all(holds), "warnings" in found


PROCESSES = {
    "dead time": Process(gain=35, slow=6.4, fast=3.3, delay=19, level=100, noise=0.1),
    "integrating": Process(-0.22, 20, 0.8, delay=2, level=0.4, noise=9e-4, integrates=True),
    "weather": Process(-166, 13, 0.7, delay=7, level=290, noise=1.25, weather=2.3),
}


@pytest.mark.parametrize("name", PROCESSES)
@pytest.mark.filterwarnings("default")  # as in a user's process
def test_the_saved_controller_holds_the_true_plant(name, tmp_path):
    holds, warned = trial(PROCESSES[name], tmp_path)
    assert holds and not warned
    loop = nm.OffsetFreeMPC.load(tmp_path / "run/controller.pt")
    assert loop.mpc.previous_input is None and loop.mpc.target is None
    report = (tmp_path / "run/report.html").read_text()
    assert report.index("Verdict") < report.index("What was read") < report.index("Model error")


@pytest.mark.filterwarnings("default")
def test_a_controller_holds_the_true_plant_in_rough_weather_or_is_warned_of(tmp_path):
    rough = Process(-60, 8.7, 2.8, delay=5, level=160, noise=0.52, weather=0.72)
    holds, warned = trial(rough, tmp_path)
    assert holds or warned


@pytest.mark.parametrize("weather", [0.01, 1.0])
def test_only_weather_that_swings_the_output_is_warned_of(weather, tmp_path):
    """Under `y⁺ = 0.5 y ± 9 weather`, y swings by `9 weather / 1.5`, in a range of 100.

    The input adds at most 0.5 a step, so no tuning can change that by much.
    """
    lagged_model([0.5], [0.01], weather=weather, noise=0.05).save(tmp_path / "model.pt")
    gusts = ",".join(f"[{step},[{9 * (-1) ** step}]]" for step in range(1, 400))
    brief = "evaluate.steps=5"  # the trials that judge the swing must outlast the main run
    found = nnmpc(f"{EVALUATE} evaluate.exogenous=[[0,[0]],{gusts}] {brief}", tmp_path)
    said = re.findall(r"signals swing an output by (\S+) %", str(found.get("warnings")))
    expected = [9 * weather / 1.5] if weather == 1 else []
    assert [float(swing) for swing in said] == pytest.approx(expected, abs=0.4)
