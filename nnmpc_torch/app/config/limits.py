"""Refuse a config that is too deep or that explodes, before Hydra spends minutes on it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

import yaml

from nnmpc_torch.errors import FileFormatError, InvalidInputError

MAX_DEPTH = 20
MAX_REPEATS = 10_000  # values that aliases, or interpolations, may repeat
_NESTING = dict.fromkeys("[{(", 1) | dict.fromkeys("]})", -1)
_TOO_DEEP = f"nests more than {MAX_DEPTH} levels deep. Check its brackets"
_TOO_MANY = f"repeat more than {MAX_REPEATS:,} values"
_INTERPOLATION = re.compile(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([\w.\[\]-]+)\s*[,}]")

Key = tuple[str, ...]


def check_yaml(file: Path, text: str) -> None:
    """Measure the text as if its aliases were written out. Its events come without recursion."""
    anchors: dict[str | None, tuple[int, int]] = {}  # the depth and the size of each
    opened: list[tuple[str | None, int]] = []  # each open collection's anchor and first value
    depths, values, repeats = [0], 0, 0  # the depth of what each one holds so far

    def refuse(reason: str) -> FileFormatError:
        return FileFormatError(f"{file}, line {event.start_mark.line + 1}: {reason}.")

    for event in yaml.parse(text, yaml.BaseLoader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            depths.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, first), depth = opened.pop(), depths.pop() + 1
            anchors[anchor] = depth, values - first
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise refuse(f"*{event.anchor} stands inside its own anchor. Remove it")
            depth, size = anchors.get(event.anchor, (0, 1))
            values, repeats = values + size, repeats + size
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
            if _bracket_depth(event.value) > MAX_DEPTH:  # Hydra parses interpolations in it
                raise refuse(f"the text {_TOO_DEEP}")
        depths[-1] = max(depths[-1], depth)
        if len(opened) + depth > MAX_DEPTH:
            raise refuse(f"the config {_TOO_DEEP} and its indents")
        if repeats > MAX_REPEATS:
            raise refuse(f"its aliases {_TOO_MANY}. Use fewer aliases inside anchors")


def check_override(argument: str) -> None:
    if _bracket_depth(argument) > MAX_DEPTH:
        raise InvalidInputError(f"The argument {argument[:30]}… {_TOO_DEEP}.")


def check_interpolations(config: object) -> None:
    """Count what resolving the plain, unresolved config would read. OmegaConf caches none of it."""
    nodes, repeats = dict(_nodes(config, ())), 0
    for start in (key for key, value in nodes.items() if isinstance(value, str)):
        pending = [(target, 1) for target in _targets(start, nodes[start])]
        while pending:
            key, depth = pending.pop()
            if key not in nodes:  # OmegaConf names it
                continue
            repeats += 1
            if depth > MAX_DEPTH or repeats > MAX_REPEATS:
                chained = f"form a circle, or a chain of more than {MAX_DEPTH}"
                raise InvalidInputError(
                    f"At {'.'.join(start)}, the interpolations "
                    f"{chained if depth > MAX_DEPTH else _TOO_MANY}. Write some of them out."
                )
            pending += [((*key, name), depth) for name, _ in _children(nodes[key])]
            pending += [(target, depth + 1) for target in _targets(key, nodes[key])]


def _children(value: object) -> list[tuple[str, object]]:
    if isinstance(value, dict):
        return [(str(name), child) for name, child in value.items()]
    return [(str(i), child) for i, child in enumerate(value)] if isinstance(value, list) else []


def _nodes(value: object, key: Key) -> Iterator[tuple[Key, object]]:
    yield key, value
    for name, child in _children(value):
        yield from _nodes(child, (*key, name))


def _targets(key: Key, value: object) -> Iterator[Key]:
    """Yield the keys that a value refers to. Each leading dot goes one level up from its own."""
    for dots, path in _INTERPOLATION.findall(value) if isinstance(value, str) else ():
        yield (*(key[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", path))


def _bracket_depth(text: str) -> int:
    return max(accumulate(_NESTING.get(letter, 0) for letter in text), default=0)
