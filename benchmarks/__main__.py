"""`python -m benchmarks [TABLE ...]` measures and rewrites the tables of docs/benchmarks.md."""

from __future__ import annotations

import sys
import warnings

from benchmarks import control, layer, scale
from benchmarks.tables import publish

TABLES = {
    "peers": control.peers,
    "exact": control.exact,
    "unicycle": scale.unicycle,
    "large": scale.large,
    "memory": scale.memory,
    "gradients": layer.gradients,
    "batches": layer.batches,
    "penalties": scale.penalties,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(TABLES):
        sys.exit(f"The tables are: {' '.join(TABLES)}")
    warnings.simplefilter("ignore")  # the peers' own; the tables report violations and errors
    for name in sys.argv[1:] or TABLES:
        if table := TABLES[name]():
            publish("benchmarks.md", name, table)
