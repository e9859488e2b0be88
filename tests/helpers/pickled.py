"""Layers, models and their parts of every kind that can be pickled, and what each computes.

With release 616637a first on the path, `python -m tests.helpers.pickled FILE [NAME ...]` writes
that release's own pickles with their values. Stored pickles name the classes and functions below,
so those keep their names.
"""

import io
import pickle
import sys

import torch
from torch import nn
from torch.nn import functional

import nnmpc_torch as nm

POINTS = torch.linspace(-0.9, 0.8, 12, dtype=torch.float64)


class Swapped(nn.Module):
    """Runs for any sizes of x and u that add up to three, with a different result for each."""

    def __init__(self):
        super().__init__()
        self.body = dense(nn.ReLU())

    def forward(self, x, u):
        return self.body(torch.cat([u, x], dim=-1))


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = dense(nn.LeakyReLU(0.1))
        self.register_buffer("variance", torch.tensor([1.0, 2.0, 3.0]))

    def forward(self, z):
        return self.body(z / self.variance.sqrt())


class Everything(nn.Module):
    """Uses each operation that a released graph could name."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(3, 2), nn.Linear(2, 2)
        self.gain = nn.Parameter(torch.tensor([0.5, 0.25]))
        self.matrix = nn.Parameter(torch.eye(2))

    def forward(self, z):
        h = self.first(z)
        total = self.last(self.gain) + functional.linear(h, self.matrix) + h @ self.matrix
        for name in [
            "relu",
            "relu6",
            "celu",
            "elu",
            "selu",
            "gelu",
            "softplus",
            "logsigmoid",
            "hardsigmoid",
        ]:
            total = total + getattr(functional, name)(h)
        total = total - h.abs() / 2 + functional.leaky_relu(-h) + torch.rsub(h, 1.0)
        total = total + h.clamp(-1, 1) + h.clamp_max(0.5) + h * h.sigmoid()
        total = total + torch.maximum(h, z[..., :2]) + torch.minimum(h, z[..., 1:])
        total = total + (torch.stack([h, h.tanh()], dim=-2) * self.gain).sum(-2)
        mask = self.gain.clone()
        mask[0] = 1.0
        return 0.01 * (total * mask + torch.cat([h[..., :1], torch.ones_like(h[..., :1])], -1))


class Tagged(nm.MPCLayer):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.tag, self.gain = "mine", nn.Parameter(torch.tensor(2.0))


def cap(states, inputs):
    return 0, [inputs >= -0.05]


def dense(activation):
    return nn.Sequential(nn.Linear(3, 4), activation, nn.Linear(4, 2))


def model(network=None, **options):
    return nm.Model(
        [[0.9, 0.2], [0.0, 0.8]],
        [[0.1], [0.5]],
        0.1 * torch.eye(2),
        network=dense(nn.ReLU()) if network is None else network,
        x_bounds=nm.Box([-2.0, -2.0], [2.0, 2.0]),
        u_bounds=nm.Box([-1.0], [1.0]),
        **options,
    )


def layer(method="local", plant=None, kind=nm.MPCLayer, **options):
    weights = nm.PositiveDefinite([[3.0, 0.5], [0.5, 1.0]]), nm.PositiveDefinite(0.1)
    return kind(model() if plant is None else plant, *weights, 3, method, **options)


def with_bounds():
    plant = model().requires_grad_(False)
    return layer("lr", plant, bounds=plant.network.bounds(plant.box, "interval"))


def limited(**options):
    return layer(
        rate_bounds=nm.Box([-0.2], [0.2]),
        rate_weight=nn.Parameter(torch.tensor(0.3)),
        constraints=nm.Polytope([[0.0, 0.0, -1.0]], [0.15]),
        terminal_set=nm.Polytope([[1.0, 0.0]], [1.5]),
        soft=50.0,
        P="nominal",
        **options,
    )


def mixed():
    """A network as files and ONNX give it, whose layers mix kinds of neurons."""
    return nm.Network.from_chain(nm.Network(Everything()).folded().numpy())


def from_onnx():
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/f.onnx"
        torch.onnx.export(dense(nn.Tanh()), (torch.zeros(1, 3),), path, dynamo=False)
        return nm.Network.load(path)


def exogenous():
    box = nm.Box([-1.0], [1.0])
    errors = {"error_bounds": nm.Box([-0.1, -0.1], [0.1, 0.1]), "error_coverage": 0.9}
    return model(nn.Linear(4, 2), E=[[0.1], [0.2]], exogenous_bounds=box, **errors)


CASES = {
    **{name: lambda name=name: layer(name) for name in ("local", "anytime", "lr", "elr")},
    "conic": lambda: layer("elr", backend="cvxpylayers"),
    "bounds": with_bounds,
    "limited": limited,
    "subclass": lambda: layer(kind=Tagged),
    "scaled": lambda: model(Scaled(), sample_time=0.5, state_names=["level", "flow"]),
    "float32": lambda: model().float(),
    "box": lambda: model().x_bounds,
    "extended": lambda: layer("elr", backend="cvxpylayers", extend=cap),
    "priced": lambda: limited(u_cost=[0.5], control_horizon=2, gap=0.01, max_nodes=7),
    "smooth": lambda: layer("local", model(dense(nn.Tanh()))),
    "graph": lambda: model(Everything()),
    "mixed": lambda: model(mixed()),
    "onnx": from_onnx,
    "swapped": lambda: nm.Network(Swapped(), inputs=(1, 2)),
    "swapped_model": lambda: model(Swapped()),
    "nested": lambda: nm.Network(nn.Sequential(mixed(), nn.Linear(2, 2))),
    "exogenous": exogenous,
}


def build(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return CASES[name]()


@torch.no_grad()
def value(thing):
    if isinstance(thing, nm.MPCLayer):
        out = thing(POINTS[-4:].reshape(2, 2), [0.0, 0.0], [0.0])
        return torch.cat([out.inputs.flatten(), out.objective])
    if isinstance(thing, nm.Model):
        return thing(*POINTS.reshape(3, 4).split([2, 1, 1], -1)[: 2 + thing.q])
    if isinstance(thing, nm.Box):
        return torch.stack([thing.lower, thing.upper])
    return thing(POINTS.reshape(4, 3))


def saved(thing):
    file = io.BytesIO()
    torch.save(thing, file)
    return file.getvalue()


def our_globals(thing):
    """The names from this package that the thing's pickle holds."""
    found = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(thing))).load()
    return {name for name in found if name.startswith("nnmpc_torch")}


def write(path, names):
    """For each case, `torch.save` before its first call, `pickle.dumps` after it, and its value."""
    content = {}
    for name in names or CASES:
        thing = build(name)
        before, result = saved(thing), value(thing)
        files = [before, pickle.dumps(thing)]
        content[name] = [torch.frombuffer(bytearray(x), dtype=torch.uint8) for x in files], result
    torch.save(content, path)


if __name__ == "__main__":
    from tests.helpers import pickled  # so that the pickles name this module, and not `__main__`

    pickled.write(sys.argv[1], sys.argv[2:])
