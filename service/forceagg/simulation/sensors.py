"""What imperfect sensors report about the members of a unit."""

from collections.abc import Iterator
from enum import StrEnum
from random import Random
from typing import Any

from pydantic import Field

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.settings import Settings
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.templates import TemplateModel

Propositions = list[dict[str, Any]]


class SensorKind(StrEnum):
    GRADED = "graded"
    SOFTMAX = "softmax"
    HARD = "hard"


class Noise(Settings):
    """Simulated sensors"""

    miss_rate: float = Field(default=0.1, ge=0, lt=1)
    """The share of members that go unseen."""
    stray_rate: float = Field(default=0.1, ge=0, le=1)
    """The share of units that get one member which is not theirs."""
    wrong_label_rate: float = Field(default=0.15, ge=0, le=1)
    """The share of reports that name a wrong type."""
    sensor: SensorKind = SensorKind.GRADED
    """What a report says: some mass on a type and its group, a score for every type, or a label."""
    seed: int = 1
    """The same seed gives the same sightings."""


class Sensors:
    def __init__(self, catalogue: Catalogue, noise: Noise) -> None:
        self._catalogue, self._noise = catalogue, noise
        self.random = Random(noise.seed)
        self._scores = Random(noise.seed + 1)
        self._peers = {level: elements(level.kinds) for level in catalogue.levels}
        self._groups: dict[int, str] = {}
        """The smallest group around each type."""
        for name in sorted(catalogue.sets, key=lambda name: -catalogue.sets[name].bit_count()):
            if (types := catalogue.sets[name]).bit_count() > 1:
                self._groups |= dict.fromkeys(elements(types), name)

    def level_of(self, kind: int) -> Level:
        return next(level for level in self._catalogue.levels if level.kinds >> kind & 1)

    def seen_members(self, level: Level, template: TemplateModel) -> Iterator[int]:
        """The types of those members that are seen, then perhaps that of a stray."""
        for types, least, most in template.slots:
            kinds = elements(types)
            for _ in range(self.random.randint(least, most) if least < most else most):
                if self.random.random() >= self._noise.miss_rate:
                    yield self.random.choice(kinds) if len(kinds) > 1 else kinds[0]
        if self.random.random() < self._noise.stray_rate:
            yield self.random.choice(self._peers[self._catalogue.levels[level.rank - 1]])

    def reports(self, kind: int) -> list[Propositions]:
        """One to three, each with a label of its own. A seed gives every sensor the same labels."""
        return [self._report(kind) for _ in range(self.random.randint(1, 3))]

    def _report(self, kind: int) -> Propositions:
        random, peers = self.random, self._peers[self.level_of(kind)]
        if len(peers) > 1 and random.random() < self._noise.wrong_label_rate:
            kind = random.choice([peer for peer in peers if peer != kind])
        # Graded: 0.5 to 0.8 on the label, and 0.05 to 0.15 on its group.
        stated = [(self._catalogue.names[kind], random.uniform(0.5, 0.8))]
        if kind in self._groups:
            stated.append((self._groups[kind], random.uniform(0.05, 0.15)))
        if self._noise.sensor is SensorKind.HARD:
            stated = [(self._catalogue.names[kind], 1.0)]
        elif self._noise.sensor is SensorKind.SOFTMAX:
            stated = self._softmax(kind, peers)
        return [{"types": [name], "mass": round(mass, 3)} for name, mass in stated]

    def _softmax(self, label: int, peers: list[int]) -> list[tuple[str, float]]:
        """0.6 to 0.95 on the label, and the rest shared unevenly among all other types."""
        top, others = self._scores.uniform(0.6, 0.95), [peer for peer in peers if peer != label]
        weights = [self._scores.uniform(0.5, 1.5) for _ in others]
        rest = [
            (peer, (1 - top) * weight / sum(weights))
            for peer, weight in zip(others, weights, strict=True)
        ]
        return [(self._catalogue.names[kind], mass) for kind, mass in [(label, top), *rest]]
