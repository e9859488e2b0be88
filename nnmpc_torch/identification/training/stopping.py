"""End a fit that a signal stops as a failure. Left to itself, Lightning exits with status 0."""

from __future__ import annotations

import multiprocessing
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import lightning
from torch.multiprocessing import ProcessExitedException

from nnmpc_torch.errors import SolverError

_REMEDY = "Run the same command again to resume from the last finished epoch."


class Terminated(SystemExit):
    """The exit after SIGTERM. It is no `Exception`, after which a sweep would go on."""

    def __init__(self, *_: object) -> None:
        super().__init__(128 + signal.SIGTERM)

    def __str__(self) -> str:
        return f"SIGTERM stopped the training, so there is no model. {_REMEDY}"


class MortalWorkers(lightning.Callback):
    """A callback that lets SIGTERM kill a DDP worker, whose peers would otherwise wait for it."""

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        if trainer.world_size > 1:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def stoppable() -> Iterator[None]:
    """Make SIGTERM raise `Terminated` in `Trainer.fit`, and let no worker outlive the block."""
    received = False

    def stop(*_: object) -> None:
        nonlocal received
        received = True
        raise Terminated

    others = set(multiprocessing.active_children())
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, stop) if in_main_thread else None
    try:
        yield
    except ProcessExitedException as error:
        if error.signal_name == "SIGTERM":
            raise Terminated from error
        raise SolverError(f"Training stopped, because {error}. {_REMEDY}") from error
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # Lightning's answer to Ctrl-C
            raise KeyboardInterrupt from None
        raise
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
            worker.join()
        if in_main_thread:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        if received:  # the code that `stop` broke into may have swallowed or replaced its error
            raise Terminated
