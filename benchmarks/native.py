"""Compile C into a shared library, and keep it in the cache."""

from __future__ import annotations

import hashlib
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from benchmarks.instructions import c_architecture
from benchmarks.problems import CACHE
from nnmpc_torch.support.files import atomic_path


def shared_library(source: str, flags: Sequence[str] = (), version: str = "") -> Path:
    """Return the library's file. `version` stands for whatever `flags` include and link."""
    compiler = "gcc", "-O3", c_architecture(), "-fPIC", "-shared", "-w"
    key = repr((source, compiler, list(flags), version, _machine()))
    library = (CACHE / "peers" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.so").resolve()
    if not library.is_file():
        with atomic_path(library) as scratch:
            command = [*compiler, "-x", "c", "-", "-x", "none", "-o", str(scratch), *flags]
            subprocess.run(command, input=source, encoding="utf-8", check=True)
    return library


@cache
def _machine() -> str:
    """Return the compiler's version, and what `-march=native` means here."""
    questions = ["--version"], ["-march=native", "-Q", "--help=target"]
    return "".join(subprocess.check_output(["gcc", *q], text=True) for q in questions)
