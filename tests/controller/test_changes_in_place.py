"""Costs and models that change at every step give what a controller built for them gives."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import linalg
from torch import nn

import nnmpc_torch as nm
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.controller import mpc as front
from tests.helpers.loops import assert_identical
from tests.helpers.networks import SHAPES, random_module

N, STATES, INPUTS = 4, 3, 2
SIZES = {"Q": STATES, "P": STATES, "x_cost": STATES, "R": INPUTS, "rate_weight": INPUTS}
SIZES["u_cost"] = INPUTS
A = [[0.7, 0.2, 0], [0, 0.6, 0.1], [0.1, 0, 0.5]]
B, D = [[0.5, 0], [0.1, 0.4], [0, 0.1]], [[0.1, 0], [0.05, 0.05], [0, 0.1]]


def plant(network=None, signals=0, limited=True):
    if network is None:
        network = random_module(np.random.default_rng(0), 5 + signals, 2, "tanh", "chain")
    options = {"u_bounds": nm.Box([-2] * 2, [2] * 2)}
    if limited:
        options["x_bounds"] = nm.Box([-3] * 3, [3] * 3)
    if signals:
        options |= {"E": [[0.1], [0], [0]], "exogenous_bounds": nm.Box(-1, 2)}
    return nm.Model(A, B, D, np.eye(2, 3), network=network, **options)


def tracking(model, method="local", **options):
    mpc = nm.MPC(model, **{"Q": 1.0, "R": 0.1} | options, horizon=N, method=method)
    mpc.set_reference([0.3, 0.1])
    return mpc


def nudge(model, rng, size=2e-3):
    with torch.no_grad():
        for tensor in (*model.network.parameters(), model.A, model.B, model.D, model.E):
            tensor.mul_(torch.from_numpy(1 + size * rng.normal(size=tensor.shape)).to(tensor))


def random_cost(name, rng, per_step):
    size, steps = SIZES[name], (N,) * (per_step and name != "P")
    if name.endswith("cost"):
        return 0.01 * rng.normal(size=(*steps, size))
    form = rng.integers(len(steps), 3)
    if form < 2:
        value = rng.uniform(0.2, 2, (*steps, size)[: form + len(steps)])
    else:
        root = rng.normal(size=(*steps, size, size))
        value = root @ root.swapaxes(-1, -2) + 0.2 * np.eye(size) + root - root.swapaxes(-1, -2)
    return [value, value.tolist(), torch.from_numpy(value)][rng.integers(3)]


@pytest.fixture
def builds(monkeypatch):
    """The names of the build steps that have run since the list was cleared."""
    calls = []

    def counted(function):
        return lambda *given: calls.append(function.__name__) or function(*given)

    for name in ("build", "with_spec"):
        monkeypatch.setattr(front, name, counted(getattr(front, name)))
    return calls


def assert_like(mpc, fresh, x, **signals):
    """Compare cold solves, on a copy so that the loop goes on as it was."""
    twin = copy.copy(mpc)
    twin.reset()
    ours, theirs = twin.solve(x, **signals), fresh.solve(x, **signals)
    assert twin.target.x == pytest.approx(fresh.target.x, abs=1e-8)
    assert twin.target.u == pytest.approx(fresh.target.u, abs=1e-8)
    assert pytest.approx(fresh.P, rel=1e-6, abs=1e-8) == twin.P
    assert pytest.approx(fresh.K, rel=1e-6, abs=1e-8) == twin.K
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)


def assert_holds_on(model, solution, x, signals=()):
    for k, u in enumerate(solution.inputs):
        x = model(x, u, *signals).numpy()
        assert solution.states[k + 1] == pytest.approx(x, abs=1e-11)


def assert_same_arrays(first, second, *skipped):
    assert isinstance(first, Struct)
    content = [
        {name: value for name, value in struct.content().items() if name not in skipped}
        for struct in (first, second)
    ]
    np.testing.assert_equal(*content)


CASES = {
    "plain": ({}, {}),
    "default method": ({}, {"method": "anytime", "P": "nominal"}),
    "signals": ({"signals": 1}, {"rate_weight": 0.2, "soft": 20.0, "max_iterations": 30}),
    "given P": ({"limited": False}, {"P": 2.0, "control_horizon": 2}),
    "only rates": ({}, {"R": 0.0, "rate_weight": 0.3}),
}


@pytest.mark.parametrize("per_step", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_random_changes_give_what_building_gives(case, per_step, builds):
    rng, (description, options) = np.random.default_rng(3), CASES[case]
    model, options = plant(**description), dict(options)
    names = ["Q", "x_cost", "u_cost", *["R"] * ("R" not in options)]
    names += [name for name in ("P", "rate_weight") if isinstance(options.get(name), float)]
    options |= {name: random_cost(name, rng, per_step) for name in names}
    mpc, x = tracking(model, **options), np.array([1.0, -0.5, 0.2])
    signals = {"exogenous": [0.4]} if model.q else {}
    for _ in range(8):
        changes = {name: random_cost(name, rng, per_step) for name in names if rng.random() < 0.5}
        builds.clear()
        if rng.random() < 0.6:
            nudge(model, rng)
        mpc.update(**changes)
        solution = mpc.solve(x, **signals)
        assert not builds
        assert_holds_on(model, solution, x, signals.values())
        options |= changes
        assert_like(mpc, tracking(model, **options), x, **signals)
        # Whatever else the packed arrays hold, it must be what packing them anew gives.
        loaded = pickle.loads(pickle.dumps(mpc))
        assert_identical(mpc.solve(x, **signals), loaded.solve(x, **signals))
        assert_same_arrays(mpc._loop._work.stages, loaded._loop._work.stages)
        assert_same_arrays(mpc._loop._step_data, loaded._loop._step_data, "region")
        np.testing.assert_array_equal(mpc.P, loaded.P)
        x = solution.states[1]


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_loop_that_is_saved_between_changes_goes_on_alike(case, estimated, tmp_path, builds):
    description, options = CASES[case]
    mpc = tracking(plant(**description), **options)
    mpc.set_schedule([[0.3, 0.1]] * 6 + [[0.1, 0.2]] * 3 + [[0.0, 0.1]])
    loops, x = [nm.OffsetFreeMPC(mpc) if estimated else mpc], np.array([0.5, -0.5, 0.2])
    builds.clear()
    for k in range(14):
        solutions, signals = [], {"exogenous": np.sin([k, k + 1])} if mpc.model.q else {}
        for loop in loops:
            own, rng = getattr(loop, "mpc", loop), np.random.default_rng(k)
            nudge(own.model, rng, 0.3 if k == 8 else 0.01)
            if k % 3 == 0:
                own.update(Q=random_cost("Q", rng, False))
            if k == 5:
                own.update(u_bounds=nm.Box([-1.5] * 2, [1.5] * 2))
            solutions.append(loop.solve(x[:2] if estimated else x, **signals))
            assert_identical(solutions[0], solutions[-1])
        x = solutions[0].states[1] + 0.002
        if k == 1:
            assert not builds
        if k in (2, 6, 10):
            loops[0].save(tmp_path / "loop.pt")
            loops += [type(loops[0]).load(tmp_path / "loop.pt"), copy.deepcopy(loops[0])]


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("spread", torch.full((5,), 2.0))
        self.body = nn.Sequential(
            nn.Linear(5, 7), nn.BatchNorm1d(7), nn.LeakyReLU(0.1), nn.Linear(7, 2, bias=False)
        )

    def forward(self, z):
        return self.body(z / self.spread)


def _sequential(dtype):
    return nn.Sequential(nn.Linear(5, 9), nn.SiLU(), nn.Linear(9, 2)).to(dtype)


NETWORKS = {
    "float32": lambda: _sequential(torch.float32),
    "bfloat16": lambda: _sequential(torch.bfloat16),
    "scaled": Scaled,
    **{
        shape: lambda shape=shape: random_module(np.random.default_rng(1), 5, 2, "tanh", shape)
        for shape in SHAPES
    },
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_each_way_of_training_reaches_the_loop(kind, builds):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = NETWORKS[kind]()
    model, x = plant(module), np.array([1.0, -0.5, 0.2])
    mpc, first = tracking(model), copy.deepcopy(module.state_dict())
    optimiser = torch.optim.Adam(module.parameters(), 2e-3)

    def descend():
        model(torch.ones(3), torch.ones(2)).square().sum().backward()
        optimiser.step()

    def rebind():
        for parameter in module.parameters():
            parameter.data = 1.01 * parameter.data

    def write_buffers():
        for buffer in module.buffers():
            buffer.copy_(1.02 * buffer)

    def transpose():
        model.A.copy_(1.01 * model.A.T.clone()).t_()  # no longer contiguous

    builds.clear()
    for change in (descend, rebind, descend, write_buffers, lambda: module.load_state_dict(first)):
        change()
        assert_holds_on(model, mpc.solve(x), x)
    transpose()
    assert_holds_on(model, mpc.solve(x), x)
    assert not builds
    assert_like(mpc, tracking(model), x)


def test_a_setting_or_a_limit_that_changes_with_the_weights_is_taken_too():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = Scaled()
    model, rng, x = plant(module), np.random.default_rng(0), np.array([2.0, -0.5, 0.2])
    mpc = tracking(model)
    for change in (
        lambda: None,
        lambda: setattr(module.body[2], "negative_slope", 0.11),
        lambda: model.u_lower.fill_(-0.2),
        lambda: model.C.mul_(1.1),
        lambda: module.body.__setitem__(2, nn.ReLU()),
    ):
        nudge(model, rng)
        change()
        assert_holds_on(model, mpc.solve(x), x)
        assert_like(mpc, tracking(model), x)


def test_typical_sizes_follow_a_model_that_drifts_far(builds):
    model = plant(limited=False)
    mpc = nm.MPC(model, 1, 0.1, N, "local")
    mpc.set_target(np.zeros(3), np.zeros(2))
    first = mpc._loop.data.dynamics.scale
    builds.clear()
    for _ in range(60):
        for tensor in (model.B, model.D):
            tensor.mul_(1.1)
        mpc.solve(np.zeros(3))
    ratio = mpc._loop.data.dynamics.scale / model.snapshot().scale
    assert 0.5 < ratio.min() <= ratio.max() < 2 and (model.snapshot().scale > 10 * first).any()
    assert 0 < len(builds) < 20


def test_a_state_that_becomes_unmovable_stays_in_the_target():
    network = nm.Network.from_weights([np.ones((1, 3)), [[0.01]]], [[1.0], None])
    limits = {"x_bounds": nm.Box([-3] * 2, [3] * 2), "u_bounds": nm.Box(-3, 3)}
    model = nm.Model(
        [[0.5, 0.2], [0, 1]], [[1], [0.1]], [[1], [9]], [[1, 0]], network=network, **limits
    )
    model.B[1], model.D[1], model.A[1, 1] = 0.0, 0.0, 1 - 1.2e-7
    mpc = nm.MPC(model, [1, 0], 0.1, N, "local", P=1.0)
    mpc.set_reference(0.4)
    model.A[1, 1] = 1 - 0.9e-7
    mpc.solve([0.0, 0.7])
    assert mpc.target.x == pytest.approx([0.4, 0.7], abs=1e-6)


def test_a_target_that_leaves_narrowed_limits_is_moved_back():
    model = plant()
    mpc = tracking(model)
    u = mpc.target.u[0]
    mpc.update(u_bounds=nm.Box([u - 0.002, -2], [u + 0.002, 2]))
    model.B.mul_(0.9)
    with pytest.warns(nm.NNMPCWarning, match="exclude the reference"):
        mpc.solve(np.zeros(3))
    assert abs(mpc.target.u[0] - u) <= 0.002 + 1e-9


def test_a_gain_comes_and_goes_with_the_weights_and_the_matrices():
    network = nm.Network.from_weights([np.ones((1, 2)), [[0.01]]], [[1.0], None])
    model = nm.Model([[1.0]], [[1.0]], [[1.0]], network=network, u_bounds=nm.Box(-1, 1))
    mpc = nm.MPC(model, 0.0, 1.0, N, "local", P=1.0)
    mpc.set_target(0.0, 0.0)
    assert mpc.K is None  # no weight is on the mode
    for Q in (1.0, 2.0):
        mpc.update(Q=Q)
        P = linalg.solve_discrete_are(1, 1, Q, 1)
        assert pytest.approx(-P / (1 + P)) == mpc.K and mpc.solve(0.5).corrections is not None
    model.B.zero_()
    assert mpc.K is None
    model.A.fill_(0.9999)
    assert pytest.approx(0.0) == mpc.K


BAD_COSTS = [
    {"Q": np.diag([1.0, np.nan, 1.0])},
    {"Q": np.array([[1.0, 0, 0], [np.inf, 1, 0], [0, 0, 1]])},
    {"Q": np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]])},
    {"Q": [1.0, -1e-9, 1.0]},
    {"Q": np.ones(2)},
    {"Q": np.eye(3) + 0j},
    {"Q": 2.0, "R": 0.0},
    {"Q": 2.0, "R": np.ones((2, 2))},
    {"Q": 2.0, "u_cost": [0.0, np.inf]},
    {"Q": 2.0, "x_cost": "cheap"},
    {"Q": None},
]


@pytest.mark.parametrize("changes", BAD_COSTS)
def test_refused_costs_change_nothing(changes):
    mpc, x = tracking(plant(), u_cost=0.01, x_cost=0.01), [1.0, -0.5, 0.2]
    mpc.update(Q=3.0)
    mpc.solve(x)
    twin = copy.deepcopy(mpc)
    with pytest.raises(nm.InvalidInputError):
        mpc.update(**changes)
    for each in (mpc, twin):
        each.update(u_cost=0.02)
    assert_identical(mpc.solve(x), twin.solve(x))


@pytest.mark.parametrize("damage", ["nan", "inf", "E", "unreachable"])
def test_a_refused_model_changes_nothing(damage):
    model, x = plant(signals=damage == "E"), [1.0, -0.5, 0.2]
    mpc, signals = tracking(model), {"exogenous": [0.3]} if model.q else {}
    if damage == "unreachable":
        model.u_upper[0] = mpc.target.u[0] + 0.01
    nudge(model, np.random.default_rng(0), 1e-5)
    mpc.solve(x, **signals)
    twin, sound = copy.deepcopy(mpc), copy.deepcopy(model.state_dict())
    if damage == "unreachable":
        model.B.mul_(0.8)
    else:
        tensor = model.E if damage == "E" else list(model.network.parameters())[-2].data
        tensor[0, 0] = np.nan if damage == "nan" else np.inf
    for _ in range(2):
        with pytest.raises(nm.NNMPCError):
            mpc.solve(x, **signals)
    model.load_state_dict(sound)
    assert_identical(mpc.solve(x, **signals), twin.solve(x, **signals))


def test_copies_that_share_a_model_each_follow_it_and_keep_their_own_costs():
    model, rng, x = plant(), np.random.default_rng(0), [1.0, -0.5, 0.2]
    mpc = tracking(model)
    mpc.update(Q=2.0)
    twin = copy.copy(mpc)
    mpc.update(Q=5.0)
    assert_like(twin, tracking(model, Q=2.0), x)
    for _ in range(2):
        nudge(model, rng)
        for each, Q in ((mpc, 5.0), (twin, 2.0)):
            assert_holds_on(model, each.solve(x), x)
            assert_like(each, tracking(model, Q=Q), x)


def test_an_estimator_removes_the_offset_of_a_model_that_is_being_adapted(builds):
    truth, model = plant(), plant()
    with torch.no_grad():
        list(model.network.parameters())[-1].add_(0.2)
    mpc, x = tracking(model), np.zeros(3)
    loop, optimiser = nm.OffsetFreeMPC(mpc, drift=0.1), torch.optim.SGD(model.parameters(), 0.2)
    builds.clear()
    for _ in range(60):
        u = loop.solve(x[:2]).u
        following = truth(x, u)
        optimiser.zero_grad()
        (model(torch.tensor(x), u) - following).square().sum().backward()
        optimiser.step()
        x = following.numpy()
    assert x[:2] == pytest.approx([0.3, 0.1], abs=2e-3) and not builds


def test_what_was_given_or_handed_out_is_not_overwritten():
    model, Q, P = plant(), np.eye(3), np.eye(3)
    mpc = tracking(model, Q=Q, P=P)
    held = [Q, P, mpc.P, mpc.K, mpc.target.u, mpc.solve(np.ones(3)).states]
    before = copy.deepcopy(held)
    nudge(model, np.random.default_rng(0))
    mpc.update(Q=2.0, P=3.0)
    mpc.solve(np.zeros(3))
    np.testing.assert_equal(held, before)


def test_damaged_typical_sizes_are_refused(tmp_path):
    tracking(plant()).save(path := tmp_path / "mpc.pt")
    content = torch.load(path, weights_only=True)
    for sizes in (content["sizes"][1:], 0 * content["sizes"], np.nan * content["sizes"]):
        torch.save(content | {"sizes": sizes}, path)
        with pytest.raises(nm.FileFormatError):
            nm.MPC.load(path)


@pytest.mark.interpreted
def test_the_kernels_keep_to_their_arrays(builds):
    rng, model = np.random.default_rng(0), plant(signals=1)
    costs = ("Q", "R", "rate_weight", "x_cost", "u_cost")
    mpc = tracking(model, **{name: random_cost(name, rng, True) for name in costs})
    mpc.set_schedule([[0.3, 0.1], [0.2, 0.1]])
    builds.clear()
    nudge(model, rng)
    mpc.update(**{name: random_cost(name, rng, True) for name in costs})
    assert_holds_on(model, mpc.solve(np.zeros(3), exogenous=[0.4]), np.zeros(3), [[0.4]])
    assert not builds
