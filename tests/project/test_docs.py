"""Every code block in the manual runs, each page in a folder of its own."""

import re

import pytest

from tests.helpers import ROOT
from tests.helpers.shell import shell

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(name):
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_the_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in blocks(name):
        if saved := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            (tmp_path / saved[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / saved[1]).write_text(code[saved.end() :], encoding="utf-8")
        elif language == "python":
            exec(code, namespace)
        elif language != "text":
            assert language == "sh"
            # These tests are `make test`, and test_commands runs what `make run` does.
            shell(code.replace("make ", f"make --dry-run -C {ROOT} "), tmp_path)


@pytest.mark.parametrize("name", PAGES)
def test_the_links_lead_somewhere(name):
    for link in re.findall(r"\]\(([^)#:]+)[)#]", PAGES[name].read_text(encoding="utf-8")):
        assert (PAGES[name].parent / link).exists(), link
