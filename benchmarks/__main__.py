"""`python -m benchmarks [TABLE ...]` measures and rewrites the tables in docs/."""

from __future__ import annotations

import argparse
import warnings
from importlib import import_module

from threadpoolctl import threadpool_limits

from benchmarks.instructions import measured_with, restrict_to_avx2

# Each table is a function of that name in this module, which is imported only when it is needed.
TABLES = {
    "realtime": "realtime",
    "unicycle_starts": "realtime",
    "acados": "against_acados",
    "saturation": "against_acados",
    "soft": "soft_limits",
    "relaxation": "relaxation",
    "moving": "moving",
    "changes": "changes",
    "horizon": "scale",
    "memory": "memory",
    "peak": "peak",
    "large": "scale",
    "exact": "search",
    "gaps": "certificate",
    "deep_gaps": "certificate",
    "default_effort": "certificate",
    "robust_loops": "robust",
    "robust_price": "robust",
    "gradients": "layer",
    "layer_threads": "layer",
    "batches": "layer",
    "conic": "conic_layer",
    "penalties": "penalties",
    "logs": "logs",
    "fits": "fits",
    "long_logs": "fits",
    "swing_up": "swing_up",
}
_OTHER_PAGES = {"swing_up": "learning.md", "fits": "own-plant.md", "long_logs": "own-plant.md"}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=" ".join(TABLES))
    parser.add_argument("--print", action="store_true", help="leave the docs as they are")
    parser.add_argument("--avx2", action="store_true", help="use no instructions beyond AVX2")
    arguments = parser.parse_args()
    if not set(arguments.tables) <= set(TABLES):
        parser.error(f"The tables are: {' '.join(TABLES)}")
    if arguments.avx2:
        restrict_to_avx2()
    warnings.simplefilter("ignore")  # the tables report violations and errors
    for name in arguments.tables or TABLES:
        _measure(name, only_print=arguments.print)


def _measure(name: str, *, only_print: bool) -> None:
    # These import Numba, which must wait for the choice of instructions.
    from benchmarks.problems import MissingDataError
    from benchmarks.tables import publish

    measure = getattr(import_module(f"benchmarks.{TABLES[name]}"), name)
    threadpool_limits(1, "blas")  # at these sizes, more threads only slow the peers down
    try:
        table = f"{measure()}\n\n{measured_with()}"
    except MissingDataError as error:
        print(f"\n{name} is left as it is. {error}")
        return
    if only_print:
        print(f"\n{name}\n{table}", flush=True)
    else:
        publish(_OTHER_PAGES.get(name, "benchmarks.md"), name, table)


if __name__ == "__main__":
    main()
