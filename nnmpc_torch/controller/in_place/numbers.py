"""Take a model's new weights and matrices in place, where its shape and its limits have stayed."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.cholesky import is_definite
from nnmpc_torch.compiled.dense import clear, copy, copy_few
from nnmpc_torch.compiled.jit import inlined, inner, kernel, specialised
from nnmpc_torch.compiled.structs import Struct
from nnmpc_torch.controller.data import ControllerData
from nnmpc_torch.controller.in_place.redesign import (
    GIVEN,
    Redesign,
    Transfers,
    keep_designs,
    redesign,
)
from nnmpc_torch.controller.state import LoopState
from nnmpc_torch.controller.step import StepData
from nnmpc_torch.design.lqr import is_stabilisable
from nnmpc_torch.model import Model
from nnmpc_torch.model.point import ModelPoint, linearise, place_under, predict_at
from nnmpc_torch.model.reader import Reader
from nnmpc_torch.model.sizes import activated_sizes
from nnmpc_torch.model.stage_function import model_places
from nnmpc_torch.model.watch import Watch
from nnmpc_torch.network import Bounds
from nnmpc_torch.network.packing import refill, refill_network
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets.local_search import (
    FROM_STARTS,
    HOLD_FROM_POINT,
    HOLD_FROM_STARTS,
    NOT_FOUND,
    find_target,
)
from nnmpc_torch.targets.newton import is_inside
from nnmpc_torch.targets.unmovable import sample_points
from nnmpc_torch.targets.workspace import Region, SteadySearch

# The typical sizes are worked out again once one of a neuron, or of a state's change, is off by
# this factor. Raising it builds less often, with tolerances that suit the model less well.
_SIZE_DRIFT = 1.5
# A target that moves by more than this many typical sizes is sought from every start. Raising it
# keeps to the old branch of steady states for longer, where another may have become cheaper.
_TARGET_DRIFT = 0.05
# No state is unmovable if the squared slopes in every direction sum to more than this, and to more
# than this share of their size, which covers rounding.
_MOVABLE = 1e-12


class Adaptation(Struct):
    """A model's new numbers, and what they are judged by.

    Attributes:
        numbers: as `Reader` has them.
        nonzero: how many weights were not zero, which sets the solvers' budgets.
        sizes: the typical sizes that are in use, as `Dynamics.typical_sizes` has them.
        input_sizes: those of each layer's inputs in turn, and then of f.
        usual_signals: the exogenous signals that those are for.
        samples: the points [x, u, d] at which unmovable states are looked for.
        region: the model's own limits on targets.
        slopes, squares, factor: scratch space.
    """

    numbers: Array
    nonzero: int
    sizes: Array
    input_sizes: Array
    usual_signals: Array
    samples: Array
    search: SteadySearch
    region: Region
    slopes: Array
    squares: Array
    factor: Array


def can_take_numbers(data: ControllerData) -> bool:
    """Return whether only the targets and the LQR depend on the model's numbers."""
    has_bounds = isinstance(data.spec.bounds, Bounds) or data.setup.bounds is not None
    has_sets = data.spec.terminal != "none" or data.gains is not None
    return not (has_bounds or has_sets or len(data.calculator.search.unmovable))


class NewNumbers:
    """Overwrites the model of a loop, for as long as that keeps its problem."""

    def __init__(self, data: ControllerData, stages: Stages) -> None:
        dynamics, search = data.dynamics, data.calculator.search
        self._dynamics, self._network = dynamics, data.setup.network
        self._reader = reader = Reader(dynamics)
        self._transfers = [
            *zip(reader.own, reader.parts, strict=True),
            *model_places(search.model, dynamics),
            *model_places(stages, dynamics),
            (data.problem.transition, stages.transition),
        ]
        self._transfers = [pair for pair in self._transfers if pair[0].size]
        hidden = map(activated_sizes, dynamics.chain.hidden, dynamics.neuron_scales)
        n, size = dynamics.n, len(dynamics.scale)
        self._work = Adaptation(
            numbers=reader.numbers,
            nonzero=sum(int(np.count_nonzero(layer.weight)) for layer in dynamics.chain),
            sizes=dynamics.typical_sizes,
            input_sizes=np.concatenate([dynamics.scale, *hidden, dynamics.network_scale]),
            usual_signals=dynamics.exogenous,
            samples=sample_points(dynamics),
            search=search,
            region=data.calculator.region,
            slopes=np.zeros((n, size)),
            squares=np.zeros((n, n)),
            factor=np.zeros((n, n)),
        )

    def compile(self, new: Redesign, step_data: StepData, state: LoopState) -> None:
        self._kernel = specialised(adapt, self._work, new, step_data, state, state.forecast)

    def take(
        self,
        model: Model,
        watch: Watch,
        data: ControllerData,
        new: Redesign,
        transfers: Transfers,
        step_data: StepData,
        state: LoopState,
        forecast: Array,
    ) -> bool:
        """Take the model as it is now, and return true; or else leave the watch expired."""
        reader, is_taken, is_loaded = self._reader, False, False
        try:
            if not reader.read(model, watch) or not self._keeps_its_gain(data, new):
                return False
            if reader.has_news():
                is_loaded = True
                self._load()
                if not self._kernel(self._work, new, step_data, state, forecast):
                    return False
                _keep_targets(data, new, state)
                for array, content in transfers:
                    array[...] = content
                reader.keep()
            is_taken = True
            return True
        finally:
            if not is_taken:
                watch.expire()
                reader.undo()
                if is_loaded:
                    self._load()

    def _keeps_its_gain(self, data: ControllerData, new: Redesign) -> bool:
        """With a given P, whether there is a gain at all depends on A and B."""
        dynamics, (A, B, *_) = self._dynamics, self._reader.parts
        if (
            new.kind < GIVEN
            or A.tobytes() + B.tobytes() == dynamics.A.tobytes() + dynamics.B.tobytes()
        ):
            return True
        is_finite = np.isfinite(A).all() and np.isfinite(B).all()
        return bool(is_finite) and is_stabilisable(A, B, dynamics.scale) == (new.kind == GIVEN)

    def _load(self) -> None:
        dynamics = self._dynamics
        for array, content in self._transfers:
            array[...] = content
        dynamics.note_new_numbers()
        if dynamics.q:  # the packed network lacks the signals' weights
            refill_network(self._network, dynamics.chain, dynamics.neuron_scales)
        else:
            refill(self._network, self._reader.of_network)


def _keep_targets(data: ControllerData, new: Redesign, state: LoopState) -> None:
    targets = data.targets
    assert targets is not None
    targets.points[...] = targets.steady_states[...] = new.points
    targets.signals[...], targets.disturbance[...] = new.signals, state.disturbance


@inlined
def _is_near(size: float, held: float) -> bool:
    return size <= _SIZE_DRIFT * held and held <= _SIZE_DRIFT * size < np.inf


@inlined
def _keeps_its_sizes(work: Adaptation) -> bool:
    """Return whether all numbers are finite, and the typical sizes still suit them."""
    model, numbers, signals = work.search.model, work.numbers, work.usual_signals
    n, size, widths = model.u, model.f, model.network.widths
    of_outputs = work.input_sizes[len(work.input_sizes) - widths[len(widths) - 1] :]
    held, keeps = work.sizes[size:], True
    for i in range(n):
        squares = 0.0
        for j in range(len(model.zeta)):
            entry_size = model.scale[j] if j < size else of_outputs[j - size]
            squares += ((model.transition[i, j] - (i == j)) * entry_size) ** 2
        keeps &= _is_near(np.sqrt(squares), held[i])
        for j in range(len(signals)):
            keeps &= abs(model.E[i, j]) < np.inf
    place, neuron, first_input, nonzero = n * (len(model.zeta) + len(signals)), n, 0, 0
    for layer in range(len(widths) - 1):
        inputs, sizes = widths[layer], work.input_sizes[first_input:]
        columns = inputs + (len(signals) if layer == 0 else 0)
        biases = numbers[place + widths[layer + 1] * columns :]
        for i in range(widths[layer + 1]):
            row, squares, bias = numbers[place + i * columns :], 0.0, biases[i]
            for j in range(inputs):
                squares += (row[j] * sizes[j]) ** 2
                nonzero += row[j] != 0.0
            for j in range(inputs, columns):
                bias += row[j] * signals[j - inputs]
            keeps &= _is_near(np.sqrt(squares) + abs(bias), held[neuron + i])
        place += widths[layer + 1] * (columns + 1)
        neuron, first_input = neuron + widths[layer + 1], first_input + inputs
    return keeps and nonzero == work.nonzero


@inner
def _is_movable(work: Adaptation, model: ModelPoint) -> bool:
    """Return true only if `unmovable_directions` would find none. One sample mostly shows that."""
    n, size, slopes, squares = model.u, model.f, work.slopes, work.squares
    clear(squares)
    for k in range(len(work.samples)):
        point = work.samples[k]
        place_under(model, point[size:], point)  # any load will do
        predict_at(model, point[:n], point[n:size])
        linearise(model)
        for i in range(n):
            for j in range(size):
                slopes[i, j] = (model.jacobian[i, j] - (i == j)) * model.scale[j] / model.scale[i]
            for other in range(i + 1):
                for j in range(size):
                    squares[i, other] += slopes[i, j] * slopes[other, j]
        if is_definite(squares, 1.0 - _MOVABLE, -_MOVABLE, work.factor):
            return True
    return False


@inner
def _find_again(
    work: Adaptation, data: StepData, state: LoopState, row: int, signals: Array, z: Array
) -> bool:
    """Put the row's steady state into `z`. Return false if it has none, or limits exclude it."""
    search, last, scale = work.search, state.targets.latest[row], work.search.model.scale
    reference, attempts = data.schedule.references[row], HOLD_FROM_POINT
    copy(z, last)
    while True:
        found = find_target(
            search, work.region, reference, signals, state.disturbance, z[:0], attempts, z
        )
        is_near = True
        for j in range(len(z)):
            is_near &= abs(z[j] - last[j]) <= _TARGET_DRIFT * scale[j]
            search.trial[j] = z[j] / scale[j]
        if attempts != HOLD_FROM_POINT or (found != NOT_FOUND and is_near):
            return found != NOT_FOUND and is_inside(data.region, search.trial)
        attempts = FROM_STARTS if len(signals) else HOLD_FROM_STARTS


@kernel
def adapt(
    work: Adaptation, new: Redesign, data: StepData, state: LoopState, forecast: Array
) -> bool:
    """Find the targets and the designs on the new model. Only if all of that works, keep them."""
    schedule = data.schedule
    if not (_keeps_its_sizes(work) and _is_movable(work, work.search.model)):
        return False
    for row in range(len(new.points)):
        copy_few(new.signals[row], forecast[new.first_steps[row]])
        if not (
            schedule.stated
            or _find_again(work, data, state, row, new.signals[row], new.points[row])
        ):
            return False
    if not redesign(new, new.points, new.signals, data.Q, data.R, state.regulators.P[0]):
        return False
    keep_designs(new, new.points, new.signals, state.regulators)
    copy(schedule.points, new.points)
    copy(schedule.signals, new.signals)
    copy(schedule.disturbance, state.disturbance)
    copy(state.targets.latest, new.points)
    state.targets.conditions[0] = np.nan  # which equals none, so the table is filled again
    return True
