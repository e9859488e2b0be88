"""A loop goes on through bad readings, loads and moved limits. The true pendulum is the judge."""

import numpy as np
import pytest
from torch import nn

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum
from tests.helpers.problems import pendulum_model


def controller(model=None, **options):
    mpc = nm.MPC(model or pendulum_model(), [1e3, 10], 1, 8, "local", **{"soft": 1e3} | options)
    mpc.set_reference([0.5, 0][: mpc.model.p])
    return mpc


def angles(loop, reading, steps=90, load=lambda k: 0.0, x=(0.3, 0.0)):
    plant, x, found = Pendulum(), np.array(x), []
    for k in range(steps):
        x = plant(x, loop.solve(reading(k, x), throw=False).u + load(k))
        found.append(x[0])
    return np.array(found)


@pytest.mark.parametrize("wild", [0.0, 1.4, -3.0, 30.0, -9999.0, 1e300])
@pytest.mark.parametrize("when", [8, 40])
def test_one_wild_reading_changes_next_to_nothing(wild, when):
    clean, hit = (
        angles(
            nm.OffsetFreeMPC(controller(), [0.3, 0]),
            lambda k, x, at=at: [wild if k == at else x[0]],
        )
        for at in (None, when)
    )
    np.testing.assert_allclose(hit, clean, atol=2e-3)


def test_a_wild_first_reading_and_two_in_a_row_are_survived():
    wild = {0: 30.0, 20: 50.0, 21: -50.0}
    found = angles(nm.OffsetFreeMPC(controller(), [0.3, 0]), lambda k, x: [wild.get(k, x[0])])
    assert np.abs(found[15:] - 0.5).max() < 0.01


def test_a_lasting_change_is_followed():
    loop = nm.OffsetFreeMPC(controller(), [0.3, 0])
    found = angles(loop, lambda k, x: [x[0] + 0.15 * (k >= 30)], 200)
    assert found[-1] == pytest.approx(0.35, abs=1e-3) and not loop.ignored.any()


def test_a_sudden_load_is_taken_up():
    loop = nm.OffsetFreeMPC(controller(), [0.3, 0], drift=0.01)
    assert angles(loop, lambda _, x: x[:1], 120, lambda k: 2.5 * (k >= 30))[-1] == pytest.approx(
        0.5
    )


def test_a_load_that_nothing_can_hold_raises_nothing():
    loop = nm.OffsetFreeMPC(controller(), [0.3, 0], drift=0.05)
    assert angles(loop, lambda _, x: x[:1], 40, lambda k: 40.0)[-1] > 10


@pytest.mark.parametrize("missing", [None, [np.nan], [None]])
def test_the_estimate_is_predicted_through_missing_readings(missing):
    loop = nm.OffsetFreeMPC(controller(), [0.3, 0])
    u = loop.solve([0.31]).u
    expected = loop.mpc.model(loop.state, u).numpy() + loop.disturbance[0]
    assert loop.solve(missing).u is not None and loop.ignored.all()
    np.testing.assert_allclose(loop.state, expected)
    loop.reset()
    assert angles(loop, lambda k, x: missing if k % 3 else x[:1], 200)[-1] == pytest.approx(
        0.5, 1e-3
    )


def test_readings_go_missing_output_by_output():
    loop = nm.OffsetFreeMPC(controller(pendulum_model(C=np.eye(2))), [0, 0])
    loop.solve([np.nan, 0.2])
    assert loop.ignored.tolist() == [True, False]
    assert loop.state[0] == 0 and loop.state[1] > 0.05


def test_a_long_blackout_overflows_nothing():
    loop = nm.OffsetFreeMPC(controller(), [0.3, 0])
    for _ in range(1500):
        loop.solve(None, throw=False)
    assert angles(loop, lambda _, x: x[:1], x=loop.state)[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("reading", [[np.inf], [0.1, 0.2], "high"])
def test_a_malformed_reading_raises(reading):
    with pytest.raises(nm.InvalidInputError, match="measured output"):
        nm.OffsetFreeMPC(controller(), [0, 0]).solve(reading, throw=False)


@pytest.mark.parametrize("kind", ["plain", "terminal", "offset-free"])
def test_a_limit_moved_past_the_reference_is_said_and_kept(kind):
    mpc = controller(terminal="local" if kind == "terminal" else "none")
    loop = nm.OffsetFreeMPC(mpc, [0.3, 0]) if kind == "offset-free" else mpc
    seen = slice(1 if kind == "offset-free" else 2)
    mpc.model.x_upper[0] = 0.4
    with pytest.warns(nm.NNMPCWarning, match=r"tracks \[0.[34]\d*\] in place of \[0.5\]") as caught:
        found = angles(loop, lambda _, x: x[seen])
    assert len(caught) == 1 and 0.36 < found[-1] < 0.403
    mpc.model.x_upper[0] = 1.5
    assert mpc.target.y == pytest.approx([0.5])


def test_with_throw_a_moved_limit_raises():
    mpc = controller()
    mpc.model.x_upper[0] = 0.4
    with pytest.raises(nm.UnreachableReferenceError):
        mpc.solve([0.3, 0])


def test_a_model_that_cannot_be_designed_for_gives_a_status():
    mpc = controller(P="nominal")
    mpc.model.B.zero_()
    with pytest.warns(nm.NNMPCWarning, match="not stabilisable"):
        assert mpc.solve([0.3, 0], throw=False).status == "failed"


def test_a_setting_that_is_assigned_takes_effect_or_raises():
    mpc = controller()
    loop = nm.OffsetFreeMPC(mpc, [0, 0])
    for owner, names in (
        (mpc, "Q R P horizon method soft time_limit constraints rate_bounds x_bounds reference"),
        (nm.MPCLayer(mpc.model, 1.0, 1.0), "method soft rate_bounds constraints x_bounds"),
        (loop, "drift measurement_noise process_noise"),
        (mpc.model.x_bounds, "lower upper"),
        (Pendulum(), "mass sample_time"),
    ):
        for name in names.split():
            with pytest.raises(AttributeError):
                setattr(owner, name, 1.0)
    mpc.label = "a name of the user's own"
    mpc.model.network = nn.Linear(3, 1, bias=False).requires_grad_(False)
    mpc.model.network.source[0].weight.zero_()
    assert mpc.target.u == pytest.approx([0.0])
