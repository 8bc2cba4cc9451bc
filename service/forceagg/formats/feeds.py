"""Split a feed file into messages: JSON Lines, a JSON array, or indented objects in a row."""

import io
import json
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import NamedTuple, cast

from forceagg.contract.errors import InputError
from forceagg.contract.text import encoding_of

_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_BETWEEN = re.compile(r"[\s\ufeff\x1a,\[\]]*")
"""What may stand between two messages: also the brackets and commas of an array of them."""


class Entry(NamedTuple):
    place: str
    """`file:line`"""
    data: bytes
    """The message in UTF-8, still to be judged."""


def read_feeds(paths: Iterable[str]) -> Iterator[Entry]:
    """Each file's messages; `-` is standard input. All files are opened before any is read."""
    with ExitStack() as stack:
        streams = []
        for path in paths:
            try:
                stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            except OSError as error:
                raise InputError(path, f"cannot be read: {error.strerror}") from None
            streams.append(("stdin" if path == "-" else path, cast(io.BufferedReader, stream)))
        for name, reader in streams:
            yield from _entries(name, reader)


def _entries(name: str, stream: io.BufferedReader) -> Iterator[Entry]:
    encoding = encoding_of(stream.peek(4))
    lines = enumerate(io.TextIOWrapper(stream, encoding, errors="surrogateescape"), 1)
    try:
        for number, line in lines:
            text = line.strip().lstrip("\ufeff")
            if text == "{" or text.startswith("[") or _is_unfinished(text):
                rest = "".join(chain([line], (own for _, own in lines)))
                yield from _documents(name, number, rest)
            elif not _SPACE.fullmatch(text):
                yield _entry(name, number, text)
    except UnicodeError as error:
        raise InputError(name, f"is not valid {encoding}: {error}") from None


def _is_unfinished(line: str) -> bool:
    """Whether an object goes on in the next line. One cut short by accident seldom ends so."""
    return line.startswith("{") and line.endswith((",", "[", "{"))


def _documents(name: str, number: int, text: str) -> Iterator[Entry]:
    """Values that span lines. After a broken one, go on at the next line that can start one."""
    decoder = json.JSONDecoder()
    position = 0
    while (start := _BETWEEN.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        number += text.count("\n", position, start)
        try:
            position = decoder.raw_decode(text, start)[1]
        except (ValueError, RecursionError):
            indent = start - text.rfind("\n", 0, start) - 1
            following = re.compile(rf"\n[ \t]{{0,{indent}}}\{{").search(text, start)
            position = following.start() if following else len(text)
        yield _entry(name, number, text[start:position])
        number += text.count("\n", start, position)


def _entry(name: str, number: int, text: str) -> Entry:
    return Entry(f"{name}:{number}", text.encode(errors="surrogateescape"))
