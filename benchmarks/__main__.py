"""`python -m benchmarks [TABLE ...]` measures and rewrites the tables in docs/."""

from __future__ import annotations

import argparse
import warnings

from threadpoolctl import threadpool_limits

from benchmarks import (
    certificate,
    conic_layer,
    fits,
    layer,
    logs,
    memory,
    moving,
    penalties,
    realtime,
    relaxation,
    robust,
    scale,
    search,
    swing_up,
)
from benchmarks.problems import MissingDataError
from benchmarks.tables import publish

TABLES = {
    "realtime": realtime.realtime,
    "unicycle_starts": realtime.unicycle_starts,
    "relaxation": relaxation.relaxation,
    "moving": moving.moving,
    "horizon": scale.horizon,
    "memory": memory.memory,
    "large": scale.large,
    "exact": search.exact,
    "gaps": certificate.gaps,
    "default_effort": certificate.default_effort,
    "robust_loops": robust.robust_loops,
    "robust_price": robust.robust_price,
    "gradients": layer.gradients,
    "layer_threads": layer.layer_threads,
    "batches": layer.batches,
    "conic": conic_layer.conic,
    "penalties": penalties.penalties,
    "logs": logs.logs,
    "fits": fits.fits,
    "long_logs": fits.long_logs,
    "swing_up": swing_up.swing_up,
}
_OTHER_PAGES = {"swing_up": "learning.md", "fits": "own-plant.md", "long_logs": "own-plant.md"}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=" ".join(TABLES))
    parser.add_argument("--print", action="store_true", help="leave the docs as they are")
    arguments = parser.parse_args()
    if not set(arguments.tables) <= set(TABLES):
        parser.error(f"The tables are: {' '.join(TABLES)}")
    warnings.simplefilter("ignore")  # the tables report violations and errors
    threadpool_limits(1, "blas")  # at these sizes, more threads only slow the peers down
    for name in arguments.tables or TABLES:
        try:
            table = TABLES[name]()
        except MissingDataError as error:
            print(f"\n{name} is left as it is. {error}")
            continue
        if arguments.print:
            print(f"\n{name}\n{table}", flush=True)
        else:
            publish(_OTHER_PAGES.get(name, "benchmarks.md"), name, table)


if __name__ == "__main__":
    main()
