"""A binary heap of slots. `order` holds the `count` used ones by their keys, then the free ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.jit import inner
from nnmpc_torch.support.checks import Array


@inner
def insert(order: NDArray[np.int64], keys: Array, count: int, key: float) -> None:
    """Take the first free slot, `order[count]`, into the heap."""
    slot, place = order[count], count
    keys[slot] = key
    while place > 0 and keys[order[(place - 1) // 2]] > key:
        order[place] = order[(place - 1) // 2]
        place = (place - 1) // 2
    order[place] = slot


@inner
def remove_least(order: NDArray[np.int64], keys: Array, count: int) -> None:
    """`order[0]` becomes the first free slot."""
    slot, left = order[0], count - 1
    moved, place = order[left], 0
    while 2 * place + 1 < left:
        child = 2 * place + 1
        if child + 1 < left and keys[order[child + 1]] < keys[order[child]]:
            child += 1
        if keys[order[child]] >= keys[moved]:
            break
        order[place], place = order[child], child
    order[place], order[left] = moved, slot
