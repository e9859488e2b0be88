"""A config that is too deep, or that explodes, ends in one line."""

import sys
from pathlib import Path

import pytest

import nnmpc_torch as nm
from nnmpc_torch.app import cli
from nnmpc_torch.app.config.limits import check_interpolations, check_yaml


def nested(depth, inside="1"):
    return "[" * depth + inside + "]" * depth


def levels(value, count=12):
    """Each key's value refers to the key before it, which is `@` in `value`."""
    lines = (f"a{i + 1}: &a{i + 1} {value.replace('@', f'a{i}')}" for i in range(count))
    return "\n".join(["a0: &a0 [x]", *lines])


CONFIGS = {
    "brackets": (f"reference: {nested(100_000)}", "line 2: the config nests more than 20"),
    "indents": ("\n".join(" " * i + "a:" for i in range(400)), "line 22: the config nests"),
    "deep_aliases": (levels(nested(5, "*@")), "line 6: the config nests"),
    "aliases": (levels(f"[{'*@,' * 9}]"), "aliases repeat more than 10,000"),
    "merges": (levels(f"{{<<: [{'*@,' * 9}]}}"), "aliases repeat more than 10,000"),
    "own_anchor": ("reference: &a [*a]", "inside its own anchor"),
    "texts": (levels(f"'{'${@}' * 9}'"), "interpolations repeat more than 10,000"),
    "relative": (levels("[" + "'${..@}'," * 9 + "]"), "interpolations repeat more than 10,000"),
    "chain": (levels("${@}", 300), "chain of more than 20"),
    "circle": ("seed: ${reference}\nreference: ${seed}", "form a circle"),
    "deep_text": (f"reference: {'${' * 300}seed{'}' * 300}", "line 2: the text nests"),
}


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["nnmpc", "run", "-cd", ".", *arguments])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        assert "\n" not in stopped.value.code
        return stopped.value.code

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return run


@pytest.mark.parametrize("name", CONFIGS)
def test_a_file_beyond_a_limit_is_refused(name, refusal):
    text, message = CONFIGS[name]
    Path("mine.yaml").write_text(f"defaults: [config, _self_]\n{text}")
    assert message in refusal("-cn", "mine")


def test_files_that_include_each_other_are_refused(refusal):
    Path("one.yaml").write_text("defaults: [two, _self_]")
    Path("two.yaml").write_text("defaults: [one, _self_]")
    assert "include each other" in refusal("-cn", "one")


def test_a_deep_argument_is_refused(refusal):
    assert "nests more than 20" in refusal(f"reference={nested(300)}")


def test_a_config_too_deep_to_tell_whose_it_is_is_named(refusal):
    Path("config.yaml").write_text(f"theirs: {nested(2000)}")
    assert "config.yaml has the name of another config" in refusal()


def test_the_limits_are_the_documented_ones():
    def aliases(count):
        return f"a: &a [{'1,' * 99}]\nb: [{'*a,' * count}]"

    for text in (f"a: {nested(19)}", aliases(100), f"a: [{'1,' * 11_000}]"):
        check_yaml(Path("mine.yaml"), text)
    for text in (f"a: {nested(20)}", aliases(101)):
        with pytest.raises(nm.FileFormatError):
            check_yaml(Path("mine.yaml"), text)
    check_interpolations({"a": [1] * 99, "b": ["${a}"] * 100})
    with pytest.raises(nm.InvalidInputError):
        check_interpolations({"a": [1] * 99, "b": ["${a}"] * 101})
