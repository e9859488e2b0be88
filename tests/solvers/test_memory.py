"""A horizon that cannot fit is refused at once, and the estimate behind that is a fair one."""

import re
import tracemalloc

import pytest

import nnmpc_torch as nm
from nnmpc_torch.solvers import memory
from tests.helpers.problems import pendulum_model


@pytest.mark.parametrize("method", ["local", "anytime", "mip", "lr"])
@pytest.mark.parametrize("horizon", [10**10, 10**30])
def test_an_absurd_horizon_is_refused_by_name(method, horizon):
    builds = [nm.MPC] if method == "mip" else [nm.MPC, nm.MPCLayer]
    for build in builds:
        with pytest.raises(nm.InvalidInputError, match=f"horizon={horizon} needs at least"):
            build(pendulum_model(), 1, 1, horizon, method)


def test_the_longest_horizon_that_is_named_is_accepted(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**29)
    with pytest.raises(nm.InvalidInputError, match=r"can have 0\.5 GiB") as refusal:
        nm.MPC(pendulum_model(), 1, 1, 10_000, "local")
    longest = int(re.search(r"No horizon above (\d+)", str(refusal.value))[1])
    nm.MPC(pendulum_model(), 1, 1, longest, "local")
    with pytest.raises(nm.InvalidInputError):
        nm.MPC(pendulum_model(), 1, 1, longest + 1, "local")


@pytest.mark.parametrize(("method", "soft"), [("local", None), ("local", 10.0), ("lr", None)])
def test_the_estimate_is_below_what_is_allocated_but_not_far(method, soft):
    nm.MPC(pendulum_model(), 1, 1, 2, method).set_reference([0.2])  # so that no kernel is loaded
    tracemalloc.start()
    mpc = nm.MPC(pendulum_model(), 1, 1, 600, method, soft=soft)
    mpc.set_reference([0.2])
    allocated = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    data = mpc._loop.data
    estimate = memory.bytes_needed(data.spec, 2, 1, data.dynamics.chain.widths, 600)
    assert 0.4 * allocated < estimate <= allocated


def test_a_failed_allocation_names_the_horizon_and_changes_nothing(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    mpc = nm.MPC(pendulum_model(), 1, 1, 5, "local")
    with monkeypatch.context() as patch:
        patch.setattr("nnmpc_torch.controller.loop.pack", exhausted)
        with pytest.raises(nm.InvalidInputError, match="memory for horizon=5"):
            mpc.set_reference([0.2])
    assert mpc.target is None
    assert mpc.set_reference([0.2]).y == pytest.approx([0.2])
