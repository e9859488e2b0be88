"""Signals, bands and prices: in `simulate`, in the building, and in the commands."""

import csv

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp

import nnmpc_torch as nm
from nnmpc_torch.app.config.keys import check_keys, known_keys
from nnmpc_torch.plants import Building, Outlook, Pendulum
from tests.helpers.shell import nnmpc

SIGNALS = np.array([[0.1], [-0.2], [0.3], [0.4]])


def store():
    """x⁺ = x + u + d."""
    nothing = nm.ReLUNetwork.from_weights([[[1.0, 0, 0]], [[0.0]]], [[0.0], [0.0]])
    limits = {"x_bounds": nm.Box(-10, 10), "u_bounds": nm.Box(-2, 2)}
    signal = {"E": [[1.0]], "exogenous_bounds": nm.Box(-1, 1)}
    return nm.Model([[1.0]], [[1.0]], [[1.0]], network=nothing, **limits, **signal)


def regulator():
    mpc = nm.MPC(store(), 1.0, 1e-9, 3, "local", P=1.0)
    mpc.set_target([0.0], [0.0])
    return mpc


def true_store(x, u, d):
    return x + u + d


@pytest.mark.parametrize(
    ("forecast", "error"),
    [(True, 0), (False, 0), (lambda step: SIGNALS[min(step, 3) :] - 0.05, 0.05)],
)
def test_the_plant_gets_the_true_row_whatever_is_forecast(forecast, error):
    run = nm.simulate(regulator(), true_store, [0.0], 6, exogenous=SIGNALS, forecast=forecast)
    np.testing.assert_array_equal(run.exogenous, SIGNALS[[0, 1, 2, 3, 3, 3]])
    np.testing.assert_allclose(run.states[1:], error, atol=1e-6)
    planned = [0, 1, 2] if forecast else [0, 0, 0]
    np.testing.assert_allclose(run.solutions[0].inputs, error - SIGNALS[planned], atol=1e-6)


def test_the_hook_acts_before_each_solve():
    mpc = regulator()

    def raise_the_floor(step):
        mpc.update(x_bounds=nm.Box(step + 1, 10))

    run = nm.simulate(mpc, true_store, [0.0], 3, exogenous=[0.5], before_step=raise_the_floor)
    np.testing.assert_allclose(run.states[:, 0], [0, 1, 2, 3], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass exogenous"),
        ({"exogenous": np.zeros((3, 2))}, r"shape \(1,\) or \(steps, 1\)"),
        ({"exogenous": [np.nan]}, "NaN"),
        ({"exogenous": [0.0], "forecast": SIGNALS}, "forecast must be"),
        ({"exogenous": [0.0], "forecast": lambda step: None}, "forecast at step 0"),
    ],
)
def test_bad_signals_are_refused(options, message):
    with pytest.raises(nm.InvalidInputError, match=message):
        nm.simulate(regulator(), true_store, [0.0], 3, **options)


def test_a_plant_is_called_with_the_signals_that_it_has():
    with pytest.raises(nm.InvalidInputError, match="pass d"):
        Building()([20, 20], [1])
    with pytest.raises(nm.InvalidInputError, match="omit d"):
        Pendulum()([0, 0], [1], [1])


def test_the_building_follows_its_heat_balance():
    power, outside, sun = 2.0, -5.0, 300.0
    heat = power * 0.45 * 313.15 / 50

    def rate(_, temperatures):
        air, mass = temperatures
        return [
            (0.25 * heat + 2.4e-3 * sun + (mass - air) + 0.12 * (outside - air)) / 2,
            (0.75 * heat + 3.6e-3 * sun + (air - mass) + 0.08 * (outside - mass)) / 15,
        ]

    expected = solve_ivp(rate, (0, 0.5), [21, 18], rtol=1e-10).y[:, -1]
    found = Building(floor_share=0.75, sample_time=1800)([21, 18], [power], [outside, sun])
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_weather_depends_on_the_seed_alone():
    short, long = (Building(seed=1).outlook(steps).exogenous for steps in (30, 100))
    np.testing.assert_array_equal(short, long[:30])
    assert not np.allclose(short, Building(seed=2).outlook(30).exogenous)
    assert not long[::24, 1].any() and long[12::24, 1].all()


def column(folder, name):
    with (folder / "run/trajectory.csv").open(encoding="utf-8") as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])


def test_the_building_keeps_its_band_for_less_with_the_forecast(tmp_path):
    bills, outlook = [], Building().outlook(73)
    for forecast in ("true", "false"):
        options = f"train.epochs=8 wandb.mode=disabled evaluate.forecast={forecast}"
        found = nnmpc(f"run plant=building {options}", tmp_path)
        air, power = column(tmp_path, "x0: air (°C)"), column(tmp_path, "u0: heat pump (kW)")
        assert found["bill"] == pytest.approx(power[:-1] @ outlook.u_cost[:-1, 0])
        bills.append(found["bill"])
        if forecast == "true":
            lower, upper = outlook.x_bounds.numpy()
            assert (lower[:, 0] <= air).all() and (air <= upper[:, 0]).all()
            assert found["band_violation"] == 0 and "tracking_error_percent" not in found
    assert bills[0] < bills[1]
    np.testing.assert_allclose(column(tmp_path, "d1: sun (W/m²)"), outlook.exogenous[:, 1])
    assert {"band", "exogenous", "prices"} <= {f.stem for f in tmp_path.glob("run/plots/*.png")}


class Shop:
    """A plain callable. Its stock must be 3 at step 4, and buying is cheapest at step 1."""

    x_bounds, u_bounds, exogenous_bounds = nm.Box(-10, 10), nm.Box(-2, 2), nm.Box(-1, 1)

    def __call__(self, x, u, d):
        return true_store(x, u, d)

    def outlook(self, steps):
        return Outlook(
            exogenous=[0.0],
            x_bounds=nm.Box([[0], [0], [0], [0], [3], [0]], [[9]] * 6),
            u_bounds=nm.Box(0, 2),
            u_cost=[[3], [1], [4], [2], [5]],
        )


STORE = "evaluate model.path=store.pt wandb.mode=disabled mpc.method=local evaluate.x0=[0]"
SHOP = (
    f"{STORE} plant=none ++plant={{_target_:{__name__}.Shop}} evaluate.steps=5 "
    "++target={x:[0],u:[0]} mpc.Q=0 mpc.P=0 mpc.R=1e-3"
)


@pytest.fixture
def folder(tmp_path):
    store().save(tmp_path / "store.pt")
    return tmp_path


@pytest.mark.parametrize(
    ("options", "bought", "violation"),
    [
        ("evaluate.against=plant", [0, 2, 0, 1, 0], 0),
        # The stock falls by 0.5 at step 2, and by 0.25 at step 3 that the controller is not told.
        (
            "evaluate.exogenous=[[0,[0]],[2,[-0.5]],[3,0]] evaluate.disturbance=[-0.25] "
            "evaluate.disturbance_start=3",
            [0, 2, 0, 1.5, 0],
            0.25,
        ),
        ("evaluate.margin=0.2 evaluate.x0=[0.5]", [0, 2, 0, 0.7, 0], 0),
    ],
)
def test_a_users_band_and_prices_fall_on_the_right_steps(options, bought, violation, folder):
    found = nnmpc(f"{SHOP} {options}", folder)
    np.testing.assert_allclose(column(folder, "u0: u[0]")[:-1], bought, atol=1e-6)
    assert found["bill"] == pytest.approx(np.dot(bought, [3, 1, 4, 2, 5]), abs=1e-5)
    assert found["max_violation"] == pytest.approx(violation, abs=1e-6)
    assert found["band_violation"] == pytest.approx(violation, abs=1e-6)


def test_a_reference_is_held_under_signals_from_the_config(folder):
    signals = "evaluate.exogenous=[[0,0.5],[5,-0.5]] evaluate.steps=30 evaluate.offset_free=true"
    tuning = "mpc.control_horizon=2 mpc.soft=[10] reference=[1]"
    assert nnmpc(f"{STORE} plant=none {signals} {tuning}", folder)["final_error"] < 1e-3
    assert column(folder, "u0: u[0]")[-2] == pytest.approx(0.5, abs=1e-3)
    header = (folder / "run/trajectory.csv").read_text().splitlines()[0]
    assert header.endswith("status,cost,gap,solve_ms,iterations,stop_reason,d0: d[0]")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{STORE} plant=none", "Set evaluate.exogenous"),
        (f"{STORE} plant=building", "states, inputs and signals of Building"),
        (f"{SHOP} evaluate.exogenous=[1,2]", "evaluate.exogenous must have shape"),
        (f"{SHOP} evaluate.exogenous=[[1,2]]", "rising from 0"),
        (f"{SHOP} evaluate.forecast=perhaps", "true or false"),
        (f"{SHOP} evaluate.exogenous=[-1.9]", "no plan at sample 0.*lower limit 3"),
        (f"{SHOP} evaluate.margin=4", "half the band"),
    ],
)
def test_a_bad_scenario_ends_in_a_message(arguments, message, folder):
    with pytest.raises(SystemExit, match=message):
        nnmpc(arguments, folder)


def test_a_group_file_from_before_these_keys_gets_their_defaults():
    config = yaml.safe_load(yaml.safe_dump(known_keys()))
    del config["mpc"]["u_cost"], config["evaluate"]["forecast"], config["network"]["activation"]
    check_keys(config)
    assert config == known_keys()
