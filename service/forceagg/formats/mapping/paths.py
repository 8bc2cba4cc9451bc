"""The right-hand side of a mapping: a key, a path such as `box.x1`, or a template."""

import re
from collections.abc import Collection
from functools import lru_cache
from string import Formatter
from typing import Any, NamedTuple

from forceagg.contract.errors import quoted
from forceagg.formats.values.field_map import squash

_UNWRAPPED = ("properties", "payload", "after", "data")
"""A path may start with the key of an envelope, though that is gone when the path is followed."""

Steps = tuple[str, ...]


class Expression(NamedTuple):
    paths: tuple[str, ...]
    pattern: str | None
    """For a template, its text with `{}` for each path."""


@lru_cache(maxsize=1024)
def parse_expression(text: str) -> Expression:
    """Raises `ValueError`."""
    if "{" not in text:
        return Expression((text,), None)
    try:
        parts = list(Formatter().parse(text))
    except ValueError:
        raise ValueError(f"{quoted(text)} has a brace with no partner") from None
    paths, pattern = [], ""
    for literal, path, form, conversion in parts:
        pattern += literal.replace("{", "{{").replace("}", "}}")
        if path is not None:
            if not path.strip() or form or conversion:
                raise ValueError(f"{quoted(text)} must have only a field's name in each brace")
            paths.append(path.strip())
            pattern += "{}"
    return Expression(tuple(paths), pattern)


def _key_like(name: str, keys: Collection[str]) -> str | None:
    if name in keys:
        return name
    wanted = squash(name)
    return next((key for key in keys if wanted and squash(key) == wanted), None)


@lru_cache(maxsize=1024)
def _steps(path: str) -> Steps:
    return tuple(re.sub(r"\[([0-9]+)\]", r".\1", path).split("."))


def locate(path: str, keys: Collection[str]) -> tuple[str, Steps] | None:
    """The message's key at which the path starts, and the steps from there."""
    if path in keys:
        return path, ()
    steps = _steps(path)
    for end in range(len(steps) - 1, 0, -1):
        if key := _key_like(".".join(steps[:end]), keys):
            return key, steps[end:]
    if key := _key_like(path, keys):
        return key, ()
    if len(steps) > 1 and steps[0] in _UNWRAPPED:
        return locate(".".join(steps[1:]), keys)
    return None


def follow(value: Any, steps: Steps) -> Any:
    """None if the steps lead nowhere."""
    for position, step in enumerate(steps):
        if type(value) is dict:
            if step in value:
                value = value[step]
                continue
            found = locate(".".join(steps[position:]), value)
            return found and follow(value[found[0]], found[1])
        if type(value) is not list or not step.isdecimal() or int(step) >= len(value):
            return None
        value = value[int(step)]
    return value


def lookup(message: dict[str, Any], path: str) -> Any:
    found = locate(path, message)
    return found and follow(message[found[0]], found[1])
