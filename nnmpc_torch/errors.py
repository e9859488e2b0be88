"""Every error and warning that the library raises on purpose."""

from __future__ import annotations

from typing import Any


class NNMPCError(Exception):
    """Base of all the library's errors."""


class InvalidInputError(NNMPCError, ValueError):
    """An argument has the wrong shape, value or spelling."""


class FileFormatError(InvalidInputError):
    """A file is damaged, ambiguous, or not of the expected kind."""


class MissingFileError(NNMPCError, FileNotFoundError):
    """A named file does not exist."""


class UnsupportedLayerError(NNMPCError, ValueError):
    """A network holds a layer that cannot be imported, or that a method cannot take."""


class StaleBoundsError(NNMPCError, ValueError):
    """Neuron bounds were made for other weights, or for a smaller box."""


class UnstabilisableError(NNMPCError, ValueError):
    """No linear feedback stabilises the model, so it has no Riccati cost or terminal set."""


class EmptyTerminalSetError(NNMPCError, ValueError):
    """No invariant set was found within the limits."""


class UnreachableReferenceError(NNMPCError, ValueError):
    """No steady state within the limits gives the reference.

    `closest` is the nearest reference that can be held, shape (p,), or None if there is none.
    """

    def __init__(self, message: str, closest: Any = None) -> None:
        super().__init__(message)
        self.closest = closest


class UncertaintyTooLargeError(NNMPCError, ValueError):
    """The tube of an uncertainty box does not fit within the limits.

    `limit` names the one at fault, and is empty if the network is at fault instead. `fraction` is
    the largest share of the box found to fit.
    """

    def __init__(self, message: str, limit: str = "", fraction: float = 0.0) -> None:
        super().__init__(message)
        self.limit, self.fraction = limit, fraction


class InfeasibleError(NNMPCError, RuntimeError):
    """It is proved that no plan meets the constraints."""


class SolverError(NNMPCError, RuntimeError):
    """A solver gave neither an answer nor a proof that none exists."""


class UnsupportedGradientError(NNMPCError, RuntimeError):
    """A gradient was asked for that the layer does not provide."""


class NNMPCWarning(UserWarning):
    """A result was returned that must not be used without a look."""
