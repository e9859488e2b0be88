"""Fast, certified and differentiable MPC for plants modelled by neural networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nnmpc_torch.released.imports import serve_released_modules

if TYPE_CHECKING:
    from nnmpc_torch.controller.mpc import MPC as MPC
    from nnmpc_torch.controller.offset_free import OffsetFreeMPC as OffsetFreeMPC
    from nnmpc_torch.design import Tube as Tube
    from nnmpc_torch.design import check_invariance as check_invariance
    from nnmpc_torch.errors import EmptyTerminalSetError as EmptyTerminalSetError
    from nnmpc_torch.errors import FileFormatError as FileFormatError
    from nnmpc_torch.errors import InfeasibleError as InfeasibleError
    from nnmpc_torch.errors import InvalidInputError as InvalidInputError
    from nnmpc_torch.errors import MissingFileError as MissingFileError
    from nnmpc_torch.errors import NNMPCError as NNMPCError
    from nnmpc_torch.errors import NNMPCWarning as NNMPCWarning
    from nnmpc_torch.errors import SolverError as SolverError
    from nnmpc_torch.errors import StaleBoundsError as StaleBoundsError
    from nnmpc_torch.errors import UncertaintyTooLargeError as UncertaintyTooLargeError
    from nnmpc_torch.errors import UnreachableReferenceError as UnreachableReferenceError
    from nnmpc_torch.errors import UnstabilisableError as UnstabilisableError
    from nnmpc_torch.errors import UnsupportedGradientError as UnsupportedGradientError
    from nnmpc_torch.errors import UnsupportedLayerError as UnsupportedLayerError
    from nnmpc_torch.identification.identify import identify as identify
    from nnmpc_torch.layer import LayerOutput as LayerOutput
    from nnmpc_torch.layer import MPCLayer as MPCLayer
    from nnmpc_torch.layer import PositiveDefinite as PositiveDefinite
    from nnmpc_torch.layer import Rollout as Rollout
    from nnmpc_torch.layer import rollout as rollout
    from nnmpc_torch.model import Model as Model
    from nnmpc_torch.network import Bounds as Bounds
    from nnmpc_torch.network import Network as Network
    from nnmpc_torch.network import ReLUNetwork as ReLUNetwork
    from nnmpc_torch.plants import Run as Run
    from nnmpc_torch.plants import simulate as simulate
    from nnmpc_torch.solvers.solution import Solution as Solution
    from nnmpc_torch.solvers.solution import Status as Status
    from nnmpc_torch.support.sets import Box as Box
    from nnmpc_torch.support.sets import Polytope as Polytope
    from nnmpc_torch.targets.steady_state import Target as Target

# Imported on first use, so that `nnmpc --help` does not wait for torch.
_EXPORTS = {
    "controller": ("MPC", "OffsetFreeMPC"),
    "targets.steady_state": ("Target",),
    "design": ("Tube", "check_invariance"),
    "errors": (
        "EmptyTerminalSetError",
        "FileFormatError",
        "InfeasibleError",
        "InvalidInputError",
        "MissingFileError",
        "NNMPCError",
        "NNMPCWarning",
        "SolverError",
        "StaleBoundsError",
        "UncertaintyTooLargeError",
        "UnreachableReferenceError",
        "UnstabilisableError",
        "UnsupportedGradientError",
        "UnsupportedLayerError",
    ),
    "layer": ("LayerOutput", "MPCLayer", "PositiveDefinite", "Rollout", "rollout"),
    "identification.identify": ("identify",),
    "model": ("Model",),
    "network": ("Bounds", "Network", "ReLUNetwork"),
    "plants": ("Run", "simulate"),
    "solvers.solution": ("Solution", "Status"),
    "support.sets": ("Box", "Polytope"),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
# Classes that a pickle may hold, but that are not exported.
_PICKLED_ONLY = {"StoredChain": "network.stored"}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__


def _pickled_class(name: str) -> Any:
    home = (_HOME | _PICKLED_ONLY).get(name)
    return None if home is None else getattr(import_module(f"{__name__}.{home}"), name)


def _restore(name: str, version: int, subclass: type | None, *_: object) -> Any:
    """Every pickle of ours calls this function, so its name and its arguments never change."""
    from nnmpc_torch.support.pickling import empty

    return empty(_pickled_class(name), name, version, subclass)


serve_released_modules()
