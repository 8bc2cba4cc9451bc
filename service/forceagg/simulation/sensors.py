"""What imperfect sensors report about the members of a unit."""

from collections.abc import Iterator
from random import Random
from typing import Any

from pydantic import Field

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.settings import Settings
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.templates import Template

Propositions = list[dict[str, Any]]


class Noise(Settings):
    """Simulated sensors"""

    miss_rate: float = Field(default=0.1, ge=0, lt=1)
    """The share of members that go unseen."""
    stray_rate: float = Field(default=0.1, ge=0, le=1)
    """The share of units that get one member which is not theirs."""
    wrong_label_rate: float = Field(default=0.15, ge=0, le=1)
    """The share of reports that name a wrong type."""
    seed: int = 1
    """The same seed gives the same sightings."""


class Sensors:
    def __init__(self, catalogue: Catalogue, noise: Noise) -> None:
        self._catalogue, self._noise = catalogue, noise
        self.random = Random(noise.seed)
        self._peers = {level: elements(level.kinds) for level in catalogue.levels}
        self._groups: dict[int, str] = {}
        """The smallest group around each type."""
        for name, types in sorted(catalogue.sets.items(), key=lambda own: -own[1].bit_count()):
            if types.bit_count() > 1:
                self._groups |= dict.fromkeys(elements(types), name)

    def level_of(self, kind: int) -> Level:
        return next(level for level in self._catalogue.levels if level.kinds >> kind & 1)

    def seen_members(self, level: Level, template: Template) -> Iterator[int]:
        """The types of those members that are seen, then perhaps that of a stray."""
        for kind, count in template.slots:
            for _ in range(count):
                if self.random.random() >= self._noise.miss_rate:
                    yield kind
        if self.random.random() < self._noise.stray_rate:
            yield self.random.choice(self._peers[self._catalogue.levels[level.rank - 1]])

    def reports(self, kind: int) -> list[Propositions]:
        """One to three. Each puts 0.5 to 0.8 on a type, and 0.05 to 0.15 on that type's group."""
        return [self._report(kind) for _ in range(self.random.randint(1, 3))]

    def _report(self, kind: int) -> Propositions:
        random, peers = self.random, self._peers[self.level_of(kind)]
        if len(peers) > 1 and random.random() < self._noise.wrong_label_rate:
            kind = random.choice([peer for peer in peers if peer != kind])
        stated = [(self._catalogue.names[kind], random.uniform(0.5, 0.8))]
        if kind in self._groups:
            stated.append((self._groups[kind], random.uniform(0.05, 0.15)))
        return [{"types": [name], "mass": round(mass, 3)} for name, mass in stated]
