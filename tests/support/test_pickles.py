"""A pickle holds versioned content, and keeps all that a plain module's pickle keeps."""

import copy
import io
import pickle
import threading
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import nnmpc_torch as nm
from tests.helpers import pickled
from tests.helpers.pickled import build, our_globals, value


def reloaded(thing):
    return torch.load(io.BytesIO(pickled.saved(thing)), weights_only=False)


def description(module):
    tensors = module.state_dict(keep_vars=True).items()
    parts = [(type(part), part.training) for part in module.modules()]
    return parts, [(name, type(x), x.dtype, x.requires_grad) for name, x in tensors]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from torch's ONNX exporter
@pytest.mark.parametrize("name", pickled.CASES)
def test_a_pickle_names_one_function_and_acts_as_its_original(name):
    thing = build(name)
    expected = value(thing)
    assert expected.isfinite().all()
    assert our_globals(thing) == {"nnmpc_torch._restore"}
    for twin in (reloaded(thing), copy.deepcopy(thing), copy.copy(thing)):
        assert torch.equal(value(twin), expected)
        if isinstance(thing, nn.Module):
            assert description(twin) == description(thing)
            for ours, theirs in zip(twin.modules(), thing.modules(), strict=True):
                assert vars(ours).keys() >= vars(theirs).keys()


def test_settings_that_no_plan_shows_are_kept():
    layer = build("priced").float().eval()
    layer.Q.train().shear.requires_grad_(False)
    twin = reloaded(layer)
    assert description(twin) == description(layer)
    assert (twin._spec.gap, twin._spec.max_nodes) == (0.01, 7)
    assert twin._spec.soft == (50.0, 50.0)
    assert not twin.terminal_set.H.flags.writeable
    model = reloaded(build("exogenous"))
    assert (model.error_coverage, model.error_bounds.upper.tolist()) == (0.9, [0.1, 0.1])


def test_what_was_shared_stays_shared():
    source = pickled.dense(nn.ReLU())
    model = pickled.model(source)
    layers = nn.ModuleList([pickled.layer("lr", model), pickled.layer("elr", model)])
    optimiser = torch.optim.SGD(layers.parameters(), lr=0.1)
    optimiser, layers, source = reloaded((optimiser, layers, source))
    assert layers[0].model is layers[1].model and layers[0].model.network.source is source
    assert list(map(id, optimiser.param_groups[0]["params"])) == list(map(id, layers.parameters()))
    before = value(layers[0])
    layers[1]([0.3, 0.2], [0.0, 0.0], [0.0]).u.sum().backward()
    optimiser.step()
    assert not torch.equal(value(layers[0]), before)


def test_another_process_gets_the_same_memory():
    layer = build("lr").share_memory()
    twin = pickle.loads(ForkingPickler.dumps(layer))
    twin.R.log_scale.data += 1.0
    assert torch.equal(value(twin), value(layer))


class Agent(nn.Module):
    """Its layer and its network both refer back to it."""

    def __init__(self):
        super().__init__()
        self.floor, self.source = -0.05, pickled.dense(nn.ReLU())
        model = pickled.model(self.source)
        self.layer = pickled.layer("elr", model, backend="cvxpylayers", extend=self.terms)
        self.source.owners = [self]

    def terms(self, states, inputs):
        return 0, [inputs >= self.floor]


def test_references_may_form_a_cycle_that_is_entered_anywhere():
    agent = Agent()
    for first in (agent, agent.source, agent.layer.model, agent.layer):
        _, twin = reloaded((first, agent))
        assert twin.source.owners[0] is twin
        assert torch.equal(value(twin.layer), value(agent.layer))


class Locked(nm.MPCLayer):
    """Follows the recipe in Python's manual, which never calls the base class."""

    def __getstate__(self):
        return {name: entry for name, entry in vars(self).items() if name != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


class NamedBox(nm.Box):
    pass


def test_a_subclass_keeps_its_own_attributes():
    twin = reloaded(build("subclass"))
    assert (type(twin), twin.tag, twin.gain.item()) == (pickled.Tagged, "mine", 2.0)
    box = NamedBox([0.0], [1.0])
    box.unit = "m"
    assert (reloaded(box).unit, reloaded(box).upper.item()) == ("m", 1.0)
    layer = pickled.layer("lr", kind=Locked)
    layer.lock = threading.Lock()
    assert our_globals(layer) == {"nnmpc_torch._restore"}
    for twin in (reloaded(layer), copy.deepcopy(layer)):
        assert vars(twin).keys() == vars(layer).keys()
        assert torch.equal(value(twin), value(layer))


class Doubling(nm.Network):
    """Like the network that training sends to its processes, it has no source."""

    def __init__(self):
        nn.Module.__init__(self)
        self.in_features = self.out_features = 3

    def folded(self, like=None):
        return nm.Network.from_weights([2 * torch.eye(3)], [None]).folded(like)


def test_a_network_that_folds_itself_keeps_its_class():
    assert torch.equal(value(reloaded(Doubling())).flatten(), 2 * pickled.POINTS)


def test_a_parametrized_layer_can_be_copied():
    layer = build("limited")
    parametrize.register_parametrization(layer, "rate_weight", nn.Softplus())
    assert torch.equal(value(copy.deepcopy(layer)), value(layer))


def test_a_diverged_model_opens_and_can_be_repaired():
    layer = build("lr")
    good, expected = copy.deepcopy(layer.state_dict()), value(layer)
    for tensor in layer.state_dict().values():
        tensor.fill_(torch.nan)
    twin = reloaded(layer)
    with pytest.raises(nm.InvalidInputError, match=r"NaN|finite"):
        value(twin.model.network)
    twin.load_state_dict(good)
    assert torch.equal(value(twin), expected)


@pytest.mark.parametrize(
    "kind", ["MPCLayer", "Model", "ReLUNetwork", "PositiveDefinite", "Bounds", "Box"]
)
def test_a_newer_version_is_refused(kind, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(getattr(nm, kind), "_pickle_version", 99)
        file = pickle.dumps(build("bounds"))
    with pytest.raises(nm.FileFormatError, match=f"{kind} of format version 99.*Upgrade"):
        pickle.loads(file)


def test_a_class_of_a_later_release_is_refused():
    with pytest.raises(nm.FileFormatError, match=r"no such class.*Upgrade"):
        pickle.loads(pickle.dumps(nm.Box(0.0, 1.0)).replace(b"Box", b"Orb"))
