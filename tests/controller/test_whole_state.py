"""A loop's state is all in one place: a copy goes on alike, and a refusal leaves it alone."""

import copy
import json
import pickle
import pickletools

import numpy as np
import pytest
import torch

import nnmpc_torch as nm
from tests.helpers import STORED
from tests.helpers.loops import KINDS, assert_identical, loop_of, step

X0 = np.array([0.3, -0.2])
CASES = [(kind, False) for kind in KINDS] + [("capped", True), ("rates", True), ("elr", True)]


def reloaded(loop, folder):
    loop.save(folder / "loop.pt")
    return type(loop).load(folder / "loop.pt")


@pytest.mark.parametrize(("kind", "estimated"), CASES)
def test_a_loop_that_is_loaded_or_copied_goes_on_exactly_alike(kind, estimated, tmp_path):
    loop, x, twins = loop_of(kind, estimated), X0, []
    for k in range(6):
        if k in (0, 3):
            twins += [reloaded(loop, tmp_path), pickle.loads(pickle.dumps(loop))]
            twins += [copy.deepcopy(loop)] + ([] if estimated else [copy.copy(loop)])
        expected, following = step(loop, k, x)
        for twin in twins:
            assert_identical(step(twin, k, x)[0], expected)
        x = following


def test_the_second_bound_has_a_memory_to_lose():
    loop = loop_of("budget")
    step(loop, 0, X0)
    assert "multipliers" in loop._loop.content()["solver"]


@pytest.mark.parametrize("estimated", [False, True])
def test_a_pickle_names_none_of_our_modules(estimated):
    loop = loop_of("tube", estimated)
    step(loop, 0, X0)
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(loop)) if isinstance(text, str)]
    assert {text for text in texts if "nnmpc_torch" in text} == {
        "nnmpc_torch",
        "nnmpc_torch.content",
    }


def test_a_pickle_keeps_its_model_shared_and_live():
    mpc = loop_of("capped")
    model, twin = pickle.loads(pickle.dumps((mpc.model, mpc)))
    assert twin.model is model
    before = twin.target.u
    model.B.mul_(2.0)
    assert twin.target.u != pytest.approx(before)


def test_a_copy_notices_a_change_that_the_original_had_not_seen():
    mpc = loop_of("capped")
    mpc.model.B.mul_(2.0)
    twins = copy.deepcopy(mpc), pickle.loads(pickle.dumps(mpc))
    for twin in twins:
        np.testing.assert_allclose(
            mpc.model(twin.target.x, twin.target.u).detach(), twin.target.x, atol=1e-9
        )


@pytest.mark.filterwarnings("ignore:The error in x")  # the estimate is still settling
@pytest.mark.parametrize(
    ("name", "kind"), [("controller", nm.MPC), ("offset-free", nm.OffsetFreeMPC)]
)
def test_the_stored_samples_of_format_2_go_on_where_they_stood(name, kind):
    """They are `loop_of("tube")` after three steps. So no field of a state may change its name."""
    expected = json.loads((STORED / "format-2.json").read_text())[name]
    solution, _ = step(kind.load(STORED / f"{name}-v2.pt"), 3, np.array(expected["x"]))
    np.testing.assert_allclose(solution.inputs, expected["inputs"], atol=1e-8)
    np.testing.assert_allclose(solution.model_error, expected["model_error"], atol=1e-8)


def refusals(loop):
    """Calls with one fault each. Whatever else they carry would change the loop."""
    mpc, size = getattr(loop, "mpc", loop), 1 if isinstance(loop, nm.OffsetFreeMPC) else 2
    other = {"exogenous": [0.9]} if mpc.model.q else {}
    yield lambda: loop.solve([np.inf] * size, throw=False, **other)
    yield lambda: loop.solve([0.1] * 3, **other)
    yield lambda: loop.solve("high", **other)
    yield lambda: loop.solve([0.1] * size, exogenous=[np.nan])
    yield lambda: mpc.solve([np.nan, 0.0], throw=False, **other)
    yield lambda: mpc.explain([np.nan, 0.0], **other)
    yield lambda: mpc.set_reference([50.0], **other)
    yield lambda: mpc.set_schedule([0.1, np.nan], **other)
    yield lambda: mpc.set_target([0.0, 0.0], [0.0, 0.0])
    yield lambda: mpc.set_disturbance([0.1, 0.1], [np.nan])
    yield lambda: mpc.update(Q=3.0, R=-1.0)
    yield lambda: mpc.update(Q=3.0, u_bounds=nm.Box([4.0], [5.0]))
    yield lambda: setattr(mpc, "previous_input", [np.nan])


@pytest.mark.parametrize(
    ("kind", "estimated"), [("tube", False), ("terminal", False), ("rates", True)]
)
def test_a_refused_call_changes_nothing(kind, estimated):
    loop, undisturbed, x = loop_of(kind, estimated), loop_of(kind, estimated), X0
    for k in range(4):
        for refused in refusals(loop):
            with pytest.raises((nm.InvalidInputError, nm.UnreachableReferenceError)):
                refused()
        expected, following = step(undisturbed, k, x)
        assert_identical(step(loop, k, x)[0], expected)
        x = following


def test_the_estimate_is_untouched_by_a_step_that_cannot_be_taken():
    model = loop_of("capped").model
    model.u_lower.fill_(0.01)
    mpc = nm.MPC(model, 1, 1, 3, "local", rate_weight=1.0)
    loop = nm.OffsetFreeMPC(mpc, X0)
    for message in ("no target yet", "Set mpc.previous_input", "Set mpc.previous_input"):
        with pytest.raises(nm.InvalidInputError, match=message):
            loop.solve([1.0])
        np.testing.assert_array_equal(loop.state, X0)
        assert not np.concatenate(loop.disturbance).any()
        mpc.set_target([0.0, 0.0], [0.5])
    mpc.previous_input = [0.5]
    with torch.no_grad():
        saved = model.A.clone()
        model.A.fill_(np.nan)
        with pytest.raises(nm.InvalidInputError, match="NaN"):
            loop.solve([1.0])
        model.A.copy_(saved)
    np.testing.assert_array_equal(loop.state, X0)
    loop.solve([1.0])
    assert loop.state[0] > 0.9
