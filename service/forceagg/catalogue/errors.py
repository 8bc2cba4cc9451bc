"""Collect all the errors in a catalogue, so that they can be fixed in one go."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from forceagg.contract import limits
from forceagg.contract.errors import InputError, quoted, unknown_name
from forceagg.contract.fields import fold
from forceagg.contract.text import printable

_Value = TypeVar("_Value")


class CatalogueError(InputError):
    """Its own text is that of the first of `errors`."""

    def __init__(self, errors: list[InputError]) -> None:
        super().__init__(errors[0].field, errors[0].cause, errors[0].reason)
        self.errors = errors


class ErrorList:
    def __init__(self) -> None:
        self.errors: list[InputError] = []

    @contextmanager
    def at(self, field: str) -> Iterator[None]:
        """Note a `ValueError` from the block as one of this field, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.errors.append(error.within(printable(field)))
        except ValueError as error:
            self.errors.append(InputError(printable(field), str(error)))

    def add(self, field: str, cause: str) -> None:
        self.errors.append(InputError(printable(field), cause))

    def table(self, field: str, value: object) -> dict[str, Any]:
        """A table whose keys are the user's own names."""
        if isinstance(value, Mapping):
            return {str(key): entry for key, entry in value.items()}
        self.add(field, f"must be a table, not {quoted(value)}")
        return {}

    def section(self, field: str, value: object, keys: Collection[str]) -> "Section":
        """A table whose keys are ours, in any letter case."""
        section = Section(self, field)
        for key, entry in self.table(field, value).items():
            name = fold(key).replace("-", "_").replace(" ", "_")
            with self.at(field):
                if name not in keys:
                    raise unknown_name("", "key", key, keys)
                if name in section:
                    raise InputError(name, "is given twice, in different spellings")
                if entry is not None:
                    section[name] = entry
        return section


class Section(dict[str, Any]):
    def __init__(self, errors: ErrorList, field: str) -> None:
        self._errors, self._field = errors, field

    def place(self, key: str) -> str:
        return f"{self._field}.{key}".removeprefix(".")

    def read(self, key: str, parse: Callable[[Any], _Value], default: _Value) -> _Value:
        """The `default` also stands in for a value that is wrong."""
        if key in self:
            with self._errors.at(self.place(key)):
                return parse(self[key])
        return default

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self:
                self._errors.add(self.place(key), "is required")

    def table(self, key: str) -> dict[str, Any]:
        return self._errors.table(self.place(key), self.get(key, {}))


class Namespace:
    """Names that must differ by more than letter case."""

    def __init__(self) -> None:
        self.spellings: dict[str, str] = {}

    def define(self, name: object, longest: int = limits.NAME_BYTES) -> str:
        if not isinstance(name, str):
            raise ValueError(f"must be text, not {quoted(name)}")
        name = name.strip()
        if not name or not name.isprintable():
            raise ValueError(f"{quoted(name)} is blank or holds a control character")
        if len(name.encode()) > longest:
            raise ValueError(f"{quoted(name)} is longer than {longest} bytes")
        if fold(name) in self.spellings:
            raise ValueError(f"{name!r} is already in use, as {self.spellings[fold(name)]!r}")
        self.spellings[fold(name)] = name
        return name

    def key(self, name: str) -> str:
        if fold(name) not in self.spellings:
            raise unknown_name("", "type", name, self.spellings.values())
        return fold(name)


def one_of(choices: Collection[str]) -> Callable[[object], str]:
    def parse(value: object) -> str:
        name = fold(str(value)).replace("_", "-").replace(" ", "-")
        if name not in choices:
            *others, last = (repr(str(choice)) for choice in choices)
            raise ValueError(f"must be {', '.join(others)} or {last}, not {quoted(value)}")
        return name

    return parse
