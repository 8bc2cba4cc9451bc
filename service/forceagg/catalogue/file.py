"""Read a catalogue's file, however it was saved."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from forceagg.catalogue.errors import CatalogueError
from forceagg.catalogue.model import Catalogue
from forceagg.catalogue.parse import parse_catalogue
from forceagg.contract.errors import InputError
from forceagg.contract.text import decode

_WORD_PROCESSED = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\xa0": " "}
    | dict.fromkeys("\ufeff\u200b\x1a\0", "")
)
_COMMENT = re.compile(rb"""^((?:[^"'#\r\n]|"[^"\r\n]*"|'[^'\r\n]*')*+#)(.*)""", re.M)


def load_catalogue(path: str | PathLike[str]) -> Catalogue:
    """Read a TOML catalogue. Raises `InputError` with the file, the key and the cause."""
    return catalogue_from(read_bytes(path), str(path))


def read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None


def catalogue_from(content: bytes, name: str) -> Catalogue:
    with naming(name):
        return parse_catalogue(toml_of(content)[1])


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name before each error of the block."""
    try:
        yield
    except InputError as error:
        errors = error.errors if isinstance(error, CatalogueError) else [error]
        raise CatalogueError([InputError(name, str(one), one.reason) for one in errors]) from None


def toml_of(content: bytes) -> tuple[str, dict[str, Any]]:
    """The text as valid TOML, and what it stands for."""
    text = re.sub(r"\r+\n?", "\n", _text_of(content))
    try:
        return text, tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        text = text.translate(_WORD_PROCESSED)
    try:
        return text, tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        comma = re.search(r"^[^#\n]*= *([0-9]+,[0-9]+)", text, re.M)
        hint = f"; write {comma[1]} with a point" if comma else ""
        raise InputError("", f"is not TOML: {error}{hint}") from None


def _text_of(content: bytes) -> str:
    """A code page is let through in comments, where a wrong guess does no harm."""
    try:
        return decode(content, "")
    except InputError:
        mended = _COMMENT.sub(
            lambda line: line[1] + line[2].decode("cp1252", "replace").encode(), content
        )
        return decode(mended, "")
