"""The one set of names that types, templates and groups share."""

from collections.abc import Iterable, Mapping
from typing import Any

from forceagg.catalogue.errors import ErrorList, Namespace
from forceagg.contract.fields import fold, parse_names


class Names:
    def __init__(self, errors: ErrorList) -> None:
        self._errors = errors
        self._namespace = Namespace()
        self._sets: dict[str, int] = {}
        self.kinds: list[str] = []
        """The types, then each level's templates."""
        self.groups: dict[str, int] = {}

    def add_kinds(self, field: str, names: Iterable[str]) -> list[str]:
        """Returns those that could be added, as they were given."""
        added = []
        for name in names:
            with self._errors.at(field):
                self.kinds.append(self._namespace.define(name))
                self._sets[fold(name)] = 1 << len(self.kinds) - 1
                added.append(name)
        return added

    def add_groups(self, groups: Mapping[str, Any]) -> None:
        """A group may hold other groups."""
        given, waiting = {}, dict[str, list[str]]()
        for name, parts in groups.items():
            with self._errors.at("groups"):
                given[self._namespace.define(name)] = parts
        for name, parts in given.items():
            waiting[name] = []
            with self._errors.at(f"groups.{name}"):
                for part in parse_names(parts):
                    with self._errors.at(f"groups.{name}"):
                        waiting[name].append(self._namespace.key(part))
        while ready := [name for name in waiting if self._sets.keys() >= set(waiting[name])]:
            for name in ready:
                self._sets[fold(name)] = 0
                for part in waiting.pop(name):
                    self._sets[fold(name)] |= self._sets[part]
        if waiting:
            self._errors.add(f"groups.{next(iter(waiting))}", "leads to a group that holds itself")
        self.groups = {name: self._sets.get(fold(name), 0) for name in given}

    def types_of(self, name: str) -> int:
        """0 for a group whose error is noted already. Raises `InputError` for an unknown name."""
        return self._sets.get(self._namespace.key(name), 0)
