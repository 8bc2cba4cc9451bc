"""Read and check a catalogue."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from forceagg.catalogue.model import OBJECT_LEVEL, Catalogue, Level
from forceagg.contract import limits
from forceagg.contract.errors import InputError, from_validation, quoted, unknown_name
from forceagg.contract.fields import Names, Share, fold, parse_whole
from forceagg.contract.text import decode
from forceagg.engine.evidence.bitsets import highest, interval
from forceagg.engine.templates import MAX_SLOTS, Frame, Selection, Template


def _whole(least: int, most: int) -> PlainValidator:
    return PlainValidator(lambda value: parse_whole(value, least, most))


class _Table(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise ValueError(f"must be a table, not {quoted(data)}")
        found = {}
        for key, value in data.items():
            name = fold(str(key))
            if name not in cls.model_fields:
                raise unknown_name("", "key", str(key), cls.model_fields)
            if name in found:
                raise InputError(name, "is given twice, in different spellings")
            found[name] = value
        return found


class _Method(_Table):
    selection: Annotated[Selection, BeforeValidator(lambda v: fold(str(v)))] = Selection.FITNESS
    theta_max: Annotated[int, _whole(0, limits.COUNT)] | None = None


class _Level(_Table):
    name: str
    templates: dict[str, dict[str, Annotated[int, _whole(1, limits.SLOT_COUNT)]]] = Field(
        min_length=1
    )


class _File(_Table):
    types: Names
    groups: dict[str, Names] = {}
    sources: dict[str, Share] = {}
    method: _Method = _Method()
    levels: list[_Level] = Field(min_length=1)


def load_catalogue(path: str | PathLike[str]) -> Catalogue:
    """Read a TOML catalogue. Raises `InputError` with the file, the key and the cause."""
    try:
        text = decode(Path(path).read_bytes(), "")
        return parse_catalogue(tomllib.loads(re.sub(r"\r+\n?", "\n", text)))
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(str(path), f"is not TOML: {error}") from None
    except InputError as error:
        raise InputError(str(path), str(error), error.reason) from None


def parse_catalogue(data: Mapping[str, Any]) -> Catalogue:
    """Check a catalogue given as the dictionary that its TOML stands for. Raises `InputError`."""
    try:
        file = _File.model_validate(data)
    except ValidationError as error:
        raise from_validation(error) from None
    namespace = _Namespace()
    names = [namespace.claim(name, "types") for name in file.types]
    for position, level in enumerate(file.levels):
        names += [namespace.claim(own, f"levels[{position}].templates") for own in level.templates]
    if len(names) > limits.TYPES_AND_TEMPLATES:
        cause = f"{len(names)} types and templates; the limit is {limits.TYPES_AND_TEMPLATES}"
        raise InputError("levels", cause)
    sets = {fold(name): 1 << bit for bit, name in enumerate(names)}
    groups = {namespace.claim(name, "groups"): parts for name, parts in file.groups.items()}
    _resolve_groups(groups, sets, namespace)
    sources = _Namespace()
    for source in file.sources:
        sources.claim(source, "sources", limits.ID_LENGTH)
    return Catalogue(
        names,
        {name: sets[fold(name)] for name in groups},
        file.sources,
        _levels(file, sets, namespace),
        file.method.selection,
    )


class _Namespace:
    """Names that must differ by more than letter case."""

    def __init__(self) -> None:
        self.spellings: dict[str, str] = {}

    def claim(self, name: str, field: str, longest: int = limits.NAME_BYTES) -> str:
        name = name.strip()
        if not name or not name.isprintable():
            raise InputError(field, f"{quoted(name)} is blank or holds a control character")
        if len(name.encode()) > longest:
            raise InputError(field, f"{quoted(name)} is longer than {longest} bytes")
        if fold(name) in self.spellings:
            raise InputError(
                field, f"{name!r} is already in use, as {self.spellings[fold(name)]!r}"
            )
        self.spellings[fold(name)] = name
        return name

    def key(self, name: str, field: str) -> str:
        if fold(name) not in self.spellings:
            raise unknown_name(field, "type", name, self.spellings.values())
        return fold(name)


def _resolve_groups(
    groups: Mapping[str, tuple[str, ...]], sets: dict[str, int], namespace: _Namespace
) -> None:
    """Add each group's type set to `sets`. A group may hold other groups."""
    waiting = {
        name: [namespace.key(part, f"groups.{name}") for part in parts]
        for name, parts in groups.items()
    }
    while waiting:
        ready = [name for name, parts in waiting.items() if all(part in sets for part in parts)]
        if not ready:
            raise InputError(f"groups.{next(iter(waiting))}", "leads to a group that holds itself")
        for name in ready:
            sets[fold(name)] = 0
            for part in waiting.pop(name):
                sets[fold(name)] |= sets[part]


def _levels(file: _File, sets: Mapping[str, int], namespace: _Namespace) -> list[Level]:
    below = len(file.types)
    levels = [Level(OBJECT_LEVEL, OBJECT_LEVEL, 0, interval(0, below - 1), Frame(0, ()))]
    level_names = _Namespace()
    level_names.claim(OBJECT_LEVEL, "")
    for position, level in enumerate(file.levels):
        field = f"levels[{position}]"
        name = level_names.claim(level.name, f"{field}.name")
        if "/" in name:
            raise InputError(f"{field}.name", "must not hold '/', which ends the level in a key")
        templates = tuple(
            _template(own.strip(), slots, below, sets, namespace, f"{field}.templates.{own}")
            for own, slots in level.templates.items()
        )
        kinds = interval(below, below + len(templates) - 1)
        frame = Frame(below, templates, file.method.theta_max)
        levels.append(Level(name, fold(name), position + 1, kinds, frame))
        below += len(templates)
    return levels


def _template(
    name: str,
    asked: Mapping[str, int],
    below: int,
    sets: Mapping[str, int],
    namespace: _Namespace,
    field: str,
) -> Template:
    if not 1 <= len(asked) <= MAX_SLOTS:
        raise InputError(field, f"must ask for 1 to {MAX_SLOTS} types, not {len(asked)}")
    slots: dict[int, int] = {}
    for kind, count in asked.items():
        types = sets[namespace.key(kind, field)]
        if types.bit_count() > 1:
            raise InputError(field, f"{kind!r} is a group, and a slot holds one type")
        if highest(types) >= below:
            raise InputError(field, f"{kind!r} is not of a lower level")
        if highest(types) in slots:
            raise InputError(field, f"{kind!r} names a type that is already asked for")
        slots[highest(types)] = count
    return Template(name, tuple(slots.items()))
