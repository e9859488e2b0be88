"""Refuse a horizon whose solver cannot fit in memory, before anything is allocated for it."""

from __future__ import annotations

import math
import os
import sys
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.problem.options import RELAXED
from nnmpc_torch.problem.spec import SharedSpec

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**28  # bytes, below which the system is not asked
_SQP_ARRAYS = 6  # the arrays over all neurons that SQP keeps for each stage
_RELAXED_ARRAYS = 30  # the same for the interior-point method
_MATRICES = 5  # the square matrices over its vector that a stage has


def check_horizon_fits(spec: SharedSpec, n: int, m: int, widths: Sequence[int]) -> None:
    """Raise if the solver cannot fit. `widths` are those of the network's layers."""
    needed_for = partial(bytes_needed, spec, n, m, widths)
    needed = needed_for(spec.horizon)
    if needed < _ALWAYS_FITS or needed <= (limit := memory_limit()):
        return
    horizons = range(1, min(spec.horizon, sys.maxsize))
    longest = bisect_right(horizons, limit, key=needed_for)
    raise InvalidInputError(
        f"horizon={spec.horizon} needs at least {needed / 2**30:.3g} GiB with the method "
        f'"{spec.method}", and this process can have {limit / 2**30:.3g} GiB. No horizon above '
        f"{longest} can fit. Shorten it, or use a model with a longer sample time."
    )


@contextmanager
def refusing_what_cannot_fit(spec: SharedSpec) -> Iterator[None]:
    """Name the horizon if an allocation fails, as it can when other data take the memory."""
    try:
        yield
    except MemoryError as error:
        raise InvalidInputError(
            f'There is not enough free memory for horizon={spec.horizon} with the method "'
            f'{spec.method}". Shorten it, or use a model with a longer sample time.'
        ) from error


def bytes_needed(spec: SharedSpec, n: int, m: int, widths: Sequence[int], horizon: int) -> int:
    """Count the largest arrays of a solver, so that the true need is somewhat more."""
    slacks = sum(map(math.isfinite, spec.soft or ()))
    controls = m + slacks
    width = n + controls + widths[-1]
    neurons = len(widths) * max(widths)
    if spec.method in RELAXED:
        return 8 * (horizon + 1) * (_RELAXED_ARRAYS * neurons + _MATRICES * width**2)
    # The active-set method keeps three square matrices over all the QP's variables.
    variables = (horizon + 1) * controls
    return 8 * (3 * variables**2 + (horizon + 1) * (_SQP_ARRAYS * neurons + _MATRICES * width**2))


def memory_limit() -> float:
    """Return the least of the machine's memory and of the limits on this process, in bytes."""
    if sys.platform == "win32":  # which refuses an allocation that it cannot back
        return math.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
