"""Every table has a function and a place in the docs, and `--avx2` reaches both compilers."""

from __future__ import annotations

import ast
import platform
import re
import subprocess
import sys

import pytest

from benchmarks.__main__ import TABLES
from benchmarks.tables import DOCS


def test_the_tables_are_those_that_the_docs_have_places_for() -> None:
    pages = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    assert set(re.findall(r"<!-- (\w+) -->", page)) - {"end"} <= set(TABLES)
    for name, module in TABLES.items():
        assert f"<!-- {name} -->\n" in pages
        tree = ast.parse((DOCS.parent / "benchmarks" / f"{module}.py").read_text(encoding="utf-8"))
        assert name in [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX2 belongs to x86.")
def test_the_restriction_comes_before_numba_chooses_its_target() -> None:
    code = (
        "import benchmarks.__main__; from benchmarks.instructions import *; restrict_to_avx2(); "
        "print(measured_with(), c_architecture())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=DOCS.parent, text=True)
    assert printed == "Measured with AVX2, compiled for `haswell`. -march=haswell\n"
