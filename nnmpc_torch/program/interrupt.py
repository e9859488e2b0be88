"""Let Ctrl-C through while an outside solver runs.

Python handles signals only in its main thread, between its own instructions. So the main thread
hands the solve to a worker and waits, and no signal handler has to change.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from queue import SimpleQueue

# Seconds between two looks for a signal, and between two requests to stop.
_POLL = 0.02


def run_interruptibly(solve: Callable[[], object], stop: Callable[[], object]) -> None:
    """Call `solve`, which must release the GIL.

    If a signal's handler raises meanwhile, `stop` is called until the solve has ended, and then
    that exception goes on. One request is not enough: a solver forgets it as it starts.
    """
    if threading.current_thread() is not threading.main_thread():
        solve()
        return
    job = _Job(solve)
    try:
        _worker(os.getpid()).put(job)
        while not job.ended.acquire(timeout=_POLL):
            pass
    except BaseException:
        # The caller frees the solver's memory, so not even a second Ctrl-C may leave early.
        while not (job.future.cancel() or job.future.done()):
            with suppress(KeyboardInterrupt):
                stop()
                job.ended.acquire(timeout=_POLL)
        raise
    job.future.result()


class _Job:
    def __init__(self, solve: Callable[[], object]) -> None:
        self._solve = solve
        self.future: Future[None] = Future()
        # Unlike a condition, a bare lock is safe to wait on when an exception may come at any time.
        self.ended = threading.Lock()
        self.ended.acquire()

    def run(self) -> None:
        if self.future.set_running_or_notify_cancel():
            try:
                self._solve()
                self.future.set_result(None)
            except BaseException as error:
                self.future.set_exception(error)
        self.ended.release()


@cache
def _worker(process: int) -> SimpleQueue[_Job]:
    """Return the queue of this process's worker thread.

    The thread lasts, since solvers keep state for each thread. A forked process needs its own.
    """
    jobs: SimpleQueue[_Job] = SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get().run()

    threading.Thread(target=serve, name="nnmpc_torch solver", daemon=True).start()
    return jobs
