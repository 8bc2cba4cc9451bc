"""Simulated forces on the ground, to test clustering: deployed, assembled or on the march.

Places are complex numbers: metres east, plus i times metres north.
"""

from cmath import exp, pi
from collections.abc import Iterator, Sequence
from enum import StrEnum
from math import atan2, degrees
from random import Random
from typing import Any, NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.events import LatLon
from forceagg.engine.evidence.bitsets import elements
from forceagg.geodesy.sphere import destination
from forceagg.simulation.sensors import Noise


class Posture(StrEnum):
    DEPLOYED = "deployed"
    ASSEMBLED = "assembled"
    MARCH = "march"


_GAPS = {Posture.DEPLOYED: (3, 6), Posture.ASSEMBLED: (1.8, 3), Posture.MARCH: (1, 2.5)}
"""Between the lowest units, in spacings."""
_GAP_GROWTH = 2.5
"""The gaps of each higher level are this many times wider."""
_SPACINGS = 30, 110
"""Metres between neighbouring vehicles. A company has one, which its platoons vary by a quarter."""
_JITTER = 0.15
_CONFIDENCE = 0.8
_POSITION_ERROR = 5.0
"""Metres on each axis."""
ORIGIN = LatLon(58.0, 14.0)
START = 1_767_225_600
"""The time of the first frame: the start of 2026."""


class Vehicle(NamedTuple):
    name: str
    type: str
    place: complex


class Unit(NamedTuple):
    level: str
    name: str
    template: str | None
    vehicles: frozenset[str]
    """All that it holds, through every level below."""


class Force(NamedTuple):
    vehicles: list[Vehicle]
    units: list[Unit]


def simulated_force(catalogue: Catalogue, posture: Posture, units: int, seed: int) -> Force:
    """Whole units of the top level, until there are at least `units` of the lowest."""
    return _Builder(catalogue, posture, Random(seed)).force(units)


class _Builder:
    def __init__(self, catalogue: Catalogue, posture: Posture, random: Random) -> None:
        self._catalogue = catalogue
        self._posture = posture
        self._random = random
        self._units: list[Unit] = []
        self._vehicles = 0

    def force(self, units: int) -> Force:
        top, lowest, parts = self._catalogue.levels[-1], self._catalogue.levels[1].key, []
        for _ in range(units):
            parts.append(self._build(self._random.choice(elements(top.kinds)), None))
            if sum(1 for unit in self._units if unit.level == lowest) >= units:
                break
        return Force(self._arrange(parts, top.rank + 1, sum(_SPACINGS) / 2), self._units)

    def _build(self, kind: int, spacing: float | None) -> list[Vehicle]:
        catalogue, random = self._catalogue, self._random
        level = next(level for level in catalogue.levels if level.kinds >> kind & 1)
        if level.rank == 0:
            self._vehicles += 1
            return [Vehicle(f"v{self._vehicles}", catalogue.names[kind], 0j)]
        own = random.uniform(*_SPACINGS) if spacing is None or level.rank > 1 else spacing
        parts = [self._build(member, own) for member in self._members(level, kind)]
        if level.rank == 1:
            vehicles = self._formation(
                [part[0] for part in parts], own * random.uniform(0.75, 1.25)
            )
        else:
            vehicles = self._arrange(parts, level.rank, own)
        names = frozenset(vehicle.name for vehicle in vehicles)
        self._units.append(Unit(level.key, f"u{len(self._units)}", catalogue.names[kind], names))
        return vehicles

    def _members(self, level: Level, kind: int) -> list[int]:
        template = level.population.templates[kind - level.population.type_count]
        kinds = [
            self._random.choice(elements(slot.types))
            for slot in template.slots
            for _ in range(self._random.randint(slot.least, slot.most))
        ]
        return self._random.sample(kinds, len(kinds))

    def _formation(self, vehicles: Sequence[Vehicle], spacing: float) -> list[Vehicle]:
        random, count = self._random, len(vehicles)
        shape, heading = "column", 1 + 0j
        if self._posture is not Posture.MARCH:
            shape = random.choice(["column", "line", "wedge", "ring"])
            heading = exp(2j * pi * random.random())
        placed = []
        for number, vehicle in enumerate(vehicles):
            place = complex(number)
            if shape == "line":
                place = 1j * number
            elif shape == "wedge":
                place = (number + 1) // 2 * exp(1j * pi * (0.75 if number % 2 else 1.25))
            elif shape == "ring" and count > 1:
                place = exp(2j * pi * number / count) / abs(1 - exp(2j * pi / count))
            place += complex(random.gauss(0, _JITTER), random.gauss(0, _JITTER))
            placed.append(vehicle._replace(place=place * spacing * heading))
        return placed

    def _arrange(self, parts: Sequence[list[Vehicle]], rank: int, spacing: float) -> list[Vehicle]:
        """Slide each part in towards those before it, until it is one gap from the nearest."""
        import numpy as np  # Every command loads this module, for `Posture`.

        parts = [part for part in parts if part]
        random, placed = self._random, list(parts[0]) if parts else []
        for part in parts[1:]:
            gap = random.uniform(*_GAPS[self._posture]) * spacing * _GAP_GROWTH ** (rank - 2)
            way = 1 + 0j if self._posture is Posture.MARCH else exp(2j * pi * random.random())
            fixed, own = (np.array([one.place for one in side]) for side in (placed[-3000:], part))
            start = fixed.mean() - own.mean()
            offsets = (fixed[:, None] - own - start) / way
            blocking = offsets[abs(offsets.imag) < gap]
            reach = blocking.real + np.sqrt(gap**2 - blocking.imag**2)
            shift = complex(start + way * reach.max(initial=0.0))
            placed += [vehicle._replace(place=vehicle.place + shift) for vehicle in part]
        return placed


def position_of(place: complex, origin: LatLon = ORIGIN) -> LatLon:
    """Distances and bearings from the origin are kept."""
    return destination(origin, degrees(atan2(place.real, place.imag)), abs(place))


class Tracker:
    """Gives 1 to 3 labels for each vehicle that it sees, and positions that are 5 m off."""

    def __init__(self, catalogue: Catalogue, noise: Noise, origin: LatLon = ORIGIN) -> None:
        self._types = [catalogue.names[kind] for kind in elements(catalogue.levels[0].kinds)]
        self._noise = noise
        self._random = Random(noise.seed)
        self._origin = origin

    def seen(self, vehicles: Sequence[Vehicle]) -> list[Vehicle]:
        return [vehicle for vehicle in vehicles if self._random.random() >= self._noise.miss_rate]

    def rows(self, vehicles: Sequence[Vehicle], time: float = START) -> Iterator[dict[str, Any]]:
        """A row for each label, with the vehicle's position."""
        random = self._random
        for vehicle, position in zip(vehicles, self.positions(vehicles, time), strict=True):
            others = [name for name in self._types if name != vehicle.type] or self._types
            for number in range(random.randint(1, 3)):
                is_wrong = random.random() < self._noise.wrong_label_rate
                label = random.choice(others) if is_wrong else vehicle.type
                yield position | {"report_id": number, "label": label, "confidence": _CONFIDENCE}

    def positions(self, vehicles: Sequence[Vehicle], time: float) -> Iterator[dict[str, Any]]:
        gauss = self._random.gauss
        for vehicle in vehicles:
            error = complex(gauss(0, _POSITION_ERROR), gauss(0, _POSITION_ERROR))
            lat, lon = position_of(vehicle.place + error, self._origin)
            yield {
                "object_id": vehicle.name,
                "lat": round(lat, 7),
                "lon": round(lon, 7),
                "time": time,
            }
