"""Split JSON text into records: JSON Lines, an array, or indented objects in a row."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason

_SPACE = re.compile(r"[\s\ufeff\u200b\x1a\x1e\0]*")
_BETWEEN = re.compile(r"[\s\ufeff\u200b\x1a\x1e\0,\[\]]*")
"""What may stand between two messages: also the brackets and commas of an array of them."""
_START = re.compile(_SPACE.pattern + r'(\{|"\{|\[\s*($|[]{["]))')
_STRING = re.compile(r'"(?:[^"\\]+|\\.)*+"?')
COMMENTS = ("#", "//")


def starts_json(line: str) -> bool:
    return _START.match(line) is not None


def records(lines: Iterable[str]) -> Iterator[tuple[int, bytes]]:
    """Each with its line, in UTF-8, and not yet parsed."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        text = line.strip()
        if text[:1] == "{" and text[-1] == "}":
            yield number, text.encode()
            continue
        text = text[_skip(_SPACE, text, 0) :].rstrip("\x1a\0")
        if text.startswith("{") and text.endswith("},") and _is_whole(text[:-1]):
            yield number, text[:-1].encode()
        elif text == "{" or text.startswith("[") or _is_unfinished(text):
            yield from _documents(number, chain([line], (rest for _, rest in numbered)))
        elif text and not text.startswith(COMMENTS):
            yield number, text.encode()


def check_document_size(size: int) -> None:
    if size > limits.DOCUMENT_BYTES:
        cause = f"has a line or a JSON document over {limits.DOCUMENT_BYTES} bytes; no more is read"
        raise InputError("file", f"{cause}. Write one message on each line", Reason.LIMIT)


def _skip(pattern: re.Pattern[str], text: str, position: int) -> int:
    match = pattern.match(text, position)
    return match.end() if match else position


def _is_whole(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _is_unfinished(line: str) -> bool:
    """Whether an object goes on in the next line. One cut short by accident seldom ends so."""
    return line.startswith("{") and line.endswith((",", "[", "{"))


def _documents(number: int, lines: Iterable[str]) -> Iterator[tuple[int, bytes]]:
    """Values that may span lines, each as soon as its last line has come.

    The lines so far are parsed once their braces are closed. In case a broken value never closes
    them, they are also parsed whenever they have doubled.
    """
    held: list[str] = []
    size = open_braces = retry_at = 0
    for line in chain(lines, [""]):
        held.append(line)
        size += len(line)
        check_document_size(size)
        bare = _STRING.sub("", line) if "{" in line or "}" in line else ""
        was_open, open_braces = open_braces > 0, open_braces + bare.count("{") - bare.count("}")
        if line and size < retry_at and not (was_open and open_braces <= 0):
            continue
        text, position = "".join(held), 0
        for start, end in _spans(text, is_whole=not line):
            number += text.count("\n", position, start)
            if end is None:
                position = start
                break
            yield number, text[start:end].encode()
            number += text.count("\n", start, end)
            position = end
        else:
            number += text.count("\n", position)
            position = len(text)
        # The start of its line is kept as spaces, because that indent tells where a value ends.
        rest = " " * (position - text.rfind("\n", 0, position) - 1) + text[position:]
        held, size = [rest], len(rest)
        bare = _STRING.sub("", rest)
        open_braces, retry_at = bare.count("{") - bare.count("}"), 2 * size


def _spans(text: str, is_whole: bool) -> Iterator[tuple[int, int | None]]:
    """Where each value starts and ends; no end if that is yet to come.

    A broken value ends at the next line that can start one.
    """
    decoder, position = json.JSONDecoder(), 0
    while (start := _skip(_BETWEEN, text, position)) < len(text):
        try:
            position = decoder.raw_decode(text, start)[1]
        except (ValueError, RecursionError) as error:
            indent = start - text.rfind("\n", 0, start) - 1
            following = re.compile(rf"\n[ \t]{{0,{indent}}}\{{").search(text, start)
            is_cut_short = isinstance(error, json.JSONDecodeError) and error.pos == len(text)
            if not is_whole and (is_cut_short or not following):
                yield start, None
                return
            position = following.start() if following else len(text)
        yield start, position
