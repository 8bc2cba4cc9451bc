"""The latest record of each unit, and what has changed since a reader last asked."""

from collections.abc import Iterator
from itertools import takewhile
from secrets import token_hex
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from forceagg.catalogue.model import OBJECT_LEVEL
from forceagg.contract.output import Status

_MAX_REMOVED = 10_000


class _Member(BaseModel):
    object_id: str
    object_level: str


class Summary(BaseModel):
    """The part of a classification that a row of the tree needs."""

    level: str
    cluster_id: str
    status: Status
    template: str | None
    fitness: float | None
    mass: float | None
    exact: bool
    member_count: int


class _Record(Summary):
    members: list[_Member]


class _Unit(NamedTuple):
    sequence: int
    row: dict[str, Any]
    record: bytes


class Board:
    def __init__(self) -> None:
        self.problem: str | None = None
        """Why the board may be out of date."""
        self._epoch = token_hex(4)
        self._sequence = 0
        self._units: dict[str, _Unit] = {}
        """In the order of their last change, as is `_removed`."""
        self._removed: dict[str, int] = {}
        self._forgotten = 0
        """Removals up to this sequence number are no longer known."""

    def apply(self, key: str, value: bytes | None) -> None:
        """Take a record of the classifications topic. One that is no classification is ignored."""
        try:
            record = None if value is None else _Record.model_validate_json(value)
        except ValidationError:
            return
        self._sequence += 1
        self._units.pop(key, None)
        self._removed.pop(key, None)
        if value is None or record is None or record.status == "dissolved":
            self._removed[key] = self._sequence
            if len(self._removed) > _MAX_REMOVED:
                self._forgotten = self._removed.pop(next(iter(self._removed)))
            return
        children = [
            f"{member.object_level}/{member.object_id}"
            for member in record.members
            if member.object_level != OBJECT_LEVEL
        ]
        row = {"key": key, **record.model_dump(exclude={"members"}), "children": children}
        self._units[key] = _Unit(self._sequence, row, value)

    def record(self, key: str) -> bytes | None:
        unit = self._units.get(key)
        return unit.record if unit else None

    def changes(self, cursor: str = "") -> dict[str, Any]:
        """All that changed after `cursor`; or, if `complete`, all that there is."""
        epoch, _, number = cursor.partition("-")
        since = int(number[:18]) if epoch == self._epoch and number.isdecimal() else -1
        complete = not self._forgotten <= since <= self._sequence
        since = 0 if complete else since
        units = takewhile(lambda unit: unit.sequence > since, reversed(self._units.values()))
        removed = takewhile(lambda key: self._removed[key] > since, reversed(self._removed))
        return {
            "cursor": f"{self._epoch}-{self._sequence}",
            "complete": complete,
            "problem": self.problem,
            "units": [unit.row for unit in units],
            "removed": [] if complete else list(removed),
        }

    def tree(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each row with its depth, parents first."""
        rows = {key: unit.row for key, unit in self._units.items()}
        held = {child for row in rows.values() for child in row["children"]}
        stack = [(0, key) for key in sorted(rows.keys() - held, reverse=True)]
        while stack:
            depth, key = stack.pop()
            if row := rows.pop(key, None):
                yield depth, row
                stack += [(depth + 1, child) for child in reversed(row["children"])]
