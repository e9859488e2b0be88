"""Run one of the commands in this process, which spares its imports."""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

from nnmpc_torch.app import cli


def nnmpc(words: Sequence[str], folder: Path, cache: Path | None = None) -> dict[str, Any]:
    """Its metrics. The files go to `folder/run`, and a failure raises `SystemExit`."""
    run, cache = folder / "run", cache or folder / "cache"
    places = f"hydra.run.dir='{run}'", f"train.cache='{cache}'", "wandb.mode=disabled"
    with (
        patch.multiple(sys, argv=["nnmpc", *words, *places], path=list(sys.path)),
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        cli.main()
    return dict(json.loads((run / "metrics.json").read_text(encoding="utf-8")))
