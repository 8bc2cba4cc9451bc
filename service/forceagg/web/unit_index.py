"""The latest record of each unit, and what has changed since a reader last asked."""

from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from secrets import token_hex
from typing import Any, NamedTuple

from forceagg.contract.events import Position
from forceagg.picture.sphere import distance
from forceagg.picture.summaries import UnitSummary, summary_of

_MAX_REMOVED = 10_000
_MAX_VEHICLES = 5000


class _Unit(NamedTuple):
    sequence: int
    row: dict[str, Any]
    record: bytes
    vehicles: list[dict[str, Any]]


def _radius(unit: UnitSummary) -> float:
    """Metres to its farthest listed member."""
    if unit.position is None:
        return 0.0
    centre = Position(unit.position.lat, unit.position.lon)
    places = [member.position for member in unit.members if member.position]
    return round(max([distance(centre, Position(at.lat, at.lon)) for at in places], default=0.0), 1)


class UnitIndex:
    """Fed by `apply` from the classifications topic, and read by the view's routes."""

    def __init__(self) -> None:
        self.problem: str | None = None
        """Why the index may be out of date."""
        self.on_first_symbol: Callable[[str], object] | None = None
        """Called once, with the symbol of the first unit that has a position."""
        self._epoch = token_hex(4)
        self._sequence = 0
        self._units: dict[str, _Unit] = {}
        """In the order of their last change, as is `_removed`."""
        self._removed: dict[str, int] = {}
        self._forgotten = 0
        """Removals up to this sequence number are no longer known."""

    def apply(self, key: str, value: bytes | None) -> None:
        """Take a record of the classifications topic. One that is no classification is ignored."""
        record = None if value is None else summary_of(value)
        if value is not None and record is None:
            return
        self._sequence += 1
        self._units.pop(key, None)
        self._removed.pop(key, None)
        if value is None or record is None or record.status == "dissolved":
            self._removed[key] = self._sequence
            if len(self._removed) > _MAX_REMOVED:
                self._forgotten = self._removed.pop(next(iter(self._removed)))
            return
        if self.on_first_symbol and record.position and record.symbol:
            self.on_first_symbol(record.symbol)
            self.on_first_symbol = None
        row = {"key": key, **record.model_dump(exclude={"members"})}
        row |= {"radius": _radius(record), "children": record.children}
        vehicles = [vehicle.model_dump() | {"parent": key} for vehicle in record.vehicles]
        self._units[key] = _Unit(self._sequence, row, value, vehicles)

    def clear(self) -> None:
        for key in list(self._units):
            self.apply(key, None)

    def records(self) -> list[bytes]:
        return [unit.record for unit in self._units.values()]

    def vehicles(
        self, west: float, south: float, east: float, north: float
    ) -> list[dict[str, Any]]:
        """Those within the box, which may cross the date line; 5,000 at most."""
        width = east - west if east >= west else east - west + 360
        within = (
            vehicle
            for unit in self._units.values()
            for vehicle in unit.vehicles
            if south <= vehicle["position"]["lat"] <= north
            and (vehicle["position"]["lon"] - west) % 360 <= width
        )
        return list(islice(within, _MAX_VEHICLES))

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
