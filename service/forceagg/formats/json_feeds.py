"""Split JSON text into records: JSON Lines, an array, or indented objects in a row."""

import json
import re
from collections.abc import Iterable, Iterator
from io import StringIO
from itertools import chain

from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason

_SPACE = re.compile(r"[\s\ufeff\u200b\x1a\x1e\0]*")
_BETWEEN = re.compile(r"[\s\ufeff\u200b\x1a\x1e\0,\[\]]*")
"""What may stand between two messages: also the brackets and commas of an array of them."""
_START = re.compile(_SPACE.pattern + r'(\{|"\{|\[\s*($|[]{["]))')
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
            yield from _documents(number, _whole(chain([line], (rest for _, rest in numbered))))
        elif text and not text.startswith(COMMENTS):
            yield number, text.encode()


def check_document_size(size: int) -> None:
    if size > limits.DOCUMENT_BYTES:
        cause = f"has a line or a JSON document over {limits.DOCUMENT_BYTES} bytes; no more is read"
        raise InputError("file", f"{cause}. Write one message on each line", Reason.LIMIT)


def _whole(lines: Iterable[str]) -> str:
    text = StringIO()
    for line in lines:
        check_document_size(text.tell() + len(line))
        text.write(line)
    return text.getvalue()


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


def _documents(number: int, text: str) -> Iterator[tuple[int, bytes]]:
    """Values that span lines. After a broken one, go on at the next line that can start one."""
    decoder = json.JSONDecoder()
    position = 0
    while (start := _skip(_BETWEEN, text, position)) < len(text):
        number += text.count("\n", position, start)
        try:
            position = decoder.raw_decode(text, start)[1]
        except (ValueError, RecursionError):
            indent = start - text.rfind("\n", 0, start) - 1
            following = re.compile(rf"\n[ \t]{{0,{indent}}}\{{").search(text, start)
            position = following.start() if following else len(text)
        yield number, text[start:position].encode()
        number += text.count("\n", start, position)
