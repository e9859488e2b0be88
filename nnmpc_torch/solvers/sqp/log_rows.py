"""What a row of SQP's iteration log holds, and how it is shown."""

from __future__ import annotations

from nnmpc_torch.compiled.jit import mark_compiled
from nnmpc_torch.solvers.iteration_log import show, table_lines
from nnmpc_torch.support.checks import Array

mark_compiled(__name__)

HEADER = ("iter", "kind", "cost", "violation", "step", "active", "best")
ITERATION, KIND, COST, VIOLATION, STEP_LENGTH, ACTIVE_ROWS, BEST_COST = range(len(HEADER))

# The first four kinds of row are plans that a run starts from. The others are iterations.
SHIFTED_PLAN, GUESS, RESTART, NODE = range(4)
GAUSS_NEWTON, CORRECTED, RESTORATION, RELAXED_ROWS, KINK_WALK = range(4, 9)
_KIND_NAMES = {
    SHIFTED_PLAN: "shifted",
    GUESS: "guess",
    RESTART: "restart",
    NODE: "node",
    GAUSS_NEWTON: "gauss-newton",
    CORRECTED: "corrected",
    RESTORATION: "restore",
    RELAXED_ROWS: "relax",
    KINK_WALK: "kinks",
}


def sqp_table(rows: Array, lost: int) -> list[str]:
    """Return the lines of a table of these rows."""
    cells = [
        (
            show(row[ITERATION], ".0f"),
            _KIND_NAMES[int(row[KIND])],
            show(row[COST], ".9g"),
            show(row[VIOLATION], ".1e"),
            show(row[STEP_LENGTH], ".3g"),
            show(row[ACTIVE_ROWS], ".0f"),
            show(row[BEST_COST], ".9g"),
        )
        for row in rows
    ]
    return table_lines(HEADER, cells, lost)
